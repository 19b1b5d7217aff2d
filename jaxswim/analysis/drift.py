"""How an imposed flow carries each swimmer, which is no part of its swimming."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswim import edits
from jaxswim.arrays import namespace, on_host
from jaxswim.checks import has_tracers
from jaxswim.geometry.segments import Segments
from jaxswim.geometry.vectors import cross, dot
from jaxswim.mechanics import filament
from jaxswim.mechanics.anchors import Anchors
from jaxswim.mechanics.body_forces import BodyAnchor
from jaxswim.mobility import ambient
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.thin import thinned
from jaxswim.system.trajectory import Trajectory

# The host takes so many steps at a time, so that a run of another length compiles nothing.
_BLOCK = 256


class _Head(NamedTuple):
    """What says how much a head counts against its flagellum. Without one, all segments count alike."""

    radius: Float[Array, ""]
    fluid: Mobility


def drift(run: Trajectory) -> Float[Array, "step swimmer 6"] | None:
    """The velocity and the spin that the flow gives each swimmer, per period. It is None in still fluid."""
    flow = ambient.suited(run.system.flow, run.system.domain)
    if run.drift is not None or flow is None or not run.swimmers:
        return run.drift
    each = [_of_swimmer(run, flow, number) for number in range(len(run.swimmers))]
    return namespace(*each).stack(each, axis=1)


def with_drift(run: Trajectory) -> Trajectory:
    """With that of a user's flow kept, as what the flow reads may be edited before the run is measured."""
    return run if type(run.system.flow) is ambient.Shear else replace(run, drift=drift(run))


def _of_swimmer(run: Trajectory, flow: ambient.Flow, number: int) -> Float[Array, "step 6"]:
    swimmer, forces = on_host((run.system.swimmers[number], run.system.forces))
    head, (position, time) = None, on_host((run.swimmers[number].joined().position, run.step_time))
    if swimmer.has_head:
        head = _Head(swimmer.head.radius[0], thinned(run.system.mobility.unbounded(), swimmer.thickness))
    if swimmer.flagellum_count > 1:  # whose speed is its head's
        position = position[:, :1]
    if has_tracers((flow, head, position, time, jnp.negative(0))):
        motion = _carried(flow, head, position, time)
    else:
        blocks = np.minimum(np.arange(-(-len(time) // _BLOCK) * _BLOCK), len(time) - 1).reshape(-1, _BLOCK)
        parts = on_host([_carried(flow, head, position[rows], time[rows]) for rows in blocks])
        motion = namespace(*parts).concatenate(parts)[: len(time)]
    # A swimmer that is anchored stays where it is.
    for anchors in (force for force in forces if isinstance(force, Anchors)):
        first = anchors.filament - run.system.swimmer_of.index(number)
        motion = motion * ((first < 0) | (first >= swimmer.flagellum_count)).all()
    held = [force.body for force in forces if isinstance(force, BodyAnchor)]
    return motion * all(run.system.swimmer_heads[body : body + 1] != (number,) for body in held)


@edits.filter_jit
def _carried(
    flow: ambient.Flow,
    head: _Head | None,
    position: Float[Array, "step N 3"],
    time: Float[Array, " step"],
) -> Float[Array, "step 6"]:
    """The rigid motion that best follows the flow at the swimmer's spheres."""
    present = jnp.ones((position.shape[1], 1), bool)
    upright = jnp.broadcast_to(jnp.eye(4)[0, :, None, None], (4, *present.shape))
    radius, share = None, 1 / len(present)
    if head is not None:
        radius = jnp.ones(present.shape).at[0].set(head.radius)
        line = filament.offsets(upright[:3], filament.spacing_of(radius))
        share = _shares_of_drag(
            head.fluid, Segments(line, upright, present, radius=radius, bodies=jnp.zeros(1, int))
        )

    def mean(values: Array) -> Array:
        return jnp.sum(share * values, axis=-1)

    def at(position: Float[Array, "3 N"], time: Float[Array, ""]) -> Float[Array, "6"]:
        spheres = Segments(position[..., None], upright, present, radius=radius)
        velocity, spin = jnp.split(ambient.carried(flow, spheres, time)[..., 0], 2)
        arm = position - mean(position)[:, None]
        # The velocities turn the body's axis. Only the vorticity can roll it about that axis.
        turning = cross(arm, velocity - mean(velocity)[:, None]) + arm * dot(arm, spin) + spin
        return jnp.concatenate([mean(velocity), mean(turning) / mean(dot(arm, arm) + 1)])

    return jax.vmap(at)(position.swapaxes(1, 2), time)


def _shares_of_drag(fluid: Mobility, straight: Segments) -> Float[Array, " N"]:
    """Each sphere's share of the drag of a swimmer that lies along x and is towed that way.

    By the reciprocal theorem, the flow carries it at the mean velocity with these weights.
    """
    count = len(straight.present)
    pushes = jnp.zeros((count, 6, count, 1)).at[:, 0, :, 0].set(jnp.eye(count))
    drag = jnp.linalg.solve(jax.vmap(lambda load: fluid(straight, load)[0, :, 0])(pushes), jnp.ones(count))
    return drag / drag.sum()
