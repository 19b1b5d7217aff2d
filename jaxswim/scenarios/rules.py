"""How a scenario's keys depend on one another."""

import itertools

import jax
from jaxtyping import ArrayLike

from jaxswim.arrays import on_host
from jaxswim.dynamics.stepper import LEAST_TOLERANCE, TOLERANCE
from jaxswim.errors import InputError
from jaxswim.geometry.box import PUBLISHED_SIDE
from jaxswim.geometry.domain import Domain
from jaxswim.mechanics.barrier import PUBLISHED_STRENGTH
from jaxswim.mechanics.breaststroke import Breaststroke
from jaxswim.mechanics.filament import SPACING
from jaxswim.mechanics.gaits import PUBLISHED_WAVES
from jaxswim.mechanics.helical import HelicalWave, Helix
from jaxswim.mobility.fcm import ACCURACY, FCM, SINGLE_ACCURACY
from jaxswim.mobility.local import RFT
from jaxswim.mobility.models import MODEL_NAMES, MODELS
from jaxswim.mobility.rpy import RPY
from jaxswim.mobility.spheres import check_radii
from jaxswim.scenarios import bodies
from jaxswim.scenarios.keys import SwimmerKeys
from jaxswim.scenarios.schema import Scenario, Settings
from jaxswim.seeding.swimmers import require_room
from jaxswim.simulation.budget import LEAST_IN_SINGLE, RANDOM, USUAL_ERROR

_LEAST_IN_SINGLE = {
    "time.tolerance": LEAST_TOLERANCE["float32"],
    "fluid.accuracy": SINGLE_ACCURACY,
    "time.error": LEAST_IN_SINGLE,
}
# The swimmer's keys that matter even if there is none, as they give L and T.
_WITHOUT_SWIMMER = ("count", "segments", "sperm_number")
# The environments of the bundled published runs.
_SUSPENSION = {"environment.volume_fraction": 0.0755}
_NETWORK = {"environment.nodes": 170, "environment.connection_probability": 0.28}


def defaults(scenario: Scenario, given: Settings) -> Settings:
    """The values of keys that were not given, where those depend on other keys."""
    swimmer, environment = scenario.swimmer, scenario.environment
    found = _from_gait_file(scenario, given) if swimmer.gait_file else {}
    found["swimmer.waves"] = usual_waves(found.get("swimmer.gait", swimmer.gait), scenario.convention)
    if swimmer.gait == "helix":
        found["swimmer.chirality"] = Helix.chirality
    if swimmer.gait == "breaststroke":
        found |= {"swimmer.curvature": Breaststroke.curvature, "swimmer.swing": Breaststroke.swing}
    found["barrier.strength"] = PUBLISHED_STRENGTH[scenario.convention]
    if scenario.fluid.wall:
        found["fluid.model"] = MODEL_NAMES[RPY]
    if environment.kind != "empty":
        found["fluid.box"] = PUBLISHED_SIDE
    if scenario.start.positions is None:
        if environment.kind == "suspension":
            found |= _SUSPENSION
        if environment.kind == "network" and environment.volume_fraction is None:
            found |= _NETWORK
    # The file's contents are now among the settings, which then stand on their own.
    return {key: value for key, value in found.items() if key not in given} | {"swimmer.gait_file": None}


def stepping(scenario: Scenario, given: Settings) -> Settings:
    """The defaults of fixed steps, or else the error. Under step control, absent keys follow from it."""
    time = scenario.time
    if time.error is not None:
        return {}
    if "time.steps_per_period" not in given and not scenario.fluid.temperature:
        return {"time.error": USUAL_ERROR}
    tolerance, accuracy = time.tolerance or TOLERANCE[scenario.precision], scenario.fluid.accuracy or ACCURACY
    return {"time.tolerance": tolerance, "fluid.accuracy": accuracy}


def usual_waves(gait: str, convention: str) -> ArrayLike | None:
    return {
        "wave": PUBLISHED_WAVES[convention],
        "helical": HelicalWave.waves,
        "breaststroke": Breaststroke.waves,
    }.get(gait)


def _from_gait_file(scenario: Scenario, given: Settings) -> Settings:
    from jaxswim.formats.swimmer_file import read

    if "swimmer.coefficients" in given or ("swimmer.gait" in given and scenario.swimmer.gait != "fourier"):
        raise InputError("swimmer.gait_file sets swimmer.gait and swimmer.coefficients: leave those out")
    # In doubles, so that a stored run's settings are the same in any process.
    with jax.enable_x64(True):
        swimmer, laboratory = on_host(read(given["swimmer.gait_file"]))
    found = {
        "swimmer.gait": "fourier",
        "swimmer.coefficients": swimmer.gait.coefficients.tolist(),
        "swimmer.segments": swimmer.segments,
        "swimmer.sperm_number": float(swimmer.sperm_number),
    }
    # These keep their share of the length, whatever the number of segments.
    finer = scenario.swimmer.segments / swimmer.segments if "swimmer.segments" in given else 1
    if swimmer.thickness is not None:
        found["swimmer.thickness"] = min(1.0, finer * float(swimmer.thickness))
    if swimmer.head_radius is not None:
        found["swimmer.head_radius"] = finer * float(swimmer.head_radius)
    if laboratory is not None:
        # It is the modulus that a cell keeps in another fluid, and not its sperm number.
        kept = ["length", "frequency", "viscosity", *["bending"] * ("swimmer.sperm_number" not in given)]
        found |= {f"laboratory.{name}": float(getattr(laboratory, name)) for name in kept}
    return found


def check(scenario: Scenario) -> None:
    """Refuse values that are each allowed, but not together."""
    swimmer, environment, fluid, time = scenario.swimmer, scenario.environment, scenario.fluid, scenario.time
    require_room(Domain(fluid.box), swimmer.count, swimmer.segments * SPACING, "fluid.box")
    if not swimmer.count:
        _check_passive(scenario)
    _check_surroundings(scenario)
    _check_bodies(scenario)
    if fluid.box and MODELS[fluid.model] is RPY:
        raise InputError(
            f'fluid.model = "{fluid.model}" is for unbounded fluid: leave out fluid.box and keep '
            f'environment.kind = "empty" (start.positions can add filaments), or use "{MODEL_NAMES[FCM]}"'
        )
    if swimmer.count and swimmer.gait == "fourier" and swimmer.coefficients is None:
        raise InputError('swimmer.gait = "fourier" needs swimmer.coefficients or swimmer.gait_file')
    if scenario.start.springs and not scenario.start.positions:
        raise InputError("start.springs needs start.positions, whose segments they join")
    by_nodes = environment.nodes is not None or environment.connection_probability is not None
    if environment.kind == "network" and by_nodes and environment.volume_fraction is not None:
        raise InputError(
            "a network takes either environment.volume_fraction, or environment.nodes and "
            "environment.connection_probability. Remove a key with --set KEY= and no value"
        )
    for key, least_single in _LEAST_IN_SINGLE.items():
        if scenario.precision == "float32" and (value := scenario.flat()[key] or 1) < least_single:
            raise InputError(
                f'{key} must be at least {least_single:g} with precision = "float32", not {value:g}'
            )
    if fluid.temperature and time.error is not None:
        raise InputError(f"time.error doesn't go with fluid.temperature: {RANDOM}")
    if 0 < time.periods * time.steps_per_period <= 0.5 or time.steps >= 2**31:
        raise InputError(
            f"time.periods × time.steps_per_period must be from 1 to {2**31 - 1:,} steps, "
            f"not {time.periods * time.steps_per_period:g}"
        )


def _check_surroundings(scenario: Scenario) -> None:
    fluid = scenario.fluid
    if fluid.box and fluid.wall:
        raise InputError(
            "fluid.wall doesn't work in a periodic box: leave out fluid.box and keep "
            'environment.kind = "empty" (start.positions can add filaments)'
        )
    if fluid.wall and not MODELS[fluid.model].feels_wall:
        raise InputError(f'fluid.model = "{fluid.model}" doesn\'t feel fluid.wall: use "{MODEL_NAMES[RPY]}"')


def _check_bodies(scenario: Scenario) -> None:
    swimmer, fluid = scenario.swimmer, scenario.fluid
    if swimmer.count and swimmer.motor_speed is not None and swimmer.motor_torque is not None:
        raise InputError(
            "a motor has either swimmer.motor_speed or swimmer.motor_torque, as the other follows from the "
            "load. Remove a key with --set KEY= and no value"
        )
    if swimmer.count and swimmer.has_motor and not swimmer.has_head:
        key = "swimmer.motor_torque" if swimmer.motor_speed is None else "swimmer.motor_speed"
        raise InputError(f"{key} needs a head for the motor to turn against: give swimmer.head_radius")
    if swimmer.count and sum(map(bool, (swimmer.head_radius, swimmer.head_axes, swimmer.head_points))) > 1:
        raise InputError(
            "a head has one of swimmer.head_radius, swimmer.head_axes and swimmer.head_points. Remove a "
            "key with --set KEY= and no value"
        )
    for n in (
        n
        for n, one in enumerate(scenario.spheres)
        if (one.axes or one.points) and (one.radius != 1 or (one.axes and one.points))
    ):
        raise InputError(f"spheres[{n}] has one of radius, axes and points")
    names = ["swimmer.head_radius"] * (swimmer.count * swimmer.has_head)
    names += [f"spheres[{n}].radius" for n in range(len(scenario.spheres))]
    for table, key in itertools.product(("loads", "anchors", "weights", "tethers"), ("body", "other")):
        for n, body in enumerate(getattr(entry, key, None) for entry in getattr(scenario, table)):
            if body is not None and body >= len(names):
                raise InputError(
                    f"{table}[{n}].{key} must be under {len(names)}, the number of bodies, not {body}"
                )
    if not (names or swimmer.flagella or swimmer.phases or swimmer.head_blobs or swimmer.head_faces):
        return
    found = bodies.alone(scenario).bodies
    for key, radius, blobs in zip(names, found.radius, found.counts):
        if fluid.box and MODELS[fluid.model] is FCM and not blobs:
            check_radii(radius, fluid.box, key)


def _check_passive(scenario: Scenario) -> None:
    if scenario.environment.kind == "empty" and not scenario.start.positions:
        raise InputError(
            'with swimmer.count = 0 and environment.kind = "empty" there is nothing to simulate: '
            'choose "suspension" or "network", or give start.positions'
        )
    if scenario.gravity.on == "swimmers":
        raise InputError('gravity.on = "swimmers" needs a swimmer, and swimmer.count is 0: use "all"')


def unused(scenario: Scenario) -> dict[str, str]:
    """The keys that this scenario makes no use of, each with the reason."""
    kind, gait, model = scenario.environment.kind, scenario.swimmer.gait, scenario.fluid.model
    positions, springs = scenario.start.positions, scenario.start.springs
    seeded = None if positions else kind
    by_gait, by_model = f'swimmer.gait is "{gait}"', f'fluid.model is "{model}"'
    by_kind = "the filaments come from start.positions" if positions else f'environment.kind is "{kind}"'
    uses = {
        "swimmer.curvature": (gait in ("wave", "helical", "breaststroke"), by_gait),
        "swimmer.waves": (gait in ("wave", "helical", "breaststroke"), by_gait),
        "swimmer.swing": (gait == "breaststroke", by_gait),
        "swimmer.phase": (gait in ("wave", "helical"), by_gait),
        "swimmer.chirality": (gait in ("helical", "helix"), by_gait),
        "swimmer.helix_radius": (gait == "helix", by_gait),
        "swimmer.helix_pitch": (gait == "helix", by_gait),
        "swimmer.hook": (scenario.swimmer.has_motor, "there is no motor"),
        "swimmer.coefficients": (gait == "fourier", by_gait),
        "environment.volume_fraction": (seeded in ("suspension", "network"), by_kind),
        "environment.stiffness": (seeded != "empty", by_kind),
        "environment.twist_stiffness": (seeded != "empty", by_kind),
        "environment.taper": (seeded != "empty", by_kind),
        "environment.thickness": (seeded != "empty", by_kind),
        "environment.preferred_strain": (seeded != "empty", by_kind),
        "environment.seeding": (seeded in ("suspension", "network"), by_kind),
        "environment.segments": (seeded == "suspension", by_kind),
        "environment.nodes": (seeded == "network", by_kind),
        "environment.connection_probability": (seeded == "network", by_kind),
        "environment.spring_stiffness": (seeded == "network" or springs, "there are no springs"),
        "start.unit": (positions, "there is no start.positions"),
        "start.height": (
            scenario.fluid.wall and not positions,
            by_kind if positions else "there is no fluid.wall",
        ),
        "fluid.shear_frequency": (scenario.fluid.shear_amplitude, "there is no fluid.shear_amplitude"),
        "fluid.parallel": (MODELS[model] is RFT, by_model),
        "fluid.perpendicular": (MODELS[model] is RFT, by_model),
    }
    if not scenario.swimmer.count:
        idle = [name for name in SwimmerKeys.model_fields if name not in _WITHOUT_SWIMMER]
        uses |= {f"swimmer.{name}": (False, "swimmer.count is 0") for name in idle}
    return {key: reason for key, (used, reason) in uses.items() if not used}
