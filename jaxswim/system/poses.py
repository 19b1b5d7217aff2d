"""Where everything is, from the frames and from the centres that are free."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxswim.arrays import namespace
from jaxswim.geometry import rotations
from jaxswim.mechanics import filament
from jaxswim.mechanics.filament import GAP, SPACING
from jaxswim.system.system import System

Pose = tuple[Float[Array, "3 rows columns"], Float[Array, "4 rows columns"]]


class Mounting(NamedTuple):
    """The J flagella that are on heads."""

    body: Int[np.ndarray, " J"]
    filament: Int[np.ndarray, " J"]
    frame: Float[Array, "4 J"]  # in the head's
    reach: Float[Array, " J"]  # from its centre to its surface

    @classmethod
    def of(cls, system: System) -> "Mounting":
        """For a system on the host."""
        headed = [one for one in system.swimmers if one.has_head]
        body = np.repeat(np.arange(len(headed)), [one.flagellum_count for one in headed])
        filaments = np.flatnonzero([system.swimmers[n].has_head for n in system.swimmer_of])
        parts = [one.mounts() for one in headed] or [(np.zeros((4, 0)), np.zeros(0))]
        frame, reach = (namespace(*each).concatenate(each, axis=-1) for each in zip(*parts))
        return cls(body, filaments, frame, reach)

    @property
    def is_first(self) -> np.ndarray:
        return np.diff(self.body, prepend=-1) > 0

    def arm(self, head: Float[Array, "4 J"], base: Float[Array, "4 J"]) -> Float[Array, "3 J"]:
        """From each head's centre to its flagellum's first, for their frames."""
        mount = rotations.tangent(rotations.multiply(head, self.frame))
        return (self.reach + GAP / 2) * mount + SPACING / 2 * rotations.tangent(base)

    def set(self, values: Float[Array, "... M"], mounted: Float[Array, "... J"]) -> Float[Array, "... M"]:
        joint = np.full(values.shape[-1], -1)
        joint[self.filament] = np.arange(len(self.filament))
        return namespace(values, mounted).where(joint >= 0, mounted[..., joint], values)


def starting(system: System, first: Float[Array, "3 M"], quaternion: Float[Array, "4 N M"]) -> Pose:
    """A head goes by its first flagellum. Its other flagella are moved, whole, to their mounts."""
    xp, centres, frames = namespace(*jax.tree.leaves((system, first, quaternion))), [], []
    if system.places.heads:
        mounting = Mounting.of(system)
        base, leads = quaternion[:, 0, mounting.filament], mounting.is_first
        frames.append(rotations.multiply(base, _inverse(mounting.frame))[:, leads])
        head = frames[0][:, mounting.body]
        centres.append((first[:, mounting.filament] - mounting.arm(head, base))[:, leads])
        turn = rotations.multiply(rotations.multiply(head, mounting.frame), _inverse(base))
        turned = rotations.multiply(turn[:, None], own := quaternion[..., mounting.filament])
        quaternion = mounting.set(quaternion, xp.where(leads, own, turned))
    if (spheres := system.spheres) is not None:
        centres.append(spheres.position.T)
        frames.append(spheres.frames)
    bodies = (xp.concatenate(each, axis=1) if each else None for each in (centres, frames))
    return _posed(system, first, quaternion, *bodies)


def rebuilt(system: System, position: Float[Array, "3 rows columns"], quaternion: Array) -> Pose:
    """With every length and every joint exact again, as after interpolating."""
    places = system.places
    bodies = [places.bodies(field) if places.total else None for field in (position, quaternion)]
    return _posed(system, places.segments(position)[:, 0], places.segments(quaternion), *bodies)


def _posed(
    system: System,
    first: Float[Array, "3 M"],
    quaternion: Float[Array, "4 N M"],
    centres: Float[Array, "3 B"] | None,
    frames: Float[Array, "4 B"] | None,
) -> Pose:
    along, places = filament.offsets(rotations.tangent(quaternion)), system.places
    if centres is None or frames is None:
        return first[:, None] + along, quaternion
    if places.heads:
        mounting = Mounting.of(system)
        arm = mounting.arm(frames[:, mounting.body], quaternion[:, 0, mounting.filament])
        first = mounting.set(first, centres[:, mounting.body] + arm)
    owner, offset = system.bodies.owner, system.bodies.spheres()[0]
    position = places.merge(
        first[:, None] + along, centres, centres[:, owner] + rotations.rotate(frames[:, owner], offset)
    )
    present, quaternion = (
        system.slots(quaternion.shape[1])[0],
        places.merge(quaternion, frames, frames[:, owner]),
    )
    upright = rotations.UPRIGHT.astype(quaternion.dtype)[:, None, None]
    return position, namespace(present, quaternion).where(present, quaternion, upright)


def _inverse(quaternion: Float[Array, "4 J"]) -> Float[Array, "4 J"]:
    return quaternion * np.array([[1], [-1], [-1], [-1]], quaternion.dtype)
