"""Sums over the sources that are near some points, with no list that could overflow.

Both are cut into tiles of neighbours, and two tiles are summed only if their bounds come within reach.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxswim.geometry import platforms
from jaxswim.geometry.domain import Domain
from jaxswim.geometry.tiles import bounds, in_order, within
from jaxswim.geometry.vectors import Real
from jaxswim.mobility.sums import Kernel, blocks, by_source, in_blocks, over_all, unstored

_TARGETS, _SOURCES = 128, 16  # in a tile


def over_near(
    kernel: Kernel,
    targets: Float[Array, "t T"],
    sources: Float[Array, "s S"],
    load: Float[Array, "l S"],
    *,
    domain: Domain,
    reach: Real,
    beyond: Kernel | None = None,
) -> Float[Array, "k T"]:
    """`over_all` for a kernel that is zero out of reach, or else equals a cheaper one there.

    It is fast if the targets are `in_order`.
    """
    if platforms.current() != "cpu" or targets.shape[1] <= _TARGETS:
        return over_all(kernel, targets, sources, load)
    order = in_order(sources[:3], domain)
    tiles = blocks(sources[:, order], _SOURCES), blocks(load[:, order], _SOURCES, "constant")
    centres, halves = bounds(tiles[0].swapaxes(0, 1)[:3], domain)

    def of_tile(targets: Array) -> Array:
        def near(total: Array, *tile: Array) -> Array:
            return total + by_source(kernel, targets, *tile)

        def far(total: Array, *tile: Array) -> Array:
            return total if beyond is None else total + by_source(beyond, targets, *tile)

        centre, half = bounds(targets[:3], domain)
        close = within(centres - centre[:, None], halves + half[:, None], domain, reach)
        add = unstored(lambda total, tile: (lax.cond(tile[0], near, far, total, *tile[1:]), None))
        nothing = jnp.zeros_like(jax.eval_shape(lambda: by_source(kernel, targets, tiles[0][0], tiles[1][0])))
        return lax.scan(add, nothing, (close, *tiles))[0]

    return in_blocks(of_tile, targets, _TARGETS)
