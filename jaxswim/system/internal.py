"""What is recorded of the terms' own states: dynein's, the controllers' and the links'."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxswim.arrays import namespace, on_host
from jaxswim.mechanics.driven import Driven
from jaxswim.mechanics.substep import History
from jaxswim.system import drives
from jaxswim.system.system import System

SPRINGS = "springs"


class Internal(NamedTuple):
    """Fields of a `Trajectory`, at one step or at each."""

    bound_motors: Float[Array, "*step segment 2"] | None = None
    controller_state: Float[Array, "*step n"] | None = None
    bound_share: Float[Array, "*step"] | None = None


class Gauges(eqx.Module):
    axonemes: Driven | None
    controllers: tuple[tuple[str, int], ...] = eqx.field(static=True)  # each state's name and size
    links: Float[Array, ""] | None  # how many can bind

    @classmethod
    def of(cls, system: System) -> "Gauges":
        listed, links = drives.with_dynein(system), None
        states = drives.histories(system, np.dtype(np.float32))
        sizes = [(name, one.change.size) for name, one in states.items() if one and name != drives.DYNEIN]
        if system.springs is not None and system.binding is not None:
            ends = on_host(system.springs.ends)
            links = namespace(ends).asarray((ends[:, 0] >= 0).sum().clip(1), system.springs.stiffness.dtype)
        return cls(drives.driven(listed) if listed else None, tuple(sizes), links)

    def __call__(self, internal: dict[str, History]) -> Internal:
        values = {name: one.value for name, one in internal.items() if one.value is not None}
        states = [values[name].ravel() for name, _ in self.controllers]
        return Internal(
            self.axonemes and values[drives.DYNEIN].T[self.axonemes.present.T],
            namespace(*states).concatenate(states) if states else None,
            None if self.links is None else (values[SPRINGS] > 0).sum() / self.links,
        )

    @property
    def blank(self) -> Internal:
        """With the shapes of one step's."""
        return Internal(
            self.axonemes and np.empty((sum(self.axonemes.segments), 2)),  # pyright: ignore[reportArgumentType]
            np.empty(sum(size for _, size in self.controllers)) if self.controllers else None,  # pyright: ignore
            None if self.links is None else np.empty(()),  # pyright: ignore[reportArgumentType]
        )

    def rest_lengths(self, internal: dict[str, History]) -> Float[Array, " K"] | None:
        return None if self.links is None else internal[SPRINGS].value
