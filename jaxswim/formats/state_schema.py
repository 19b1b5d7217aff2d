"""What a run's checkpoint holds. The names are the format's, and don't change with the solver's."""

import dataclasses
import warnings
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from jaxswim.arrays import on_host, real
from jaxswim.dynamics.knots import Knots
from jaxswim.dynamics.state import DIFFERENCES, Motion, Past, State
from jaxswim.errors import InputError
from jaxswim.mechanics.substep import TICKS, History
from jaxswim.system.records import BATH, SHEAR
from jaxswim.system.states import at_rest
from jaxswim.system.system import System

Arrays = dict[str, np.ndarray]

# These only guide the solver. All else is physical, and is never made up.
GUIDES = ("motion.load", "span", "streak", "differences", "listed_at")
# Parts of a step are stored in this unit, however finely the solver counts them.
_TICK = TICKS / 1024
_PAST = ("increment", "usual", "error", "wanted")


def stored(state: State) -> Arrays:
    motion = state.motion
    named = {
        "motion.position": motion.position,
        "motion.quaternion": motion.quaternion,
        "motion.increment": motion.increment,
        "motion.load": motion.load,
        "step": state.step,
        "tick": np.asarray(state.tick) / _TICK,
        "last_span": np.asarray(state.spans)[0] / _TICK,
        "earlier_spans": np.asarray(state.spans)[1:] / _TICK,
        "span": np.asarray(state.span) / _TICK,
        "streak": state.streak,
        "differences": state.differences,
        "listed_at": state.listed_at,
    }
    for term, history in motion.internal.items():
        if term == SHEAR:
            named["motion.shear"] = np.stack([np.asarray(history.value), np.asarray(history.change)])
        else:
            named |= dict(zip(_names(term), (history.value, history.change)))
    if (past := state.past) is not None:
        named |= {"past.records": past.knots.records, "past.frames": past.knots.frames}
        named |= {f"past.{name}": getattr(past, name) for name in _PAST}
        named |= {f"past.changes.{term}": history.change for term, history in past.changes.items()}
    return {name: np.asarray(array) for name, array in named.items() if array is not None}


def restored(saved: Mapping[str, np.ndarray], system: System) -> State:
    """The state of this system. One that lacks any of what is physical is refused."""
    _require([name for name in ("motion.position", "motion.quaternion") if name not in saved])
    pose = on_host((real(saved["motion.position"]), real(saved["motion.quaternion"])))
    if pose[0].shape[1:] != system.slots(pose[0].shape[1] - system.places.extra_rows)[0].shape:
        _require(["motion.position"])
    resting = at_rest(system, *pose)
    if "listed_at" in saved:
        resting = dataclasses.replace(resting, listed_at=resting.motion.position)
    if "last_span" in saved:  # where it is the only one, the differences are of equal substeps
        saved = {"earlier_spans": np.full(DIFFERENCES - 1, saved["last_span"]), **saved}
    wanted = stored(resting)
    lacking = [name for name, like in wanted.items() if name not in saved or saved[name].shape != like.shape]
    _require([name for name in lacking if name not in GUIDES])
    if lacking:
        warnings.warn(
            "the checkpoint is from another version of the solver: the run goes on from the same state, "
            "and agrees with an unbroken one to the tolerance rather than bit for bit",
            stacklevel=2,
        )
    named = {
        name: saved[name] if name not in GUIDES or not lacking else like for name, like in wanted.items()
    }

    def field(name: str) -> jnp.ndarray:
        return jnp.asarray(named[name], resting.motion.position.dtype)

    def count(name: str, unit: float = 1) -> jnp.ndarray:
        return jnp.asarray(named[name] * unit, np.int32)

    def history(term: str, like: History) -> History:
        if term == SHEAR:
            strain, change = map(jnp.asarray, np.asarray(field("motion.shear")))
            return History(strain, change)
        value, change = _names(term)
        return History(field(value) if value in named else None, field(change), like.on_slots)

    return State(
        motion=Motion(
            position=field("motion.position"),
            quaternion=field("motion.quaternion"),
            increment=field("motion.increment"),
            load=field("motion.load"),
            internal={term: history(term, like) for term, like in resting.motion.internal.items()},
        ),
        step=count("step"),
        tick=count("tick", _TICK),
        spans=jnp.asarray(np.append(named["last_span"], named["earlier_spans"]) * _TICK, np.int32),
        span=count("span", _TICK),
        streak=count("streak"),
        differences=field("differences"),
        past=_past(saved, resting) if "recorded" in saved else None,
        listed_at=field("listed_at") if "listed_at" in named else None,
    )


def _past(saved: Mapping[str, np.ndarray], resting: State) -> Past:
    changes = {f"changes.{term}": (term, like) for term, like in resting.motion.internal.items()}
    names = ("records", "frames", *_PAST, *changes)
    _require([f"past.{name}" for name in names if f"past.{name}" not in saved])
    named = {name: jnp.asarray(saved[f"past.{name}"]) for name in names}
    return Past(
        Knots(named["records"], named["frames"]),
        changes={term: History(None, named[name], like.on_slots) for name, (term, like) in changes.items()},
        **{name: named[name] for name in _PAST},
    )


def _names(term: str) -> tuple[str, str]:
    """Of a term's own state, and of its last change."""
    return f"internal.{term}.value", "motion.kick" if term == BATH else f"internal.{term}.change"


def _require(lacking: list[str]) -> None:
    if lacking:
        raise InputError(
            f"the checkpoint lacks {' and '.join(lacking)} for this scenario, so the run can't go on. "
            "Nothing was changed: go on with the jaxswim that wrote it, or choose another --out"
        )
