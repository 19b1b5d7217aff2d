"""From what `simulate` is given to what the solver takes, with every check on the way."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxswim import module
from jaxswim.arrays import on_host
from jaxswim.checks import FINITE, has_tracers
from jaxswim.dynamics.model import Model
from jaxswim.dynamics.state import State
from jaxswim.dynamics.stepper import TURN, Stepper, chosen_tolerance, make_stepper
from jaxswim.errors import InputError
from jaxswim.geometry import platforms
from jaxswim.geometry.lanes import Packing
from jaxswim.mechanics.barrier import REACH, require_width
from jaxswim.mobility import ambient
from jaxswim.mobility.fcm import ACCURACY, FCM
from jaxswim.mobility.plain import PlainFCM
from jaxswim.mobility.spheres import check_radii
from jaxswim.module import with_arrays
from jaxswim.seeding.anchors import with_sized_anchors
from jaxswim.simulation import budget, events
from jaxswim.system.assembly import assemble, packing_for
from jaxswim.system.clearance import check_clear
from jaxswim.system.records import SHEAR
from jaxswim.system.states import Pace, continued, initial_state, packed, suited
from jaxswim.system.system import Start, System, flagellum_lengths

# With fewer steps to a beat, a lone swimmer's speed is over 3.5% off.
_FEWEST_STEPS, _FEWEST_RECORDS = 20, 4
# Brownian increments of over so many radii distort the statistics by more than a few percent.
_LARGEST_INCREMENT = 0.5


class Setup(NamedTuple):
    model: Model
    state: State  # in lanes
    stepper: Stepper
    packing: Packing | None


def set_up(
    system: System,
    state: State,
    steps_per_period: int,
    tolerance: float | None,
    *,
    headroom: float = 1.0,
    packing: Packing | None = None,
    spare: bool = False,
    largest_turn: float = TURN.most,
    error: float | None = None,
) -> Setup:
    """The steps are fixed unless an `error` is given."""
    system, given = with_arrays(system), tolerance
    if error is not None:
        system, state = events.guarded_under_control(system, state)
    if error not in (None, ACCURACY):
        system = eqx.tree_at(lambda one: one.mobility, system, budget.with_accuracy(system.mobility, error))
    longest, state = state.motion.position.shape[1] - system.places.extra_rows, on_host(state)
    system = with_sized_anchors(system, longest)
    tolerance = budget.tolerance_for(error) if error and given is None else given
    tolerance = chosen_tolerance(tolerance, state.motion.position.dtype.name)
    packing = packing or packing_for(system, longest, spare)
    shear, state = state.motion.internal.get(SHEAR), packed(state, packing)
    model = assemble(system, longest, packing, tolerance, steps_per_period, is_sheared=shear is not None)
    position, slide = state.motion.position, system.domain.sheared(shear and shear.value).slide
    segments = replace(model.segments(position, state.motion.quaternion), slide=slide)
    stepper = make_stepper(model, segments, steps_per_period, tolerance, headroom, largest_turn)
    if error is not None:
        stepper = stepper._replace(control=budget.control_for(system, model, error, given))
    state = stepper.control.started(on_host(model), state, steps_per_period)
    # A Verlet list outlasts a step only where the segments and their images stay nearly still.
    is_calm = shear is None and model.is_smooth
    keeps = is_calm and stepper.searches[-1].lasts > 0 and platforms.is_bound_by_work(position[0].size)
    listed_at = position if state.listed_at is None else state.listed_at
    state = replace(state, listed_at=listed_at if keeps else None)
    return Setup(model, state, stepper, packing)


def starting_state(
    system: System, start: Start | State, steps_per_period: int, error: float | None = None
) -> State:
    """Check the two together, and warn of steps that are too long for the gait."""
    system = with_arrays(system)
    check(system, start)
    _warn_of_long_steps(system, steps_per_period, is_fixed=error is None)
    _warn_of_large_increments(on_host(system), steps_per_period)
    if isinstance(start, Start):
        state = initial_state(system, start)
    else:
        state = suited(continued(on_host(start), pace_of(system, steps_per_period)), system)
    if SHEAR in state.motion.internal:
        _check_sheared(system)
    return _in_precision(state)


def pace_of(system: System, steps_per_period: int) -> Pace:
    return Pace(with_arrays(system).units.period, steps_per_period, system.places)


def _in_precision(tree: Any) -> Any:
    dtype = jax.dtypes.canonicalize_dtype(float)
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if eqx.is_inexact_array(leaf) else leaf, tree)


def check(system: System, start: Start | State) -> None:
    """Refuse what is wrong with the two, as far as it is not traced."""
    if not isinstance(system, System) or not isinstance(start, Start | State):
        raise InputError(
            "simulate takes a System, and then a Start or another run's `final`, not "
            f"{type(system).__name__} and {type(start).__name__}. Unpack a pair: simulate(*pair, ...)"
        )
    shape = start.quaternion.shape if isinstance(start, Start) else start.motion.quaternion.shape[::-1]
    if isinstance(start, State) and len(shape) == 3:
        places = start.pace.places if isinstance(start.pace, Pace) else system.places
        shape = (shape[0] - places.extra_columns(shape[1]), shape[1] - places.extra_rows, 4)
    if len(shape) != 3 or shape[::2] != (*system.lengths.shape, 4):
        raise InputError(
            f"frames of shape {shape} don't fit lengths of shape {system.lengths.shape}; "
            "run a batch with jax.vmap or ensemble()"
        )
    for path, leaf in jax.tree.leaves_with_path({"system": system, "start": start}):
        if eqx.is_inexact_array(leaf) and not has_tracers(leaf) and not np.isfinite(leaf).all():
            raise InputError(f"{jax.tree_util.keystr(path, simple=True, separator='.')} is not finite")
    module.check(system)
    module.check_single(system)
    if has_tracers(system.barrier) or np.asarray(system.barrier.strength).any():
        require_width(system.domain)
    if system.flow is not None:
        ambient.check(system.flow, system.domain)
    if system.places.total and system.box is not None and isinstance(system.mobility, FCM | PlainFCM):
        _check_sizes(system)
    _check_overrides(system)
    if has_tracers(system.lengths):
        return
    counts, lengths = flagellum_lengths(system.swimmers), np.asarray(system.lengths)
    if lengths[: len(counts)].tolist() != counts or not 0 < lengths.max() <= shape[1]:
        raise InputError(
            f"lengths must begin with the swimmers' segments, {counts}, and not exceed the start's "
            f"{shape[1]} frames for each filament"
        )
    if isinstance(start, Start):
        _check_start(start, lengths)
    if isinstance(start, Start) and (system.wall or system.places.total):
        check_clear(system, initial_state(system, start))


def _check_sizes(system: System) -> None:
    """A body may reach beyond what the fluid sees of it, but it must not touch anything on two sides."""
    assert system.box is not None
    bodies = system.bodies
    check_radii(bodies.radius[bodies.counts == 0], system.box, wall=system.wall)
    for shape in (
        group.shape for group in bodies.groups() if group.shape.form.blobs and not has_tracers(group.shape)
    ):
        width = 2 * (np.linalg.norm(shape.outline(), axis=0).max() + REACH)
        system.domain.require([width] * len(system.domain.periods), "to hold its bodies")


def _check_overrides(system: System) -> None:
    """Refuse a subclass whose own law the solver would pass over."""
    flow, fluid = type(system.flow), type(system.mobility)
    if system.shears_its_box:
        called, strained = (
            getattr(flow, name) is not getattr(ambient.Shear, name) for name in ("__call__", "strain_before")
        )
        if called != strained:
            raise InputError(
                f"a box is sheared by the strain of its flow, so {flow.__name__} needs both __call__ and "
                "strain_before of its own, for one simple shear"
            )
    if (
        issubclass(fluid, PlainFCM)
        and fluid.__call__ is not PlainFCM.__call__
        and fluid.freeze is PlainFCM.freeze
    ):
        raise InputError(f"a step calls `freeze`, so {fluid.__name__} needs its own: or subclass Mobility")


def _check_sheared(system: System) -> None:
    if not system.mobility.feels_slide:
        raise InputError(
            f"{type(system.mobility).__name__} takes a box's images to be in line, so it can't be sheared. "
            "A fluid model that heeds segments.slide says so with feels_slide = True"
        )
    if system.flow is not None and not system.shears_its_box:
        raise InputError("this run left its box sheared, so it can only go on with a Shear or with no flow")


def _check_start(start: Start, lengths: np.ndarray) -> None:
    FINITE.check("start.head", start.head)
    FINITE.check("start.quaternion", start.quaternion)
    if start.head.shape != (len(lengths), 3):
        raise InputError(f"start.head must have the shape {(len(lengths), 3)}, not {start.head.shape}")
    if not has_tracers(start.quaternion):
        present = np.arange(start.quaternion.shape[1]) < lengths[:, None]
        for index in np.argwhere(present & ~np.asarray(start.quaternion).any(axis=-1))[:1].tolist():
            raise InputError(f"start.quaternion{index} is zero, which is no frame: upright is [1, 0, 0, 0]")


def beats_to_resolve(system: System) -> list[float]:
    """Each swimmer's beats or turns in a period, and then any shear's, as far as they are known."""
    counts, system = [], on_host(with_arrays(system))
    for number, swimmer in enumerate(system.swimmers):
        rate = system.swimmer.period / swimmer.period if number else 1.0
        beats = max(gait._beats_to_resolve() for gait in swimmer.gaits) * (
            1.0 if has_tracers(rate) else float(rate)
        )
        for speed in (motor.speed for motor in swimmer.motors if motor is not None):
            if speed is not None and not has_tracers((rate, speed)):
                beats = max(beats, abs(float(speed * rate)))
        counts.append(beats)
    if isinstance(flow := system.flow, ambient.Shear) and not has_tracers(flow) and flow.amplitude:
        counts.append(float(flow.frequency))
    return counts


def _warn_of_long_steps(system: System, steps_per_period: int, is_fixed: bool) -> None:
    """Under step control they are only the records, which must still show each beat."""
    fewest = _FEWEST_STEPS if is_fixed else _FEWEST_RECORDS
    for number, beats in enumerate(beats_to_resolve(system)):
        if steps_per_period < fewest * beats - 1e-6:
            whose = f"swimmer {number}'s" if number else "the swimmer's"
            whose = "the shear's" if number == len(system.swimmers) else whose
            warnings.warn(
                f"steps_per_period = {steps_per_period} is too few to follow {whose} beat, so speeds may be "
                f"far off. Take {np.ceil(fewest * beats):.0f} at the "
                f"very least, and {np.ceil(100 * beats):.0f} for about 0.2%"
                + ("" if is_fixed else ". Give `error` with it, so that the step is still controlled"),
                stacklevel=4,
            )


def _warn_of_large_increments(system: System, steps_per_period: int) -> None:
    if system.thermal is None or has_tracers((system.thermal.temperature, system.units)):
        return
    square = float(system.square_increment(1))
    if square > _LARGEST_INCREMENT**2 * steps_per_period:
        increment, (least, ample) = (
            np.sqrt(square / steps_per_period),
            np.ceil(square / np.square([_LARGEST_INCREMENT, 0.3])),
        )
        warnings.warn(
            f"at steps_per_period = {steps_per_period} a free segment would diffuse by {increment:.2g} radii "
            f"in a step, so thermal averages may be far off. Take {least:.0f} at the very least, and "
            f"{ample:.0f} for a few percent",
            stacklevel=4,
        )
