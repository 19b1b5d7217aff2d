"""How a scenario's keys depend on one another."""

import itertools
import math

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxswim.arrays import on_host
from jaxswim.dynamics.stepper import LEAST_TOLERANCE, TOLERANCE
from jaxswim.errors import InputError
from jaxswim.geometry.box import PUBLISHED_SIDE
from jaxswim.mechanics.barrier import PUBLISHED_STRENGTH
from jaxswim.mechanics.breaststroke import Breaststroke
from jaxswim.mechanics.filament import SPACING
from jaxswim.mechanics.gaits import PUBLISHED_WAVES
from jaxswim.mechanics.helical import HelicalWave, Helix
from jaxswim.mechanics.motor import check_curve
from jaxswim.mobility.fcm import ACCURACY, FCM, SINGLE_ACCURACY
from jaxswim.mobility.local import RFT
from jaxswim.mobility.models import MODEL_NAMES, MODELS
from jaxswim.mobility.rpy import RPY
from jaxswim.mobility.spheres import check_radii
from jaxswim.scenarios import bodies
from jaxswim.scenarios.keys import DyneinKeys, LinkKeys, SwimmerKeys
from jaxswim.scenarios.schema import Scenario, Settings
from jaxswim.seeding.carpets import ceiling_over, require_space
from jaxswim.seeding.swimmers import require_room
from jaxswim.simulation.budget import LEAST_IN_SINGLE, RANDOM, SUDDEN, USUAL_ERROR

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
    found |= _around(scenario)
    if scenario.start.positions is None:
        if environment.kind == "suspension":
            found |= _SUSPENSION
        if environment.kind == "network" and environment.volume_fraction is None:
            found |= _NETWORK
    # The file's contents are now among the settings, which then stand on their own.
    return {key: value for key, value in found.items() if key not in given} | {"swimmer.gait_file": None}


def _around(scenario: Scenario) -> Settings:
    fluid, lab, carpet, found = scenario.fluid, scenario.laboratory, scenario.start.carpet, {}
    if scenario.environment.kind != "empty":
        found["fluid.box"] = [PUBLISHED_SIDE] * (3 - fluid.wall)
    if fluid.wall and not (found or fluid.box or lab.box):
        found["fluid.model"] = MODEL_NAMES[RPY]
    if carpet:
        found["swimmer.count"] = math.prod(carpet)
    if carpet and not (fluid.gap or lab.gap or scenario.spheres):
        found["fluid.ceiling"] = ceiling_over(scenario.swimmer.segments)
    return found


def stepping(scenario: Scenario, given: Settings) -> Settings:
    """The defaults of fixed steps, or else the error. Under step control, absent keys follow from it."""
    time = scenario.time
    if time.error is not None:
        return {}
    is_random = scenario.fluid.temperature or scenario.links.off_rate is not None
    if "time.steps_per_period" not in given and not is_random:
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
    _check_surroundings(scenario)
    _check_start(scenario)
    if not swimmer.count:
        _check_passive(scenario)
    _check_bodies(scenario)
    _check_links(scenario)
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
    if fluid.box and len(fluid.box) != 3 - fluid.wall:
        raise InputError(
            "with fluid.wall, fluid.box must be the two sides along x and y, as [60, 40]. "
            "A second wall is at fluid.gap"
            if fluid.wall
            else "fluid.box must be one side or three, or two with fluid.wall = true"
        )
    if fluid.gap and not (fluid.wall and fluid.box):
        raise InputError(
            "fluid.gap is between walls that repeat: give fluid.wall = true and fluid.box = [X, Y]"
        )
    if not MODELS[fluid.model]().feels_walls_of(fluid.domain):
        advice = f' in a box: use "{MODEL_NAMES[FCM]}"' if fluid.box else f': use "{MODEL_NAMES[RPY]}"'
        raise InputError(f'fluid.model = "{fluid.model}" doesn\'t feel fluid.wall{advice}')
    if fluid.wall and not fluid.gap and scenario.environment.kind != "empty" and not scenario.start.positions:
        raise InputError(
            "with fluid.wall, a suspension or a network fills the space up to a second wall: give fluid.gap"
        )
    if fluid.centre_speed and not fluid.gap:
        raise InputError("fluid.centre_speed is that of the flow between two walls: give fluid.gap")
    if fluid.centre_speed and (fluid.shear_rate or fluid.shear_amplitude):
        raise InputError("there is one imposed flow: leave out fluid.centre_speed, or the shear")
    if scenario.environment.tether and not fluid.wall:
        raise InputError("environment.tether ties filaments to a wall, and there is no fluid.wall")


def _check_start(scenario: Scenario) -> None:
    swimmer, start, domain = scenario.swimmer, scenario.start, scenario.fluid.domain
    is_alone, length = (
        scenario.environment.kind == "empty" and not start.positions,
        swimmer.segments * SPACING,
    )
    if not start.carpet:
        # Filaments from a file may stand on a wall.
        require_room(domain, swimmer.count * (not (start.positions and domain.wall)), length, "fluid.box")
        if start.heading and is_alone:
            domain.require([length] * 2, "to hold a swimmer at any start.heading", "fluid.box")
        return
    if not (domain.is_chamber and is_alone) or swimmer.has_head:
        raise InputError(
            "start.carpet needs fluid.wall = true and fluid.box = [X, Y], and takes no environment, "
            "start.positions or head"
        )
    if swimmer.count != math.prod(start.carpet):
        raise InputError(f"start.carpet makes swimmer.count {math.prod(start.carpet)}, not {swimmer.count}")
    require_space(swimmer.segments, start.carpet, domain, "fluid.box")


def _check_bodies(scenario: Scenario) -> None:
    swimmer, fluid = scenario.swimmer, scenario.fluid
    if swimmer.count and len(swimmer.drives) > 1:
        raise InputError(
            f"a motor has either {' or '.join(swimmer.drives)}, as the other follows from the "
            "load. Remove a key with --set KEY= and no value"
        )
    if swimmer.count and swimmer.has_motor and not swimmer.has_head:
        key = swimmer.drives[0]
        raise InputError(f"{key} needs a head for the motor to turn against: give swimmer.head_radius")
    if swimmer.motor_curve is not None:
        check_curve(np.array(swimmer.motor_curve), "swimmer.motor_curve")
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
            check_radii(radius, fluid.domain.box, key, fluid.wall)  # pyright: ignore[reportArgumentType]


def _check_links(scenario: Scenario) -> None:
    links = scenario.links
    if links == LinkKeys():
        return
    if links.on_rate is None or links.off_rate is None:
        named = " and ".join(f"links.{name}" for name, value in links if value != getattr(LinkKeys(), name))
        raise InputError(f"with {named}, give both links.on_rate and links.off_rate")
    if not scenario.start.springs and (scenario.environment.kind != "network" or scenario.start.positions):
        raise InputError('links.off_rate is for springs: give environment.kind = "network", or start.springs')
    if scenario.time.error is not None:
        raise InputError(f"time.error doesn't go with links.off_rate: {SUDDEN}")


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
    is_free, by_start = (
        seeded == "empty" and not scenario.start.carpet,
        "there is a start.carpet" if scenario.start.carpet else by_kind,
    )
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
            scenario.fluid.wall and is_free,
            by_start if scenario.fluid.wall or positions else "there is no fluid.wall",
        ),
        "start.heading": (is_free, by_start),
        "start.metachrony": (scenario.start.carpet, "there is no start.carpet"),
        "environment.tether": (seeded != "empty", by_kind),
        "fluid.ceiling": (
            scenario.fluid.domain.is_chamber and not scenario.fluid.gap,
            "it is for a single wall with a fluid.box",
        ),
        "fluid.shear_frequency": (scenario.fluid.shear_amplitude, "there is no fluid.shear_amplitude"),
        "fluid.parallel": (MODELS[model] is RFT, by_model),
        "fluid.perpendicular": (MODELS[model] is RFT, by_model),
    }
    has_dynein = (gait == "dynein", by_gait) if scenario.swimmer.count else (False, "swimmer.count is 0")
    uses |= {f"dynein.{name}": has_dynein for name in DyneinKeys.model_fields}
    uses["swimmer.phases"] = (gait != "dynein", by_gait)
    if not scenario.swimmer.count:
        idle = [name for name in SwimmerKeys.model_fields if name not in _WITHOUT_SWIMMER]
        uses |= {f"swimmer.{name}": (False, "swimmer.count is 0") for name in idle}
    return {key: reason for key, (used, reason) in uses.items() if not used}
