"""Central forces between listed pairs of segments: contacts and springs alike."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxswim.geometry import platforms
from jaxswim.geometry.fusion import is_large, unfused
from jaxswim.geometry.neighbours import Neighbours, take
from jaxswim.geometry.segments import Segments, flatten, unflatten
from jaxswim.geometry.vectors import dot, identity, outer
from jaxswim.mechanics.barrier import Barrier
from jaxswim.mechanics.springs import Springs


class Pairs(eqx.Module):
    """Pairs of segments, by their places in the flattened list."""

    first: Int[Array, " P"]
    second: Int[Array, " P"]
    listed: Bool[Array, " P"]


def touching(neighbours: Neighbours) -> Pairs:
    """From a search that lists one pair in each row."""
    return Pairs(neighbours.owner, neighbours.other[:, 0], neighbours.listed[:, 0])


def slipped(segments: Segments, gap: Float[Array, "3 ..."], slip: Float[Array, ""]) -> Float[Array, "3 ..."]:
    """How far the nearest image across each gap moves, as the images one box up slide by `slip` more."""
    along = slip * segments.domain.laps(gap[1])
    return jnp.stack([along, 0 * along, 0 * along])


class Links(eqx.Module):
    """A force law on some pairs, as a function of the displacement from where the step began.

    Small displacements added to separations, not to positions, keep single precision usable.
    """

    law: Barrier | Springs
    scale: Float[Array, ""]
    pairs: Pairs
    initial: Float[Array, "3 P"]
    slipped: Float[Array, "3 P"] | None  # by the images, during the step
    jitter: Float[Array, " P"] | None  # a random push

    def __init__(
        self,
        law: Barrier | Springs,
        scale: Float[Array, ""],
        pairs: Pairs,
        segments: Segments,
        slip: Any = None,
        jitter: Any = None,
    ):
        self.law, self.scale, self.pairs, self.jitter = law, scale, pairs, jitter
        # Padding is held apart, as it may well sit at one point.
        gap = self._across(segments.position)
        self.initial = jnp.where(pairs.listed, segments.domain.nearest(gap), 9)
        self.slipped = None if slip is None else slipped(segments, gap, slip)

    def separation(self, displacement: Float[Array, "3 N M"]) -> Float[Array, "3 P"]:
        r = self.initial + self._across(displacement)
        return r if self.slipped is None else r - self.slipped

    def force(self, displacement: Float[Array, "3 N M"]) -> Float[Array, "3 N M"]:
        r = self.separation(displacement)
        force = self._repulsion(dot(r, r)) * r
        return self._sum(force, -force, displacement.shape[1:])

    def virial(self, displacement: Float[Array, "3 N M"]) -> Float[Array, "3 3"]:
        """The sum of force ⊗ separation."""
        r = self.separation(displacement)
        return outer(self._repulsion(dot(r, r)) * r, r).sum(axis=-1)

    def stiffness(self, displacement: Float[Array, "3 N M"]) -> Float[Array, "3 3 N M"]:
        """Each segment's stiffness with all the others held still, less any part that is unstable."""
        r = self.separation(displacement)
        square = dot(r, r)
        repulsion, growth = jax.jvp(self._repulsion, (square,), (2 * square,))
        along, across = jnp.maximum(-repulsion - growth, 0), jnp.maximum(-repulsion, 0)
        block = (across * identity(3, square) + (along - across) / square * outer(r, r)).reshape(9, -1)
        return self._sum(block, block, displacement.shape[1:]).reshape(3, *displacement.shape)

    @property
    def _ends(self) -> tuple[Int[Array, " P"], Int[Array, " P"]]:
        return self.pairs.first, self.pairs.second

    def _repulsion(self, square: Float[Array, " P"]) -> Float[Array, " P"]:
        repulsion = self.scale * self.law.repulsion(square)
        if self.jitter is not None:
            repulsion += self.jitter * jax.lax.rsqrt(square)
        return jnp.where(self.pairs.listed, repulsion, 0)

    def _across(self, field: Float[Array, "3 N M"]) -> Float[Array, "3 P"]:
        if platforms.current() == "gpu":
            first, second = (take(field.ravel(), _places(end, field.shape)) for end in self._ends)
            return first - second
        if is_large(field):  # by component, as transposing rows of three is slow
            rows = _as_rows(flatten(field)).ravel()
            first, second = ([take(rows, 3 * end + i) for i in range(3)] for end in self._ends)
            return jnp.stack([here - there for here, there in zip(first, second)])
        rows = flatten(field).T
        return (take(rows, self.pairs.first) - take(rows, self.pairs.second)).T

    def _sum(self, first: Float[Array, "k P"], second: Float[Array, "k P"], shape: tuple[int, ...]) -> Array:
        ends, whole = list(zip(self._ends, (first, second))), (len(first), *shape)
        if platforms.current() != "cpu":  # one scatter for both
            ends = [tuple(jnp.concatenate(both, axis=-1) for both in zip(*ends))]
        if platforms.current() == "gpu":
            ((end, values),) = ends
            total = jnp.zeros(math.prod(whole), first.dtype).at[_places(end, whole)]
            return total.add(values, mode="promise_in_bounds", wrap_negative_indices=False).reshape(whole)
        total = jnp.zeros((math.prod(shape), len(first)), first.dtype)
        for end, values in ends:
            rows = _as_rows(values) if is_large(values) else values.T
            total = total.at[end].add(rows, mode="promise_in_bounds", wrap_negative_indices=False)
        return unflatten(total.T, shape[0])


@unfused
def _as_rows(components: Float[Array, "k P"]) -> Float[Array, "P k"]:
    return jnp.stack(list(components), axis=1)


def _places(segment: Int[Array, " P"], shape: tuple[int, ...]) -> Int[Array, "k P"]:
    """Of these segments' components in a ravelled field. On a GPU, each transpose to rows is a kernel."""
    components, rows, lanes = shape
    return (
        jnp.arange(components, dtype=jnp.int32)[:, None] * rows + segment % rows
    ) * lanes + segment // rows
