"""Where the segments are: what forces and mobilities get to see."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxswim.checks import has_tracers
from jaxswim.errors import InputError
from jaxswim.geometry import rotations
from jaxswim.geometry.box import Box
from jaxswim.geometry.domain import Domain
from jaxswim.module import Module


class Segments(Module):
    """What a `Force` or a `Mobility` is given: M filaments, each padded to N segments.

    Components come first, so `position[:, n, m]` is segment n of filament m.

    Parameters
    ----------
    position
        The centres, `[3, N, M]` in radii, not wrapped into the box.
    quaternion
        The frames, `[4, N, M]` with the scalar first. They turn body axis 0 into the `tangent`.
    present
        `[N, M]`, false for padding.
    box, wall
        The periodic box's sides in radii, if any, and whether there is a wall at z = 0. With both, the third
        side is the gap to a second wall, or infinite, and only x and y repeat.
    radius, bodies
        With heads or spheres: every slot's radius, `[N, M]`, and a flat index for each such body.
    slide
        In a sheared box, how far along x the images one box up in y have slid, in radii.

    Example
    -------
    >>> one = js.Segments(jnp.zeros((3, 1, 1)), jnp.eye(4)[0].reshape(4, 1, 1), jnp.ones((1, 1), bool))
    >>> velocity = js.Drag()(one, jnp.ones((6, 1, 1)))[0, 0, 0]
    >>> print(f"{6 * np.pi * velocity:.3f}")  # Stokes's law
    1.000
    """

    position: Float[Array, "3 N M"]
    quaternion: Float[Array, "4 N M"]
    present: Bool[Array, "N M"]
    box: Box | None = eqx.field(static=True, default=None)
    wall: bool = eqx.field(static=True, default=False)
    radius: Float[Array, "N M"] | None = None  # none if all are 1
    bodies: Int[Array, " B"] | None = (
        None  # where `flatten` puts the heads and spheres: no other radius is not 1
    )
    slide: Float[Array, ""] | None = None

    @property
    def domain(self) -> Domain:
        return Domain(self.box, self.wall, self.slide)

    @property
    def tangent(self) -> Float[Array, "3 N M"]:
        return rotations.tangent(self.quaternion)

    @property
    def is_body(self) -> Bool[Array, "N M"]:
        if self.bodies is None:
            return (
                jnp.zeros(self.present.shape, bool) if self.radius is None else jnp.asarray(self.radius != 1)
            )
        return unflatten(jnp.zeros(self.present.size, bool).at[self.bodies].set(True), len(self.present))

    def with_bodies(self) -> "Segments":
        """With `bodies` found from the radii, unless they are given."""
        if self.bodies is not None or self.radius is None:
            return self
        if has_tracers(self.radius):
            raise InputError(
                "Segments with a traced radius need `bodies`: which of them it may differ from 1 at"
            )
        listed = np.flatnonzero(flatten(np.asarray(self.radius)) != 1)  # pyright: ignore[reportArgumentType]
        return replace(self, bodies=listed) if len(listed) else replace(self, radius=None)

    def moved(self, position: Float[Array, "3 N M"], quaternion: Float[Array, "4 N M"]) -> "Segments":
        return replace(self, position=position, quaternion=quaternion)


def flatten(field: Shaped[Array, "*k N M"]) -> Shaped[Array, "*k S"]:
    """List the segments filament by filament, which keeps neighbours close in memory."""
    return field.swapaxes(-1, -2).reshape(*field.shape[:-2], field.shape[-2] * field.shape[-1])


def unflatten(field: Shaped[Array, "*k S"], longest: int) -> Shaped[Array, "*k N M"]:
    return field.reshape(*field.shape[:-1], -1, longest).swapaxes(-1, -2)
