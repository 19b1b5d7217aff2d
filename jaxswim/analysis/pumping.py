"""How much fluid the filaments drive along a chamber."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxswim import edits
from jaxswim.analysis.flow import last_period, saved_frames, spheres_of
from jaxswim.arrays import real
from jaxswim.checks import POSITIVE
from jaxswim.errors import InputError
from jaxswim.geometry.segments import Segments
from jaxswim.mobility import wall
from jaxswim.mobility.kernels import FORCE_VARIANCE
from jaxswim.system.trajectory import Trajectory


def flux(run: Trajectory, height: ArrayLike | None = None) -> Float[Array, "2"]:
    """The volume that is pumped along x and y, for each unit of width, in L²/T. Any imposed flow is left out.

    It is the mean over the frames of the run's last period, and is exact for their loads.

    Parameters
    ----------
    run
        A `Trajectory` in a chamber, of a period or more, with at least four frames a period.
    height
        In radii, of the layer over the lower wall that is counted. By default it is the gap or else L.

    Example
    -------
    >>> run = js.simulate(*js.carpet(js.Swimmer(segments=10), (3, 1), box=(45, 15), gap=33), periods=1)
    >>> js.flux(run).shape
    (2,)
    """
    domain, units = run.system.domain, run.system.units
    if not domain.is_chamber:
        raise InputError("a flux is along a wall that repeats: give the system wall=True and a box")
    height = (domain.gap or units.length) if height is None else height
    POSITIVE.check("height", height)
    first, weight = last_period(run)
    position, load = (
        saved_frames(run, name, slice(first, first + len(weight))) for name in ("position", "load")
    )
    return _mean(spheres_of(run), position, load, weight, real(height)) * units.period / units.length**2


@edits.filter_jit
def _mean(
    spheres: Segments,
    position: Float[Array, "frame S 3"],
    load: Float[Array, "frame S 6"],
    weight: Float[Array, " frame"],
    height: Float[Array, ""],
) -> Float[Array, "2"]:
    """By reciprocity, it is the loads' work on the flow that a unit force density in the layer drives."""
    domain = spheres.domain
    height = height if domain.gap is None else jnp.minimum(height, domain.gap)
    returned = 0 if domain.gap is None else height**2 / (2 * domain.gap)
    variance = FORCE_VARIANCE * (1 if spheres.radius is None else spheres.radius**2)

    def of_frame(position: Array, load: Array) -> Array:
        clear, damping = wall.lifted(spheres.moved(position.T[..., None], spheres.quaternion))
        z, load = clear.position[2], damping * spheres.present * load.T[..., None]
        within = jnp.minimum(z, height)
        velocity = within * (height - within / 2) - returned * z - variance / 2 * (z < height)
        spin = (height - within - returned) / 2
        return (velocity * load[:2] + spin * jnp.stack([load[4], -load[3]])).sum(axis=(1, 2))

    x, y = domain.periods
    return (weight[:, None] * jax.vmap(of_frame)(position, load)).sum(axis=0) / (x * y)
