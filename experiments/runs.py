"""A table of runs, and 95% intervals from it.

Cases share their seeds, so their runs are not independent. Each statistic is therefore worked out once for
each seed, and its interval is Student's over the seeds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from experiments.tables import POINTS_PER_PERIOD, Row

BySeed = Float[np.ndarray, " seed"]


class Interval(NamedTuple):
    mean: float
    low: float
    high: float


@dataclass(frozen=True)
class Runs:
    rows: list[Row]

    def settings(self, key: str) -> list[float]:
        """The values that a key of the environment takes."""
        return sorted({row[f"environment.{key}"] for row in self.rows})

    def where(self, **wanted: str | float | list[float]) -> "Runs":
        """The runs with these values, or any of these values, of the environment's keys or other columns."""

        def value(row: Row, key: str) -> str | float:
            return row[f"environment.{key}"] if f"environment.{key}" in row else row[key]

        return self._kept(lambda row: all(value(row, key) in np.ravel(each) for key, each in wanted.items()))

    def until(self, periods: float) -> "Runs":
        """With the speed, σ and the force that runs of this length would have had, from their series."""

        def shortened(row: Row) -> Row:
            series = {
                name: row[name][: round((periods - 1) * POINTS_PER_PERIOD) + 1]
                for name in ("speeds", "forces")
            }
            speeds, forces = map(settled, series.values())
            measures = {
                "relative_speed": speeds.mean(),
                "speed_fluctuation": speeds.std(),
                "swim_force": forces.mean(),
            }
            return row | series | measures

        return Runs(list(map(shortened, self.rows)))

    def by_fraction(self) -> list["Runs"]:
        """From the most dilute to the densest."""
        key = "nodes" if any("environment.nodes" in row for row in self.rows) else "volume_fraction"
        return [self.where(**{key: value}) for value in self.settings(key)]

    def between(self, low: float, high: float) -> "Runs":
        return Runs([row for case in self.by_fraction() if low < case.fraction < high for row in case.rows])

    @property
    def fraction(self) -> float:
        return float(np.nanmean([row["volume_fraction"] for row in self.rows]))

    def mean(self, measure: str) -> BySeed:
        """Over the cases. A run that failed is a NaN, so it leaves a gap rather than a biased mean."""
        return np.array([np.mean([row[measure] for row in runs.rows]) for runs in self._by_seed()])

    def lone_speed(self) -> float:
        """What the speeds are relative to, in L/T."""
        return float(
            np.nanmean([float(row["swim_speed"]) / float(row["relative_speed"]) for row in self.rows])
        )

    def slope(self, measure: str) -> BySeed:
        """The change for each 10% of volume fraction, by least squares."""
        x = np.array([case.fraction for case in self.by_fraction()]) / 0.1
        weights = (x - x.mean()) / (len(x) * x.var()) if len(x) > 1 else x * math.nan
        means = [[case.mean(measure).item() for case in runs.by_fraction()] for runs in self._by_seed()]
        return np.array(means) @ weights

    def _by_seed(self) -> list["Runs"]:
        # A table that is being filled may have seeds that only some cases have reached.
        seeds = [row["seed"] for row in self.rows]
        whole = [seed for seed in sorted(set(seeds)) if seeds.count(seed) == seeds.count(min(seeds))]
        return [self._kept(lambda row, seed=seed: row["seed"] == seed) for seed in whole]

    def _kept(self, keep: Callable[[Row], bool]) -> "Runs":
        return Runs([row for row in self.rows if keep(row)])


def settled(series: Float[np.ndarray, " point"]) -> Float[np.ndarray, " fewer"]:
    """From two periods on, as the measures are. A run that failed has only a NaN."""
    return series[POINTS_PER_PERIOD:] if len(series) > 1 else series


def interval(sample: BySeed, seeds: int | None = None) -> Interval:
    """With `seeds`, as it would be from so many with this mean and scatter."""
    seeds = seeds or len(sample)
    mean = float(sample.mean()) if len(sample) else math.nan
    if len(sample) < 2:
        return Interval(mean, math.nan, math.nan)
    half = float(stats.t.ppf(0.975, seeds - 1) * sample.std(ddof=1) / math.sqrt(seeds))
    return Interval(mean, mean - half, mean + half)


def paired(first: BySeed, second: BySeed) -> Interval:
    """Of the first less the second, over the seeds that both have."""
    count = min(len(first), len(second))
    return interval(first[:count] - second[:count])


def unpaired(first: BySeed, second: BySeed) -> Interval:
    """Likewise for runs that have nothing in common, by Welch's method."""
    if min(len(first), len(second)) < 2:
        return Interval(float(first.mean() - second.mean()), math.nan, math.nan)
    low, high = stats.ttest_ind(first, second, equal_var=False).confidence_interval()  # pyright: ignore
    return Interval((low + high) / 2, low, high)


def correlation_time(rates: BySeed, seeds: int | None = None) -> Interval:
    """τ_c in periods. It is the rates of turning that are averaged, as in a fit to the mean correlation."""
    mean, low, high = (math.inf if rate <= 0 else 1 / rate for rate in interval(rates, seeds))
    return Interval(mean, high, low)
