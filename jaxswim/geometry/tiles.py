"""Tiles of points that lie close together, and which tiles come within reach. The host shares this code."""

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswim.arrays import namespace
from jaxswim.geometry.domain import Domain
from jaxswim.geometry.vectors import Real

# A place on the curve has six digits of each coordinate, in base three and in turns.
_LEVEL, _AXIS = np.divmod(np.arange(18, dtype=np.int32), 3)
# The centres of cuboids, and half their sides.
Bounds = tuple[Float[Array, "3 ..."], Float[Array, "3 ..."]]


def in_order(points: Float[Array, "3 P"], domain: Domain) -> Int[Array, " P"]:
    """Along Peano's curve, which never jumps, so that points that follow each other are close."""
    xp, points = namespace(points, domain.slide), domain.nearest(points)
    points = points - points.min(axis=1, keepdims=True)
    cell = (points * ((3**6 - 0.5) / xp.maximum(points.max(), 1e-30))).astype(np.int32)
    digits = cell[_AXIS] // 3 ** (5 - _LEVEL[:, None]) % 3
    # The curve runs back along an axis where the earlier digits of the other two add up to an odd number.
    earlier = (np.tri(18) * (_AXIS[:, None] != _AXIS)).astype(np.int32)
    digits = xp.where(earlier @ digits % 2 == 1, 2 - digits, digits)
    place = (digits * 3 ** np.arange(17, -1, -1, dtype=np.int32)[:, None]).sum(axis=0, dtype=np.int32)
    return xp.argsort(place, stable=True)


def bounds(tiles: Float[Array, "3 *tile n"], domain: Domain) -> Bounds:
    points = domain.nearest(tiles)
    low, high = points.min(axis=-1), points.max(axis=-1)
    return (high + low) / 2, (high - low) / 2


def within(
    gap: Float[Array, "3 ..."], halves: Float[Array, "3 ..."], domain: Domain, reach: Real
) -> Bool[Array, "..."]:
    """For cuboids whose centres are so far apart, and whose half sides add up to these."""
    apart = abs(domain.nearest(gap))
    x, y, z = namespace(apart, halves).maximum(apart - halves, 0)
    if domain.slide is not None and domain.box is not None:
        # The next image in y may be within reach, and it lies elsewhere in x.
        x = x * (apart[1] + halves[1] + reach < domain.box[1])
    return ~(x**2 + y**2 + z**2 > reach**2)
