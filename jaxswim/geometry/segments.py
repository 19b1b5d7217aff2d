"""Where the segments are: what forces and mobilities get to see."""

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxswim.geometry import rotations
from jaxswim.geometry.box import Box


class Segments(eqx.Module):
    """M filaments, each padded to N segments. `position[:, n, m]` is segment n of filament m."""

    position: Float[Array, "3 N M"]
    quaternion: Float[Array, "4 N M"]
    present: Bool[Array, "N M"]
    box: Box | None = eqx.field(static=True, default=None)

    @property
    def tangent(self) -> Float[Array, "3 N M"]:
        return rotations.tangent(self.quaternion)
