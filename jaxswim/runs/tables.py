"""A sweep's two tables: a row for each run, and the paper's statistics across the seeds of each case."""

import csv
import io
import itertools
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxswim.formats import disk
from jaxswim.runs.summary import FLUX, LINKS, MEANINGS, MEASURES, PERIOD, SPINS, STRESS, Summary
from jaxswim.scenarios.laboratory import UNITS

RESULTS = "results.csv"
STATISTICS = "statistics.csv"

Row = dict[str, Any]

_AVERAGED = (*MEASURES, "volume_fraction", PERIOD, LINKS, STRESS, FLUX, *UNITS)


def row(varied: Row, seed: int, result: Summary | str) -> Row:
    """From a run's summary, or the reason that it has none."""
    summary, failure = ({}, result) if isinstance(result, str) else (result, None)
    return {**varied, "seed": seed, **{name: summary.get(name) for name in MEANINGS}, "failure": failure}


def across_seeds(rows: Sequence[Row], keys: Sequence[str]) -> list[Row]:
    """For each case, the mean of each measure over its finished runs, and their sample standard deviation."""
    cases = []
    for values, group in itertools.groupby(rows, lambda row: [row[key] for key in keys]):
        group = list(group)
        failed = sum(row["failure"] is not None for row in group)
        case = {**dict(zip(keys, values)), "runs": len(group) - failed, "failed": failed}
        for name in _AVERAGED:
            sample = [row[name] for row in group if row[name] is not None]
            case[f"{name}_mean"] = statistics.fmean(sample) if sample else None
            case[f"{name}_std"] = statistics.stdev(sample) if len(sample) > 1 else None
        cases.append(case)
    return cases


def write(out: Path, rows: Sequence[Row], keys: Sequence[str]) -> None:
    optional = (
        *SPINS,
        PERIOD,
        FLUX,
        LINKS,
        STRESS,
        *UNITS,
        *("steps_taken", "products") * any(row["steps"] for row in rows),
    )
    absent = {name for name in optional if all(row[name] is None for row in rows)}
    moments = [f"{name}_{moment}" for name in _AVERAGED if name not in absent for moment in ("mean", "std")]
    names = [name for name in MEANINGS if name not in absent]
    _write(out / RESULTS, [*keys, "seed", *names, "failure"], rows)
    _write(out / STATISTICS, [*keys, "runs", "failed", *moments], across_seeds(rows, keys))


def _write(path: Path, columns: Sequence[str], rows: Sequence[Row]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [columns, *([_cell(row[column]) for column in columns] for row in rows)]
    )
    disk.write_text(path, text.getvalue())


def _cell(value: object) -> object:
    # A spreadsheet would run text that looks like a formula.
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value
