"""The real-space part between spheres and other slots: over every pair for a few, and a list for many."""

import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxswim.geometry.around import Around, BodyPairs
from jaxswim.geometry.domain import nearest_along
from jaxswim.geometry.fusion import unfused
from jaxswim.geometry.vectors import Real
from jaxswim.mobility import kernels
from jaxswim.mobility.kernels import FORCE_VARIANCE, SEGMENT_VARIANCES
from jaxswim.mobility.pairwise import Coefficients, unequal_motion
from jaxswim.mobility.split import SplitFCM
from jaxswim.mobility.sums import Components, over_all, unstored

_IMAGES = np.array(list(itertools.product((0, -1, 1), repeat=3)))


def cutoff(split: SplitFCM) -> Around:
    """The real-space part falls off as a Gaussian, so the cut-off grows with its width."""
    smoothing = 2 * split.plan.split
    scale = split.plan.cutoff**2 / (SEGMENT_VARIANCES[0] + smoothing)
    return Around(0.0, scale * smoothing, scale * FORCE_VARIANCE)


class Dense(eqx.Module):
    """Every slot, and every image that a sphere reaches."""

    blocks: Float[Array, "B 6 6 S"]

    def __init__(self, split: SplitFCM, bodies: Float[Array, "4 B"], others: Float[Array, "4 S"]):
        unit = jnp.eye(6, dtype=split.dtype)[:, :, None]

        def blocks(r: list[Array]) -> Array:
            k, back = _coefficients(split, r, bodies[3, :, None, None], others[3])
            return jnp.stack(unequal_motion(k, back, r, unit), axis=1)

        def of_image(shift: Array) -> Array:
            return blocks(_image(split, list(bodies[..., None, None]), list(others), shift))

        self.blocks = _over_images(split, of_image, bodies[3])

    def on_bodies(self, sources: Float[Array, "S 6"]) -> Float[Array, "B 6"]:
        return jnp.einsum("bijs,js->bi", self.blocks, sources.T, precision="highest")

    def on_slots(self, sources: Float[Array, "B 6"]) -> Float[Array, "6 S"]:
        return jnp.einsum("bi,bijs->js", sources, self.blocks, precision="highest")


class Sparse(eqx.Module):
    pairs: BodyPairs
    separation: list[Float[Array, "R TILE"]]
    coefficients: Coefficients
    back: Float[Array, "R TILE"]  # the coupling the other way
    count: int = eqx.field(static=True)

    def __init__(
        self, split: SplitFCM, bodies: Float[Array, "4 B"], others: Float[Array, "4 S"], pairs: BodyPairs
    ):
        own, other = pairs.of_bodies(bodies), unfused(pairs.of_slots)(others)
        r = split.domain.nearest_gaps([here - there for here, there in zip(own[:3], other)])
        k, back = _coefficients(split, r, own[3], other[3])
        # Fading out keeps the mobility continuous and symmetric, whatever else the tiles hold.
        share = (r[0] ** 2 + r[1] ** 2 + r[2] ** 2) / cutoff(split).reach(own[3] ** 2 + other[3] ** 2) ** 2
        fade = pairs.listed * jnp.clip(50 * (1 - share), 0, 1)
        self.pairs, self.separation, self.count = pairs, r, bodies.shape[1]
        self.coefficients, self.back = Coefficients(*(fade * term for term in k)), fade * back.c

    def on_bodies(self, sources: Float[Array, "S 6"]) -> Float[Array, "B 6"]:
        k, loads = self.coefficients, unfused(self.pairs.of_slots)(sources.T)
        return self.pairs.on_bodies(
            unequal_motion(k, k._replace(c=self.back), self.separation, loads), self.count
        )

    def on_slots(self, sources: Float[Array, "B 6"]) -> Float[Array, "6 S"]:
        k, loads, r = self.coefficients, self.pairs.of_bodies(sources.T), [-x for x in self.separation]
        return self.pairs.on_slots(unequal_motion(k._replace(c=self.back), k, r, loads))


def near_flow(
    split: SplitFCM, bodies: Float[Array, "4 B"], load: Float[Array, "6 B"], points: Float[Array, "3 P"]
) -> Float[Array, "3 P"]:
    def of_image(shift: Array) -> Array:
        def kernel(point: Components, body: Components, load: Components) -> tuple[Array, ...]:
            r = _image(split, point, body, shift)
            k, back = _coefficients(split, r, 0.0, body[3])
            return unequal_motion(k, back, r, load)[:3]

        return over_all(kernel, points, bodies, load)

    return _over_images(split, of_image, bodies[3])


def _image(split: SplitFCM, target: Components, source: Components, shift: Float[Array, "3"]) -> list[Array]:
    """The separation from the nearest image, and this much more."""
    x, y, z = split.domain.nearest_gaps([here - there for here, there in zip(target[:3], source)])
    if (skew := split.skew) is not None:
        x = nearest_along(x + shift[1] * skew, split.box[0])
    return [x + shift[0], y + shift[1], z + shift[2]]


def _over_images(split: SplitFCM, function: Callable[[Array], Array], radius: Float[Array, " B"]) -> Array:
    """The sum of a function of an image's shift, over those that are in reach."""
    shifts = (_IMAGES * split.box).astype(split.dtype)
    reach = cutoff(split).reach(radius.max() ** 2 + (radius.max() ** 2 if len(radius) > 1 else 1))

    @unstored
    def add(total: Array, shift: Array) -> tuple[Array, None]:
        return lax.cond(
            jnp.sum(shift**2) / 4 > reach**2, lambda: total, lambda: total + function(shift)
        ), None

    return lax.scan(add, jnp.zeros_like(jax.eval_shape(function, shifts[0])), shifts)[0]


def _coefficients(split: SplitFCM, r: list[Array], target: Real, source: Real) -> list[Coefficients]:
    """Less the wave-space part: for the target's motion, and for the source's."""

    @unfused
    def coefficients(square: Array, target: Real, source: Real) -> list[Coefficients]:
        def both_ways(extra: Real) -> list[Coefficients]:
            return [kernels.unequal(square, *pair, extra) for pair in ((target, source), (source, target))]

        extra = (jnp.asarray(2 * split.plan.split, split.dtype),)
        wide, slope = jax.jvp(both_ways, extra, extra)
        return jax.tree.map(lambda whole, wide, slope: whole - wide + slope, both_ways(0), wide, slope)

    return coefficients(r[0] ** 2 + r[1] ** 2 + r[2] ** 2, target, source)
