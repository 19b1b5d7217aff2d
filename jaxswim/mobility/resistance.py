"""The fluid's resistance along each chain, as the preconditioner takes it.

The mobility along a filament is dense, but its inverse is nearly tridiagonal. It is taken to be the one
tridiagonal resistance that has the true mobility for each segment and for each joined pair.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxswim.geometry.elimination import invert
from jaxswim.geometry.fusion import unfused
from jaxswim.geometry.rotations import UPRIGHT
from jaxswim.geometry.segments import Segments
from jaxswim.geometry.vectors import identity, outer, skew
from jaxswim.mechanics import filament
from jaxswim.mechanics.filament import SPACING, either_side
from jaxswim.mechanics.joints import Places
from jaxswim.mobility.fluid import Fluid
from jaxswim.mobility.local import drag

Blocks = Float[Array, "6 6 R W"]

# The least resistance to turning, in rounding errors of the stiffness.
_RIDGE = 4


class Resistance(eqx.Module):
    """That of one segment, and what a joint adds to its two, along the x axis.

    All segments share them, unless the mobility has a local part: then each slot has its own.
    """

    segment: Float[Array, "6 6 *slots"]
    joint: Float[Array, "2 6 2 6 *joints"]
    contact_share: Float[Array, "*slots"]

    def __init__(self, fluid: Fluid):
        position, upright = np.zeros((3, 2, 1)), np.tile(UPRIGHT[:, None, None], (2, 1))
        position[0, 1] = SPACING
        pair = Segments(jnp.asarray(position), jnp.asarray(upright), jnp.ones((2, 1), bool))
        matrix = _matrix(partial(fluid.unbounded, pair))
        added = None if fluid.local is None else fluid.local.diagonal
        if added is not None:
            matrix = matrix[..., None, None] + identity(12, added[0]) * jnp.concatenate([added, added])
        self.segment, joint = _resistances(matrix)
        self.joint = joint if added is None else joint[..., 1:, :]
        # Touching segments carry each other along, so a contact moves them less than it would one alone.
        # Counting only so much of its stiffness saves a third of the products in a dense suspension.
        self.contact_share = jnp.clip(1 - matrix[0, 6] / matrix[0, 0], 0.1, 1) ** 1.5

    def along(
        self, segments: Segments, joined: Bool[Array, "R-1 W"], h: Float[Array, ""]
    ) -> tuple[Blocks, Blocks]:
        """R/h, in the precision of h: each slot's own block, and its block with the next."""
        tangent, segment, joint = (
            part.astype(h.dtype) for part in (segments.tangent, self.segment, self.joint)
        )
        axes, scales = either_side(filament.axes(tangent, joined)), either_side(joined / h)
        joints = either_side(joint) if joint.ndim > 4 else (joint, joint)

        def across_joint(i: int, j: int) -> Blocks:
            """For a slot that is the joint's first, or its second."""
            return _turned(joints[1 - i][i, :, j], axes[1 - i], scales[1 - i])

        own = _turned(segment, tangent, 1 / h)
        if segments.radius is not None:
            sphere = identity(6, h[None, None]) * drag(jnp.asarray(segments.radius, h.dtype)) / h
            own = jnp.where(segments.is_body, sphere, own)
        return own + (across_joint(0, 0) + across_joint(1, 1)), across_joint(0, 1)

    def ridged(self, stiffness: Blocks) -> Blocks:
        """Next to nothing resists a straight, thin filament's roll, and rounding could make that negative."""
        if self.segment.ndim == 2:
            return stiffness
        ridge = _RIDGE * jnp.finfo(stiffness.dtype).eps * jnp.trace(abs(stiffness[3:, 3:]))
        return stiffness + filament.against_turning(ridge * identity(3, ridge))


def of_pairs(fluid: Fluid, segments: Segments, first: Places, second: Places) -> Float[Array, "2 6 2 6 J"]:
    """What a body and a segment that are joined add to their resistances alone."""
    slots, local = jnp.stack([first, second], axis=1), fluid.local

    def pair(position: Array, quaternion: Array, radius: Array, thickness: Array | None) -> Array:
        two = Segments(position, quaternion, jnp.ones((2, 1), bool), radius=radius, bodies=jnp.zeros(1, int))
        thinned = replace(fluid, local=local and replace(local, thickness=thickness))
        return _matrix(lambda load: thinned.with_local(fluid.unbounded(two, load), two, load))

    fields = (segments.position, segments.quaternion, segments.radius, local and local.thickness)
    matrix = jax.vmap(pair, -2, -1)(
        *jax.tree.map(lambda field: jnp.asarray(field)[..., *slots, None], fields)
    )
    return _resistances(matrix)[1]


def _resistances(
    matrix: Float[Array, "12 12 ..."],
) -> tuple[Float[Array, "6 6 ..."], Float[Array, "2 6 2 6 ..."]]:
    """From the mobility of two slots: the first one's alone, and what their flow adds to the two."""
    kept = np.stack([np.kron(np.eye(2), np.ones((6, 6))), np.ones((12, 12))], axis=2).astype(bool)
    both = invert(jnp.where(kept.reshape(12, 12, 2, *[1] * (matrix.ndim - 2)), matrix[:, :, None], 0))
    return both[:6, :6, 0], (both[:, :, 1] - both[:, :, 0]).reshape(2, 6, 2, 6, *matrix.shape[2:])


def _matrix(product: Callable[[Float[Array, "6 2 1"]], Float[Array, "6 2 1"]]) -> Float[Array, "12 12"]:
    """The mobility of two slots."""
    loads = jnp.asarray(np.eye(12).reshape(12, 2, 6, 1).swapaxes(1, 2))
    return jax.vmap(product)(loads).swapaxes(1, 2).reshape(12, 12)


@unfused
def _turned(
    block: Float[Array, "6 6 *slots"], axis: Float[Array, "3 N M"], scale: ArrayLike
) -> Float[Array, "6 6 N M"]:
    """A block that is symmetric about the x axis, turned to be so about this one."""
    part = block.reshape(2, 3, 2, 3, *(block.shape[2:] or (1, 1)))
    along, across, twist = part[:, :1, :, :1], part[:, 1:2, :, 1:2], part[:, 2:, :, 1:2]
    # Each 3 × 3 part is a sum of I, the axis's outer product and its cross product.
    one, radial, crossed = (term[:, None] for term in (identity(3, axis[0]), outer(axis, axis), skew(axis)))
    parts = across * one + (along - across) * radial + twist * crossed
    return jnp.multiply(scale, parts).reshape(6, 6, *axis.shape[1:])
