"""The sizes of the rollouts that a function holds, which the compiler's options depend on."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

_slots: ContextVar[list[int] | None] = ContextVar("slots", default=None)


@contextlib.contextmanager
def noting() -> Iterator[list[int]]:
    """The slots of each rollout that is traced within."""
    with contextlib.ExitStack() as stack:
        stack.callback(_slots.reset, _slots.set(found := []))
        yield found


def note(*slots: int) -> None:
    if (found := _slots.get()) is not None:
        found += slots
