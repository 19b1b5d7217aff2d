"""The linear moduli of a suspension or a network, from oscillatory shear."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float
from scipy.special import stdtrit

from jaxswim.arrays import namespace, on_host, real
from jaxswim.checks import Range, whole
from jaxswim.errors import InputError, SimulationError
from jaxswim.mobility.ambient import Shear
from jaxswim.module import Module
from jaxswim.simulation.compiler import is_traced
from jaxswim.simulation.limits import Work, count_segments
from jaxswim.simulation.simulate import simulate
from jaxswim.simulation.stacking import Member, as_members
from jaxswim.simulation.stepping import Stepping
from jaxswim.system.system import Start, System

AMPLITUDE, CYCLES, STEPS_PER_CYCLE = 0.01, 3, 60
_FREQUENCIES, _AMPLITUDES = Range(1e-9, 1e9), Range(1e-9, 1000)


class Moduli(Module):
    """G′ and G″ in K_B/L⁴. Intervals are Student's 95% over the members, and NaN for one alone."""

    frequency: Float[Array, " F"]  # in cycles a period, so ω = 2π frequency/T
    storage: Float[Array, " F"]
    loss: Float[Array, " F"]  # with the solvent's
    storage_interval: Float[Array, "F 2"]
    loss_interval: Float[Array, "F 2"]
    solvent: Float[Array, " F"]  # ηω


def moduli(
    members: Member | Sequence[Member],
    frequencies: ArrayLike | Sequence[float],
    *,
    amplitude: ArrayLike = AMPLITUDE,
    cycles: int = CYCLES,
    steps_per_cycle: int = STEPS_PER_CYCLE,
    **stepping: Unpack[Stepping],
) -> Moduli:
    """The storage and loss moduli of a medium, as a rheometer would measure them.

    Each member is sheared to and fro at each frequency, once starting in either direction. The difference of
    the two stresses leaves out whatever the medium does by itself, as a seeded one is never quite at rest.

    Parameters
    ----------
    members
        A (system, start) in a box, with no swimmer and no flow, or a list of them for intervals.
    frequencies
        In cycles a period T.
    amplitude
        Of the strain.
    cycles
        How many to run. The first half of them, rounded down, are left out.
    steps_per_cycle
        At 60, the moduli are those of a frequency that is 0.4% higher.
    stepping
        `tolerance` and the like, as for `simulate`.

    Example
    -------
    >>> rods = js.suspension([], volume_fraction=0.005, box=40, mobility=js.RFT(), key=1)
    >>> found = js.moduli(rods, [0.1, 1])
    >>> print(found.loss > found.solvent)
    [ True  True]
    """
    listed = as_members(members)
    work = work_for(len(listed), frequencies, amplitude, cycles, steps_per_cycle)
    frequency = on_host(real(frequencies)).ravel()
    if not (len(listed) and len(frequency)):
        raise InputError("moduli need at least one (system, start), and one frequency")
    for system, _ in listed:
        _check(system)
    work._replace(segments=max(count_segments(system) for system, _ in listed)).check(
        "cycles, steps_per_cycle, or the number of members or frequencies"
    )
    stepping |= {"periods": int(cycles), "steps_per_period": int(steps_per_cycle), "frames_per_period": 1}
    each = [_of_filaments(system, start, frequency, amplitude, stepping) for system, start in listed]
    xp, units = namespace(*each), on_host(listed[0][0].units)
    solvent = 2 * np.pi * frequency / (units.period * units.stress)
    storage, loss = xp.stack(each).real, xp.stack(each).imag + solvent
    fields = (
        frequency,
        storage.mean(axis=0),
        loss.mean(axis=0),
        _interval(storage),
        _interval(loss),
        solvent,
    )
    return Moduli(*map(real, fields))


def work_for(
    members: int,
    frequencies: ArrayLike | Sequence[float],
    amplitude: ArrayLike,
    cycles: int,
    steps_per_cycle: int,
    name: Callable[[str], str] = str,
) -> Work:
    """The runs that these arguments of `moduli` ask for. One out of range is refused by its `name`."""
    _FREQUENCIES.check(name("frequencies"), frequencies)
    _AMPLITUDES.check(name("amplitude"), amplitude)
    steps = whole(name("cycles"), cycles, 2, 1000) * whole(
        name("steps_per_cycle"), steps_per_cycle, 20, 100_000
    )
    return Work(2 * members * real(frequencies).size, steps)


def _check(system: System) -> None:
    if system.swimmers:
        raise InputError("moduli are those of the medium alone: seed it with [] in place of the swimmer")
    if system.box is None or system.wall:
        raise InputError("moduli need a periodic box with no wall, whose volume the stress is spread over")
    if system.flow is not None:
        raise InputError("moduli come from a shear of their own: leave out the flow")


def _of_filaments(
    system: System,
    start: Start,
    frequency: Float[Array, " F"],
    amplitude: ArrayLike,
    stepping: Mapping[str, Any],
) -> Complex[Array, " F"]:
    def response(frequency: Array, sign: Array) -> Float[Array, "2 step"]:
        # With the cycle as the period, all frequencies share one compiled program.
        scales = system.units.replace(period=on_host(system.units).period / frequency)
        changes: dict[str, object] = {"scales": scales, "flow": Shear(amplitude=sign * amplitude)}
        if (binding := on_host(system.binding)) is not None:
            changes |= {"on_rate": binding.on_rate / frequency, "off_rate": binding.off_rate / frequency}
        run = simulate(system.replace(changes), start, **stepping)
        assert run.stress is not None
        return sign * namespace(run.time).stack([run.stress.total[:, 0, 1], run.shear_strain])

    def on_the_host(frequency: Array, sign: Array) -> Float[Array, "2 step"]:
        try:
            return response(frequency, sign)
        except SimulationError as error:
            raise SimulationError(f"The run at a frequency of {frequency:g} failed. {error}") from None

    cases: Any = (frequency.repeat(2), np.tile([1.0, -1.0], len(frequency)))
    if is_traced((system, start, frequency, amplitude)):
        series: Any = jax.vmap(response)(*cases)
    else:
        series = np.array(list(map(on_the_host, *cases)))
    stress, strain = _harmonic(series[::2] + series[1::2], stepping["steps_per_period"]).T
    return stress / strain


def _harmonic(series: Float[Array, "... step"], steps: int) -> Complex[Array, "..."]:
    """Of the later cycles. A straight line is fitted with it, to take up the modes that relax slowly."""
    first = series.shape[-1] // steps // 2 * steps + 1
    phase = 2 * np.pi * np.arange(first, series.shape[-1]) / steps
    cos, sin, *_ = np.linalg.pinv(np.stack([np.cos(phase), np.sin(phase), phase**0, phase], axis=1))
    return (series[..., first:] * (cos - 1j * sin)).sum(axis=-1)


def _interval(sample: Float[Array, "member F"]) -> Float[Array, "F 2"]:
    if (count := len(sample)) == 1:
        return np.full((sample.shape[1], 2), np.nan)  # pyright: ignore[reportReturnType]
    half = stdtrit(count - 1, 0.975) * sample.std(axis=0, ddof=1) / count**0.5
    return sample.mean(axis=0)[:, None] + half[:, None] * np.array([-1, 1])
