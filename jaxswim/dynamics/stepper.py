"""The numerical settings of a run. They are static: changing one compiles again."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxswim.dynamics.state import State
from jaxswim.dynamics.system import System
from jaxswim.errors import InputError
from jaxswim.geometry import neighbours
from jaxswim.geometry.neighbours import Search
from jaxswim.mechanics.barrier import REACH
from jaxswim.mobility.base import Freezable, Mobility

# Contacts are listed this far beyond the barrier's reach, so a list outlasts a drift of half as much.
SKIN = 0.3

# The default tolerance, and the least that rounding allows.
_TOLERANCES = {np.dtype(np.float64): (1e-6, 1e-13), np.dtype(np.float32): (1e-4, 2e-5)}


class Stepper(NamedTuple):
    steps_per_period: int
    tolerance: float
    searches: tuple[Search, ...]  # for contacts, then for the mobility if it needs neighbours

    def mobility(self, system: System, count: int) -> Mobility:
        return system.mobility.specialise(system.box, count, self.tolerance)

    def grown(self, demand: Int[Array, "search 2"]) -> "Stepper":
        """With more room in the lists that overflowed."""

        def room(need: int, have: int) -> float:
            return 1.15 * need if need > have else have

        searches = (
            search.with_room(room(per_cell, search.per_cell), room(rows, search.rows))
            for search, (per_cell, rows) in zip(self.searches, np.asarray(demand).tolist())
        )
        return self._replace(searches=tuple(searches))


def make_stepper(
    system: System, state: State, steps_per_period: int, tolerance: float | None, headroom: float = 1.0
) -> Stepper:
    position = state.motion.position
    default, least = _TOLERANCES[position.dtype]
    tolerance = default if tolerance is None else float(tolerance)
    if not tolerance >= least:
        advice = "; for less, call jax.config.update('jax_enable_x64', True) first" * (least > 1e-9)
        raise InputError(
            f"tolerance must be at least {least:g} in {position.dtype}, not {tolerance:g}{advice}"
        )
    if steps_per_period != int(steps_per_period) or steps_per_period < 1:
        raise InputError(f"steps_per_period must be a positive whole number, not {steps_per_period}")
    stepper = Stepper(int(steps_per_period), tolerance, ())
    present = jnp.asarray(system.present(position.shape[1]))
    mobility = stepper.mobility(system, present.size)
    searches = [Search(REACH + SKIN, width=1, once=True)]
    if isinstance(mobility, Freezable) and mobility.search is not None:
        searches.append(mobility.search)
    sized = (neighbours.sized(search, position, present, system.box, headroom) for search in searches)
    return stepper._replace(searches=tuple(sized))
