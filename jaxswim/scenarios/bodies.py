"""A scenario's heads and passive bodies, and the loads on them."""

import functools
from typing import Any

import numpy as np

from jaxswim.arrays import on_host
from jaxswim.errors import InputError
from jaxswim.mechanics.body_forces import BodyForce, BodyLoad, Weight
from jaxswim.mechanics.scales import Scales
from jaxswim.mechanics.spheres import Spheres
from jaxswim.mechanics.surface import Surface
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.mechanics.tether import Tether
from jaxswim.mobility.models import MODELS
from jaxswim.scenarios.keys import SphereKeys, SwimmerKeys
from jaxswim.scenarios.schema import Scenario
from jaxswim.system.system import System


def head(keys: SwimmerKeys) -> dict[str, Any]:
    """Those arguments of `Swimmer` that are about its head."""
    named = {
        name: getattr(keys, name) for name in ("head_radius", "head_axes", "head_blobs", "flagella", "phases")
    }
    return named | {"head_surface": _surface(keys.head_points, keys.head_faces, "swimmer.head_")}


def spheres(listed: tuple[SphereKeys, ...], units: Scales) -> Spheres | None:
    if not listed:
        return None
    surfaces = [_surface(one.points, one.faces, f"spheres[{n}].") for n, one in enumerate(listed)]
    optional = {
        "axes": [one.axes or (0, 0, 0) for one in listed] * any(one.axes for one in listed),
        "quaternion": [one.quaternion or (1, 0, 0, 0) for one in listed]
        * any(one.quaternion for one in listed),
        "blobs": [one.blobs for one in listed] * any(one.blobs is not None for one in listed),
        "surface": surfaces * any(surfaces),
    }
    return Spheres(
        [one.position for one in listed],
        [one.radius if surface is None else surface.radius for one, surface in zip(listed, surfaces)],
        fixed=[one.fixed for one in listed],
        force=on_host(units).force * np.array([one.force for one in listed]),
        **{name: values for name, values in optional.items() if values},  # pyright: ignore[reportArgumentType]
    )


def forces(scenario: Scenario, units: Scales) -> list[BodyForce | Tether]:
    loads = [one for one in scenario.loads if one.body is not None]
    return [
        *(
            BodyLoad(
                units.force * np.array(one.force),
                units.torque * np.array(one.torque),
                one.body or 0,
                one.follows,
            )
            for one in loads
        ),
        *(
            Weight(units.force * np.array(one.weight), **one.model_dump(exclude={"weight"}))
            for one in scenario.weights
        ),
        *(
            Tether(units.spring * one.stiffness, **one.model_dump(exclude={"stiffness"}))
            for one in scenario.tethers
        ),
    ]


def alone(scenario: Scenario) -> System:
    """A stand-in with the scenario's bodies and fluid, and nothing else that takes work to make."""
    keys, fluid = scenario.swimmer, scenario.fluid
    return System(
        [Swimmer(segments=keys.segments, **head(keys)) if keys.count else Swimmer()] * max(keys.count, 1),
        mobility=MODELS[fluid.model](),
        box=fluid.domain.box,
        wall=fluid.domain.is_chamber,
        spheres=spheres(scenario.spheres, Scales()),
    )


def single(scenario: Scenario) -> Scenario:
    """With a single sphere for each body that would be a shell by default."""
    if not (scenario.spheres or scenario.swimmer.has_head):
        return scenario
    counts, heads = alone(scenario).bodies.counts, scenario.swimmer.count * scenario.swimmer.has_head

    def unless_shaped(keys: Any, prefix: str, count: int) -> Any:
        is_default = all(getattr(keys, prefix + name) is None for name in ("axes", "points", "blobs"))
        return keys.model_copy(update={prefix + "blobs": 0}) if count and is_default else keys

    listed = tuple(unless_shaped(one, "", count) for one, count in zip(scenario.spheres, counts[heads:]))
    return scenario.replace(
        {"swimmer": unless_shaped(scenario.swimmer, "head_", heads and counts[0]), "spheres": listed}
    )


@functools.lru_cache(16)
def _surface(points: tuple | None, faces: tuple | None, prefix: str) -> Surface | None:
    if points is None and faces is not None:
        raise InputError(f"{prefix}faces needs {prefix}points, which they join")
    try:
        return None if points is None else Surface(np.array(points), faces and np.array(faces))  # pyright: ignore
    except InputError as error:
        raise InputError(str(error).replace("Surface.", prefix)) from None
