"""The type of the keywords that other functions pass on to `simulate`."""

from typing import TypedDict


class Stepping(TypedDict, total=False):
    periods: float
    steps_per_period: int | None
    tolerance: float | None
    frames_per_period: int
    headroom: float
    progress: bool
    largest_turn: float
    error: float | None
