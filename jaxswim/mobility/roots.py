"""Random motion whose covariance is the mobility."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxswim.geometry.neighbours import Neighbours
from jaxswim.geometry.segments import Segments
from jaxswim.geometry.vectors import dot
from jaxswim.mobility import shared, spectral
from jaxswim.mobility.base import Freezable, Mobility
from jaxswim.mobility.local import RFT, ROTATION, TRANSLATION, Drag
from jaxswim.mobility.spheres import SphereFCM
from jaxswim.mobility.split import SplitFCM
from jaxswim.mobility.thin import Thin

Field = Float[Array, "6 N M"]
Modes = Callable[[tuple[int, ...]], Array]  # more normal deviates, of any shape

# Lanczos's iterations: for each digit of accuracy in a near part, and for a whole mobility.
_FOR_A_DIGIT, _WHOLE = 2.3, 16


def root(
    mobility: Mobility,
    segments: Segments,
    near: Neighbours | None,
    white: Field,
    modes: Modes,
    local: Thin | None = None,
) -> Field:
    """M^½ times normal deviates, for the sum M of the mobility and any `local` part.

    A root of that part alone would have an infinite slope where it vanishes.
    """
    along, across, _, spin, *_ = [0] * 6 if local is None else local.diagonal
    alone = Drag()(segments, jnp.ones_like(white))
    alone = jnp.sqrt(alone if local is None else alone.at[:3].add(across).at[3:].add(spin))
    if type(mobility) is Drag and local is None:
        return alone * white
    if type(mobility) in (Drag, RFT):
        own = (mobility.parallel, mobility.perpendicular) if type(mobility) is RFT else [TRANSLATION] * 2
        along, across, tangent = jnp.sqrt(own[0] + along), jnp.sqrt(own[1] + across), segments.tangent
        slide = across * white[:3] + (along - across) * dot(tangent, white[:3]) * tangent
        turn = (ROTATION + spin) ** 0.5 * white[3:]
        return jnp.where(segments.is_body, alone * white, jnp.concatenate([slide, turn]))

    def scaled(product: Callable[[Field], Field], iterations: int) -> Field:
        # Scaled by each sphere's own mobility, a head among segments takes no more iterations.
        def balanced(load: Field) -> Field:
            load /= alone
            motion = product(load) if local is None else product(load) + local(segments, load)
            return jnp.where(segments.present, motion / alone, 0)

        return alone * lanczos(balanced, white, min(iterations, white.size))

    if not isinstance(mobility, Freezable):
        return scaled(lambda load: shared.product(mobility, segments, load), _WHOLE)
    frozen: Any = mobility.freeze(segments, near)
    if not isinstance(mobility, SplitFCM | SphereFCM):
        return scaled(frozen, _WHOLE)
    # Both parts of the split are positive, and the near one is well conditioned at any size.
    split: SplitFCM = frozen.mobility
    fields = spectral.random(
        modes((3, *split.plan.shape)).astype(split.dtype), split.box, split.plan, split.skew
    )
    iterations = math.ceil(-_FOR_A_DIGIT * math.log10(split.accuracy))
    return frozen.far_part(fields, white) + scaled(frozen.near_part, iterations)


def lanczos(product: Callable[[Field], Field], vector: Field, iterations: int) -> Field:
    """A positive matrix's root times a vector. The count is fixed, so that it can be differentiated."""

    def extend(carry: tuple[Field, Field, Array], _: None) -> tuple[Any, Any]:
        latest, before, last_size = carry
        rest = product(latest) - last_size * before
        along = jnp.sum(latest * rest)
        rest -= along * latest
        # Once only rounding is left, the root is exact, and the later vectors are zero.
        square = jnp.sum(rest**2)
        goes_on = square > 100 * jnp.finfo(square.dtype).eps * along**2
        size = jnp.sqrt(jnp.where(goes_on, square, 1))
        return (goes_on * rest / size, latest, goes_on * size), (latest, along, goes_on * size)

    norm = jnp.sqrt(jnp.sum(vector**2))
    _, (basis, diagonal, beside) = lax.scan(extend, (vector / norm, 0 * vector, 0 * norm), length=iterations)
    small = jnp.diag(diagonal) + jnp.diag(beside[:-1], 1) + jnp.diag(beside[:-1], -1)
    return norm * jnp.tensordot(_matrix_root(small)[0], basis, 1, precision="highest")


@jax.custom_jvp
def _matrix_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    roots, vectors = _eigenroots(matrix)
    return _times(vectors * roots, vectors.T)


@_matrix_root.defjvp
def _matrix_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Unlike the eigenvectors' own derivatives, this holds where eigenvalues coincide.
    roots, vectors = _eigenroots(*primals)
    total = roots[:, None] + roots
    change = _times(vectors.T, *tangents, vectors) * (total > 0) / jnp.where(total > 0, total, 1)
    return _times(vectors * roots, vectors.T), _times(vectors, change, vectors.T)


def _eigenroots(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    values, vectors = jnp.linalg.eigh(matrix)
    # Cutting a near part off may leave an eigenvalue below zero, by no more than its accuracy.
    return jnp.sqrt(jnp.maximum(values, 0)), vectors


def _times(*matrices: Array) -> Array:
    return jnp.linalg.multi_dot(matrices, precision="highest")
