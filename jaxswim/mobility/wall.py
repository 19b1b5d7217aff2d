"""What a no-slip wall at z = 0 adds to the motion of spheres: the Rotne–Prager–Blake mobility.

The wall reflects a sphere's flow u into −ū + φ e_z − z∇φ. Here ū is the flow of its mirror image, which
cancels the slip along the wall, and the harmonic φ = 2ū_z − z p̄ cancels the flow through it. That reflection
is smooth throughout the fluid, so Faxén's laws give its effect on any sphere exactly, even where two overlap.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxswim.geometry.segments import Segments, flatten, unflatten
from jaxswim.geometry.vectors import Real
from jaxswim.mobility.pairwise import Coefficients, pair_motion, radius_of, separation, spheres
from jaxswim.mobility.sums import Components, over_all

# A mirror turns a force's z over, and a torque's x and y.
_MIRROR = (1, 1, -1, -1, -1, 1)

Field = Float[Array, "6 N M"]


def above_wall(unbounded: Callable[[Segments, Field], Field], segments: Segments, load: Field) -> Field:
    """The motion in the fluid above the wall, from that in unbounded fluid."""
    clear, damping = lifted(segments)
    load, centres = damping * load, spheres(clear)
    reflected = over_all(reflection, centres, centres, flatten(load))
    return damping * (unbounded(clear, load) + unflatten(reflected, load.shape[1]))


def flow(
    unbounded: Callable[[Segments, Field, Array], Array],
    segments: Segments,
    load: Field,
    points: Float[Array, "3 P"],
) -> Float[Array, "3 P"]:
    """Likewise the velocity at points, which is zero within the wall."""
    clear, damping = lifted(segments)
    load, points = damping * load, points.at[2].max(0)

    def at_point(point: Components, source: Components, load: Components) -> tuple[Array, ...]:
        return reflection([*point, jnp.zeros((), points.dtype)], source, load)[:3]

    return unbounded(clear, load, points) + over_all(at_point, points, spheres(clear), flatten(load))


def lifted(segments: Segments) -> tuple[Segments, Float[Array, "N M"]]:
    """The spheres moved clear of the walls, where the mobility is positive, and a factor for each one.

    That falls smoothly from 1, for a sphere that touches the wall, to 0 for one centred on it.
    """
    radius, domain = 1.0 if segments.radius is None else segments.radius, segments.domain
    position = jnp.asarray(segments.position)
    depth = jnp.clip(domain.clearance(position[2]) / radius, 0, 1)
    clear = Segments(
        domain.confined(position, radius), segments.quaternion, segments.present, radius=segments.radius
    )
    return clear, depth**2 * (3 - 2 * depth)


def reflection(target: Components, source: Components, load: Components) -> tuple[Array, ...]:
    """The velocity and spin that the wall adds. A target of no radius is a point of the fluid."""
    mirrored = [part if sign > 0 else -part for part, sign in zip(load, _MIRROR)]
    r, square = separation(target, [source[0], source[1], -source[2]])
    a2, b2 = radius_of(target) ** 2, radius_of(source) ** 2

    # The image's harmonic φ, its gradient, and how that changes with height.
    force, z, inverse = mirrored[:3], r[2], lax.rsqrt(square)
    dipole = [source[2] * force[0] - mirrored[4], source[2] * force[1] + mirrored[3], source[2] * force[2]]
    pull, doublet = (
        sum((a * x for a, x in zip(part[1:], r[1:])), part[0] * r[0]) for part in (force, dipole)
    )
    doublet += b2 / 3 * force[2]
    first, q = inverse / (4 * math.pi), inverse**2
    third, size = first * q, b2 * q
    value = first * force[2] + third * (doublet - size * pull * z)
    radial = -force[2] - q * (3 * doublet - 5 * size * pull * z)
    rising = q * (
        5 * size * (pull + force[2] * z) - 3 * dipole[2] + q * z * (6 * doublet - 20 * size * pull * z)
    )
    slope = [radial * r[i] + dipole[i] - size * force[i] * z for i in range(3)]
    slope[2] -= size * pull
    curvature = [
        rising * r[i] + size * (2 * q * z**2 - 1) * force[i] - 3 * q * z * slope[i] for i in range(3)
    ]
    curvature[2] += radial + size * (2 * q * z * pull - force[2])

    velocity = [-third * (target[2] * slope[i] + a2 / 3 * curvature[i]) for i in range(3)]
    velocity[2] += value
    mirror = pair_motion(apart(square, a2 + b2), r, mirrored)
    own = [*velocity, third * slope[1], -third * slope[0]]
    return (*(own - other for own, other in zip(own, mirror)), -mirror[5])


def apart(square: Real, sizes: Real) -> Coefficients:
    """Rotne and Prager's, for spheres whose squared radii add up to `sizes`."""
    inverse = lax.rsqrt(square)
    cube = inverse**3 / (8 * math.pi)
    return Coefficients(
        a=cube * (square + sizes / 3),
        b=cube * (1 - sizes * inverse**2),
        c=-cube,
        d=-cube / 2,
        e=1.5 * cube * inverse**2,
    )
