"""The numerical settings of a run. Only the room in the neighbour lists is compiled in."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxswim.checks import POSITIVE, Range
from jaxswim.dynamics.control import Control, FixedSteps
from jaxswim.dynamics.model import Model
from jaxswim.errors import InputError
from jaxswim.geometry import sizing
from jaxswim.geometry.segments import Segments
from jaxswim.geometry.sizing import Search
from jaxswim.mechanics.barrier import REACH

# Contacts are listed this far beyond the barrier's reach, so a list outlasts a drift of half as much.
SKIN = 0.3

STEPS_PER_PERIOD, FRAMES_PER_PERIOD = 300, 10
# By precision: the default tolerance, and the least that rounding allows.
TOLERANCE = {"float64": 1e-6, "float32": 1e-4}
LEAST_TOLERANCE = {"float64": 1e-13, "float32": 2e-5}
LOOSEST_TOLERANCE = 0.1
# Turns of u and u + 2π leave a segment the same, so the equations have false roots, in which segments seem to
# creep round while they spin at a turn or two a substep. No root that turns further than a radian is taken.
TURN = Range(1e-4, 1.0)


class Stepper(NamedTuple):
    steps_per_period: Int[Array, ""]  # that are recorded
    tolerance: Float[Array, ""]  # under step control, for the first substep and for derivatives alone
    largest_turn: Float[Array, ""]
    searches: tuple[Search, ...]  # for contacts, then for the mobility if it needs neighbours
    control: Control = FixedSteps()

    @property
    def near(self) -> Search | None:
        return self.searches[1] if len(self.searches) > 1 else None

    def for_replay(self) -> "Stepper":
        """For going over a run again, when rounding may bring a few more pairs into a list that just held."""
        searches = (
            search.with_room(search.per_cell + 1, 1.02 * search.rows + 16) if search.rows else search
            for search in self.searches
        )
        return self._replace(searches=tuple(searches), largest_turn=0 * self.largest_turn + TURN.most)

    def grown(self, demand: Int[Array, "search 2"]) -> "Stepper":
        """With more room in the lists that overflowed."""

        def room(need: int, have: int) -> float:
            return 1.15 * need if need > have else have

        searches = (
            search.with_room(room(per_cell, search.per_cell), room(rows, search.rows))
            for search, (per_cell, rows) in zip(self.searches, np.asarray(demand).tolist())
        )
        return self._replace(searches=tuple(searches))


def chosen_tolerance(tolerance: float | None, precision: str, name: str = "tolerance") -> float:
    if tolerance is None:
        return TOLERANCE[precision]
    tolerance = float(POSITIVE.within(most=LOOSEST_TOLERANCE).one(name, tolerance))
    if tolerance < (least := LEAST_TOLERANCE[precision]):
        advice = "; for less, call jax.config.update('jax_enable_x64', True) first" * (precision == "float32")
        raise InputError(f"{name} must be at least {least:g} in {precision}, not {tolerance:g}{advice}")
    return tolerance


def make_stepper(
    model: Model,
    segments: Segments,
    steps_per_period: int,
    tolerance: float,
    headroom: float = 1.0,
    largest_turn: float = TURN.most,
) -> Stepper:
    """With lists that have room for these segments' neighbours."""
    contacts = Search(REACH + SKIN, width=1, once=True, around=model.around)
    searches = filter(None, [contacts, model.fluid.search])
    sized = (sizing.suited(one, segments, model.lanes, headroom) for one in searches)
    limits = (
        np.array(limit, segments.position.dtype)
        for limit in (tolerance, TURN.one("largest_turn", largest_turn))
    )
    return Stepper(np.array(steps_per_period, np.int32), *limits, tuple(sized))  # pyright: ignore
