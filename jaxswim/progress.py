"""What is going on, and the time left, on standard error.

rich draws the bar and estimates the time left. It redraws only in a terminal or a widget, and compiling
blocks the caller, so the lines for a log or a notebook come from one thread that lasts as long as the work.
"""

import contextlib
import contextvars
import datetime
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator

Watch = Callable[[int, int], None]  # is told how much is done, and how much there is in all

# How long work may go on in silence, and the time between lines that say the same.
PATIENCE, _SECONDS = 1.5, 15
_GLANCE = 0.25
# A bar says as much already.
_UNDER_A_BAR = ("Stepping", "Running")


class Activity:
    """Something under way. Its label and its detail may change."""

    def __init__(self, label: str):
        self.label, self.detail, self.compiling = label, "", 0


_under_way: contextvars.ContextVar[list[Activity] | None] = contextvars.ContextVar("under way", default=None)
_has_bar = contextvars.ContextVar("has a bar", default=False)


@contextlib.contextmanager
def activity(label: str) -> Iterator[Activity]:
    """Say what this is if it takes long. Of nested activities, the innermost with a label is named."""
    this, stack = Activity(label), _under_way.get()
    with contextlib.ExitStack() as after:
        if stack is None:
            after.callback(_under_way.reset, _under_way.set(stack := []))
            if not _is_quiet():
                over = threading.Event()
                # The copied context lets a notebook put the lines under the right cell.
                speak = contextvars.copy_context().run
                threading.Thread(target=speak, args=(_narrate, stack, over), daemon=True).start()
                after.callback(over.set)
        stack.append(this)
        after.callback(stack.pop)
        yield this


@contextlib.contextmanager
def unwatched() -> Iterator[None]:
    """Say nothing of the activities within, as another process reports on them."""
    token = _under_way.set([])
    try:
        yield
    finally:
        _under_way.reset(token)


def is_under_way() -> bool:
    return _under_way.get() is not None


def note_compiling(change: int) -> None:
    """Count the stages of compilation that are under way."""
    if stack := _under_way.get():
        stack[0].compiling += change


def _is_quiet() -> bool:
    return os.getenv("JAXSWIM_QUIET", "").strip().lower() not in ("", "0", "off", "false", "no")


def _narrate(stack: list[Activity], over: threading.Event) -> None:
    said, seen, when, wait = "", "", -math.inf, PATIENCE
    while not over.wait(wait):
        named, wait = [one for one in stack[:] if one.label], _GLANCE
        if not named:
            continue
        now = Activity("Compiling") if any(one.compiling > 0 for one in stack[:1]) else named[-1]
        # Between the stages of a compilation there are moments that seem to be something else.
        steady, seen = now.label == seen or now.label == "Compiling" or not said, now.label
        due = now.label != said or (now.detail and time.monotonic() - when >= _SECONDS)
        if steady and due and not (_has_bar.get() and now.label in _UNDER_A_BAR):
            sys.stderr.write(f"{now.label}: {now.detail}\n" if now.detail else f"{now.label}...\n")
            sys.stderr.flush()
            said, when = now.label, time.monotonic()


class Count:
    """How much is done, in words, with the time left once that is known."""

    def __init__(self, unit: str):
        from rich.progress import Progress

        self.unit, self.clock = unit, Progress(disable=True, speed_estimate_period=math.inf)

    def __call__(self, done: int, total: int) -> str:
        # rich times from the first advance, so compiling is left out.
        if not self.clock.tasks:
            self.clock.add_task("", completed=done)
        (task,) = self.clock.tasks
        self.clock.update(task.id, completed=done, total=total)
        left = task.time_remaining
        return f"{done:,} of {total:,} {self.unit}" + (
            f", {datetime.timedelta(seconds=left)} left" if left else ""
        )


@contextlib.contextmanager
def progress(label: str, unit: str) -> Iterator[Watch]:
    """A bar in a terminal, and elsewhere a line now and then."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    # In a notebook a bar would need widgets, so it gets the lines.
    console = Console(stderr=True, force_jupyter=False, markup=False, highlight=False, soft_wrap=True)
    live = console.is_terminal
    columns = (TextColumn(label, markup=False), BarColumn(), TextColumn("{task.description}", markup=False))
    bar = Progress(*columns, console=console, disable=not live, redirect_stdout=False, refresh_per_second=4)
    task, count = bar.add_task("preparing", total=None), Count(unit)
    printed, estimated = -math.inf, False

    def watch(done: int, total: int) -> None:
        nonlocal printed, estimated
        now, text = time.monotonic(), count(done, total)
        bar.update(task, completed=done, total=total, description=text)
        has_estimate = text.endswith(" left")
        if not live and (now - printed >= _SECONDS or (has_estimate and not estimated) or done == total):
            console.print(f"{label}: {text}")
            printed, estimated = now, has_estimate

    with bar if live else contextlib.nullcontext(), contextlib.ExitStack() as after:
        after.callback(_has_bar.reset, _has_bar.set(True))
        yield watch
