"""A mobility as a matrix, for a few segments. Any fluid gives it column by column, and most in one pass."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxswim.geometry.segments import Segments
from jaxswim.mobility import wall
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.pairwise import Pairwise, spheres
from jaxswim.mobility.rpy import RPY
from jaxswim.mobility.sums import Kernel
from jaxswim.mobility.thin import Thinned

Matrix = Float[Array, "6 N 6 N"]


def matrix(mobility: Mobility, segments: Segments) -> Matrix:
    """For one filament, with no box."""
    count, dtype, product = len(segments.present), segments.position.dtype, type(mobility).__call__
    if isinstance(mobility, Thinned):
        unit = jnp.broadcast_to(jnp.eye(6, dtype=dtype)[..., None, None], (6, 6, count, 1))
        own = jax.vmap(mobility.thin(segments), (None, 0), 2)(segments, unit)
        return matrix(mobility.fluid, segments) + own * jnp.eye(count, dtype=dtype)[:, None]
    # A subclass may have a product of its own.
    if isinstance(mobility, RPY) and product is RPY.__call__ and segments.wall:
        clear, damping = wall.lifted(segments)
        both = _of_pairs(mobility.between, clear) + _of_pairs(wall.reflection, clear)
        return damping[..., None] * both * damping[:, 0]
    if isinstance(mobility, Pairwise) and product in (Pairwise.__call__, RPY.__call__):
        return _of_pairs(mobility.between, segments)
    unit = jnp.eye(6 * count, dtype=dtype).reshape(-1, 6, count, 1)
    return jax.vmap(lambda load: mobility(segments, load), out_axes=3)(unit).reshape(6, count, 6, count)


def _of_pairs(kernel: Kernel, segments: Segments) -> Matrix:
    each = spheres(segments)
    unit = jnp.eye(6, dtype=each.dtype)[..., None]
    return jnp.stack(kernel(list(each[..., None, None]), list(each), list(unit)))
