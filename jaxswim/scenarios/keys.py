"""The keys of a scenario, with their defaults and the values allowed.

A field's description completes the sentence "KEY must be ...". `None` stands for a default that depends on
other keys, or for a key that is absent.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from jaxtyping import ArrayLike
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from jaxswim.checks import COUNT, INDEX, NOT_NEGATIVE, POSITIVE, Range
from jaxswim.dynamics.stepper import (
    FRAMES_PER_PERIOD,
    LEAST_TOLERANCE,
    LOOSEST_TOLERANCE,
    STEPS_PER_PERIOD,
    TURN,
)
from jaxswim.geometry.box import as_box, as_chamber
from jaxswim.geometry.domain import Domain
from jaxswim.mechanics.barrier import Barrier
from jaxswim.mechanics.binding import REACH, Binding
from jaxswim.mechanics.body_forces import Weight
from jaxswim.mechanics.breaststroke import Breaststroke
from jaxswim.mechanics.dynein import Dynein
from jaxswim.mechanics.external import PointLoad
from jaxswim.mechanics.forms import BLOBS
from jaxswim.mechanics.gaits import PUBLISHED_CURVATURE, TravellingWave
from jaxswim.mechanics.helical import HelicalWave, Helix
from jaxswim.mechanics.laboratory import MEASURED
from jaxswim.mechanics.motor import HOOK, Motor
from jaxswim.mechanics.scales import PUBLISHED_SEGMENTS, PUBLISHED_SPERM_NUMBER
from jaxswim.mechanics.spheres import Spheres
from jaxswim.mechanics.springs import Springs
from jaxswim.mechanics.swimmer import MOST_FLAGELLA, Swimmer
from jaxswim.mechanics.tether import Tether
from jaxswim.mechanics.thermal import Thermal
from jaxswim.mobility.ambient import Poiseuille, Shear
from jaxswim.mobility.fcm import FCM
from jaxswim.mobility.local import RFT
from jaxswim.mobility.models import MODEL_NAMES, Model
from jaxswim.module import range_of
from jaxswim.seeding.anchors import End
from jaxswim.seeding.inputs import FRACTION
from jaxswim.seeding.networks import SPRING_STIFFNESS
from jaxswim.simulation.budget import ERROR
from jaxswim.simulation.limits import count_steps
from jaxswim.system.system import System

_LONGEST = 1000  # segments
_MICRONS = POSITIVE._replace(hint=" (in µm)").within(most=1e6)
_FILAMENT = range_of(PointLoad, "filament").within(most=10_000_000)


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("not a number")
    return value


def _three(value: object) -> Sequence[object]:
    sides = value if isinstance(value, list | tuple) else [value]
    return list(sides) * 3 if len(sides) == 1 else sides


Real = Annotated[float, BeforeValidator(_not_boolean), Field(ge=-1e12, le=1e12)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Index = Annotated[Whole, Field(ge=0, le=_FILAMENT.most)]
Vector = tuple[Real, Real, Real]
Side = Annotated[Real, Field(gt=0, le=1e6)]
Table = tuple[tuple[Real, ...], ...]
Taper = Annotated[tuple[Annotated[Real, Field(ge=1e-6, le=1e6)], ...], Field(min_length=1)]
Strain = Vector | Annotated[tuple[Vector, ...], Field(min_length=1)]
Axes = tuple[
    Annotated[Side, Field(le=1000)], Annotated[Side, Field(le=1000)], Annotated[Side, Field(le=1000)]
]
Cilia = Annotated[Whole, Field(ge=1, le=100)]
Angle = Annotated[Real, Field(ge=-1000, le=1000)]
Drive = Annotated[Real, Field(ge=-1e4, le=1e4)]
AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


def number(default: ArrayLike | None, allowed: Range) -> Any:
    """A key's range is its module's, within limits past which a value is surely a slip of the hand."""
    least = {"gt" if allowed.open else "ge": allowed.least}
    return Field(default, le=allowed.most, description=str(allowed), **least)  # pyright: ignore


def _modulus(kind: type, name: str) -> Range:
    return range_of(kind, name).within(most=1e6)._replace(open=True)


def _taper() -> Any:
    return Field(default=None, description="a list of numbers from 1e-06 to 1e+06, head to tail, as [1, 0.2]")


def vector() -> Any:
    return Field((0.0, 0.0, 0.0), description="three numbers, as [0, 0, -1]")


def _axes() -> Any:
    return Field(default=None, description="three semi-axes, as [10, 8, 8], each above 0 and up to 1000")


def _points() -> Any:
    return Field(default=None, description="rows of three numbers, as [[x, y, z], ...]")


def _faces() -> Any:
    return Field(default=None, description="rows of three points' numbers, from 0, as [[0, 1, 2], ...]")


def file() -> Any:
    return Field(default=None, description="the name of a file")


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class SwimmerKeys(Section):
    count: Whole = number(1, INDEX.within(most=100))
    segments: Whole = number(PUBLISHED_SEGMENTS, range_of(Swimmer, "segments").within(2, _LONGEST))
    sperm_number: Real = number(PUBLISHED_SPERM_NUMBER, range_of(Swimmer, "sperm_number").within(0.01, 100))
    twist_stiffness: Real = number(1.0, _modulus(Swimmer, "twisting"))
    taper: Taper | None = _taper()
    thickness: Real = number(1.0, range_of(Swimmer, "thickness"))
    gait: Annotated[Literal["wave", "helical", "fourier", "helix", "breaststroke", "dynein"], AnyCase] = (
        "wave"
    )
    curvature: Real = number(PUBLISHED_CURVATURE, range_of(TravellingWave, "curvature").within(0, 1000))
    waves: Real | None = number(None, range_of(TravellingWave, "waves").within(0, 500))
    phase: Real = number(0.0, range_of(TravellingWave, "phase").within(-1000, 1000))
    swing: Real | None = number(None, range_of(Breaststroke, "swing").within(-10, 10))
    chirality: Real = number(HelicalWave.chirality, range_of(HelicalWave, "chirality").within(-1, 1))
    coefficients: Table | tuple[Table, ...] | None = Field(
        default=None, description="a table of numbers, as [[mean], [cos], [sin]], or three such tables"
    )
    gait_file: Path | None = file()
    helix_radius: Real = number(Helix.radius, range_of(Helix, "radius").within(most=1000))
    helix_pitch: Real = number(Helix.pitch, range_of(Helix, "pitch").within(most=1e6))
    head_radius: Real = number(0.0, NOT_NEGATIVE.within(most=1000))
    head_axes: Axes | None = _axes()
    head_points: tuple[Vector, ...] | None = _points()
    head_faces: tuple[tuple[Index, Index, Index], ...] | None = _faces()
    head_blobs: Whole | None = number(None, BLOBS)
    flagella: (
        Annotated[tuple[tuple[Angle, Angle], ...], Field(min_length=1, max_length=MOST_FLAGELLA)] | None
    ) = Field(
        default=None,
        description=f"up to {MOST_FLAGELLA} rows of [polar, azimuth] in degrees, as [[40, 0], [40, 180]]",
    )
    phases: tuple[Angle, ...] | None = Field(
        default=None, description="radians for each flagellum, as [0, 3.14]"
    )
    motor_speed: Real | None = number(None, range_of(Motor, "speed").within(-1e4, 1e4))
    motor_torque: Real | None = number(None, range_of(Motor, "torque").within(-1e4, 1e4))
    motor_curve: Annotated[tuple[tuple[Drive, Drive], ...], Field(min_length=2)] | None = Field(
        default=None, description="rows of [speed, torque], as [[0, 0.5], [3, 0]], each from -1e+04 to 1e+04"
    )
    hook: Real = number(HOOK, _modulus(Motor, "hook"))

    @property
    def has_motor(self) -> bool:
        return bool(self.drives)

    @property
    def drives(self) -> list[str]:
        """The keys that are given, of those that each make a motor."""
        names = ("motor_speed", "motor_torque", "motor_curve")
        return [f"swimmer.{name}" for name in names if getattr(self, name) is not None]

    @property
    def has_head(self) -> bool:
        return bool(self.head_radius or self.head_axes or self.head_points)

    @property
    def filaments(self) -> int:
        """The flagella of them all."""
        return self.count * (1 if self.flagella is None else len(self.flagella))


class DyneinKeys(Section):
    activity: Real = number(Dynein.activity, range_of(Dynein, "activity").within(most=1e7))
    resistance: Real = number(Dynein.resistance, range_of(Dynein, "resistance").within(most=1e7))
    duty: Real = number(Dynein.duty, range_of(Dynein, "duty"))
    friction: Real = number(Dynein.friction, range_of(Dynein, "friction").within(most=1e4))
    sensitivity: Real = number(Dynein.sensitivity, range_of(Dynein, "sensitivity"))


class LinkKeys(Section):
    on_rate: Real | None = number(None, range_of(Binding, "on_rate").within(most=1e9))
    off_rate: Real | None = number(None, range_of(Binding, "off_rate").within(most=1e9))
    bell_force: Real | None = number(None, range_of(Binding, "bell_force").within(most=1e9))
    reach: Real = number(REACH, range_of(Binding, "reach").within(most=1e6))


class EnvironmentKeys(Section):
    kind: Annotated[Literal["empty", "suspension", "network"], AnyCase] = "empty"
    volume_fraction: Real | None = number(None, FRACTION)
    stiffness: Real = number(1.0, _modulus(System, "stiffness"))
    twist_stiffness: Real = number(1.0, _modulus(System, "twist_stiffness"))
    taper: Taper | None = _taper()
    thickness: Real = number(1.0, range_of(System, "thickness"))
    preferred_strain: Strain | None = Field(
        default=None, description="a twist and two curvatures, as [3, 5, 0], or rows of these, head to tail"
    )
    segments: Whole | None = number(None, COUNT.within(most=_LONGEST))
    nodes: Whole | None = number(None, COUNT.within(2, 1_000_000))
    connection_probability: Real | None = number(None, Range(0, 1))
    spring_stiffness: Real = number(SPRING_STIFFNESS, range_of(Springs, "stiffness").within(most=1e6))
    seeding: Annotated[Literal["rest", "drag"], AnyCase] = "rest"
    tether: Real = number(0.0, NOT_NEGATIVE.within(most=1e6))


class StartKeys(Section):
    positions: Path | None = file()
    springs: Path | None = file()
    unit: Annotated[Literal["radii", "um", "µm", "μm", "nm", "mm"] | None, AnyCase] = Field(
        default=None, description='"radii", "um", "nm" or "mm"'
    )
    height: Real | None = number(None, POSITIVE.within(most=1e6))
    heading: Real = number(0.0, Range(-360, 360, hint=" (in degrees)"))
    carpet: tuple[Cilia, Cilia] | None = Field(
        default=None, description="the cilia along x and y, as [6, 4], each from 1 to 100"
    )
    metachrony: tuple[Angle, Angle] = Field(
        default=(0.0, 0.0),
        description="the waves across the box along x and y, as [1, 0], from -1000 to 1000",
    )


class FluidKeys(Section):
    model: Annotated[Model, AnyCase] = MODEL_NAMES[FCM]
    box: Annotated[
        Annotated[tuple[Side, ...], Field(min_length=2, max_length=3)] | None, BeforeValidator(_three)
    ] = Field(
        default=None,
        description="one side or three, as 87.309 or [60, 40, 40], or two with a wall, each above 0 and up "
        "to 1e+06",
    )
    accuracy: Real | None = number(None, range_of(FCM, "accuracy"))
    parallel: Real = number(RFT.parallel, range_of(RFT, "parallel").within(most=1000))
    perpendicular: Real = number(RFT.perpendicular, range_of(RFT, "perpendicular").within(most=1000))
    wall: bool = Field(default=False, description="true or false")
    gap: Real | None = number(None, POSITIVE.within(most=1e6))
    ceiling: Real | None = number(None, range_of(FCM, "ceiling").within(most=1e6))
    centre_speed: Real = number(0.0, range_of(Poiseuille, "centre_speed").within(-1e6, 1e6))
    shear_rate: Real = number(0.0, range_of(Shear, "rate").within(-1e6, 1e6))
    shear_amplitude: Real = number(0.0, range_of(Shear, "amplitude").within(-1e3, 1e3))
    shear_frequency: Real = number(1.0, range_of(Shear, "frequency").within(most=1e6))
    temperature: Real = number(0.0, range_of(Thermal, "temperature").within(most=1e3))

    @property
    def domain(self) -> Domain:
        return Domain(as_chamber(self.box, self.gap) if self.wall else as_box(self.box), self.wall)


class BarrierKeys(Section):
    strength: Real | None = number(None, range_of(Barrier, "strength").within(most=1e9))


class GravityKeys(Section):
    weight: Vector = vector()
    on: Annotated[Literal["all", "swimmers", "filaments"], AnyCase] = "all"


class LoadKeys(Section):
    force: Vector = vector()
    torque: Vector = vector()
    filament: Whole = number(0, _FILAMENT)
    segment: Whole = number(0, range_of(PointLoad, "segment").within(-1, _LONGEST - 1))
    follows: bool = Field(default=False, description="true or false")
    body: Whole | None = number(None, _FILAMENT)


class WeightKeys(Section):
    weight: Vector = vector()
    body: Whole = number(0, _FILAMENT)
    centre_of_mass: Vector = vector()
    buoyancy: Real = number(0.0, range_of(Weight, "buoyancy").within(most=1e6))


class TetherKeys(Section):
    stiffness: Real = number(SPRING_STIFFNESS, range_of(Tether, "stiffness").within(most=1e9))
    body: Whole = number(0, _FILAMENT)
    at: Vector = vector()
    to: Vector = vector()
    segment: tuple[Index, Index] | None = Field(
        default=None, description="a filament and its segment, as [0, 14]"
    )
    other: Whole | None = number(None, _FILAMENT)
    rest_length: Real = number(0.0, range_of(Tether, "rest_length").within(most=1e6))


class AnchorKeys(Section):
    kind: Annotated[Literal["clamp", "hinge"], AnyCase] = "clamp"
    filament: Whole = number(0, _FILAMENT)
    end: Annotated[End, AnyCase] = "head"
    body: Whole | None = number(None, _FILAMENT)


class SphereKeys(Section):
    position: Vector = vector()
    radius: Real = number(1.0, range_of(Spheres, "radius").within(most=1000))
    fixed: bool = Field(default=False, description="true or false")
    force: Vector = vector()
    axes: Axes | None = _axes()
    points: tuple[Vector, ...] | None = _points()
    faces: tuple[tuple[Index, Index, Index], ...] | None = _faces()
    quaternion: tuple[Real, Real, Real, Real] | None = Field(
        default=None, description="four numbers, as [1, 0, 0, 0]"
    )
    blobs: Whole | None = number(None, BLOBS)


class TimeKeys(Section):
    periods: Real = number(20.0, NOT_NEGATIVE.within(most=1e6))
    steps_per_period: Whole = number(STEPS_PER_PERIOD, COUNT.within(most=1_000_000))
    tolerance: Real | None = number(None, POSITIVE.within(min(LEAST_TOLERANCE.values()), LOOSEST_TOLERANCE))
    largest_turn: Real = number(TURN.most, TURN)
    error: Real | None = number(None, ERROR)

    @property
    def steps(self) -> int:
        return count_steps(self.periods, self.steps_per_period)


class OutputKeys(Section):
    frames_per_period: Whole = number(FRAMES_PER_PERIOD, COUNT.within(most=1_000_000))
    checkpoint_seconds: Real = number(30.0, NOT_NEGATIVE.within(most=1e6))


class LaboratoryKeys(Section):
    length: Real | None = number(None, MEASURED["length"])
    frequency: Real | None = number(None, MEASURED["frequency"])
    viscosity: Real | None = number(None, MEASURED["viscosity"])
    bending: Real | None = number(None, MEASURED["bending"])
    radius: Real | None = number(None, _MICRONS)
    head_radius: Real | None = number(None, NOT_NEGATIVE._replace(hint=" (in µm)").within(most=1e6))
    head_axes: tuple[Side, Side, Side] | None = Field(
        default=None, description="three semi-axes in µm, as [5, 4, 4]"
    )
    helix_radius: Real | None = number(None, _MICRONS)
    helix_pitch: Real | None = number(None, _MICRONS)
    motor_torque: Real | None = number(None, Range(-1e12, 1e12, hint=" (in pN·µm)"))
    filament_radius: Real | None = number(None, _MICRONS)
    filament_bending: Real | None = number(None, MEASURED["bending"])
    box: FluidKeys.model_fields["box"].annotation = FluidKeys.model_fields["box"]  # pyright: ignore
    height: Real | None = number(None, _MICRONS)
    gap: Real | None = number(None, _MICRONS)
    centre_speed: Real | None = number(None, Range(-1e12, 1e12, hint=" (in µm/s)"))
    shear_rate: Real | None = number(None, Range(-1e12, 1e12, hint=" (in 1/s)"))
    temperature: Real | None = number(None, NOT_NEGATIVE._replace(hint=" (in K)").within(most=1e6))
    shear_frequency: Real | None = number(None, MEASURED["frequency"])
