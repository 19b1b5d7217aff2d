"""The verdicts and comparisons as Markdown tables. A function's arguments name the tables that it reads."""

import math
from collections.abc import Callable, Iterable, Sequence

from experiments.figures import resolutions
from experiments.findings import findings, verdict
from experiments.runs import Interval, Runs, interval, paired, unpaired
from experiments.sizes import SOFT, STIFF


def verdicts(suspensions: Runs, networks: Runs, rft: Runs) -> str:
    rows = []
    for finding, claims in findings(suspensions, networks, rft).items():
        rows.append([f"**{finding}**", "", "", f"**{verdict(claims)}**"])
        rows += [[claim.quantity, claim.stated, shown(claim.ours), claim.verdict] for claim in claims]
    return _table(["Finding", "Published", "Ours (95% interval)", "Verdict"], rows)


def helices(suspensions: Runs, flat_helix: Runs, round_helix: Runs) -> str:
    rows = []
    for name, stiffness in (("Soft", SOFT), ("Stiff", STIFF)):
        for fraction in flat_helix.settings("volume_fraction"):
            planar, flat, round_ = (
                runs.where(stiffness=stiffness, volume_fraction=fraction)
                for runs in (suspensions, flat_helix, round_helix)
            )
            speeds = [runs.mean("relative_speed") for runs in (flat, planar)]
            found = [*map(interval, speeds[::-1]), paired(*speeds), interval(round_.mean("swim_speed"))]
            rows.append([f"{name}, {fraction:.1%}", *map(shown, found)])
    return _table(["Suspension", "Planar", "Flat helix", "Their difference", "Round helix, in L/T"], rows)


def checks(suspensions: Runs, shorter_step: Runs, wider_box: Runs, full_size: Runs) -> str:
    base, finer, wider, _ = resolutions(suspensions, shorter_step, wider_box, full_size).values()
    rows = []
    for name, measure in _MEASURES.items():
        before = base.mean(measure)
        found = [interval(before), paired(finer.mean(measure), before), unpaired(wider.mean(measure), before)]
        full = [full_size.where(stiffness=stiffness).mean(measure) for stiffness in (SOFT, STIFF)]
        rows.append([name, *map(shown, [*found, *map(interval, full)])])
    columns = ["As run", "Change with the shorter step", "With the wider box", "Full size, soft", "And stiff"]
    return _table(["Measure", *columns], rows)


def dense_check(suspensions: Runs, wider_dense: Runs) -> str:
    base = suspensions.where(**{key: wider_dense.settings(key) for key in ("volume_fraction", "stiffness")})
    rows = []
    for name, measure in _MEASURES.items():
        before, after = base.mean(measure), wider_dense.mean(measure)
        rows.append([name, *map(shown, [interval(before), interval(after), unpaired(after, before)])])
    return _table(["Measure", "As run", "In the published box", "The change"], rows)


_MEASURES = {
    "Speed": "relative_speed",
    "σ": "speed_fluctuation",
    "Force": "swim_force",
    "Amplitude": "amplitude",
}

REPORTS: dict[str, Callable[..., str]] = {
    report.__name__: report for report in (verdicts, helices, checks, dense_check)
}


def shown(estimate: Interval) -> str:
    """To the place of the second digit of the interval's narrower side."""
    mean, low, high = estimate
    if math.isnan(low):
        return f"{mean:z.3f}".replace("-", "−").replace("nan", "–")
    half = min(mean - low, high - mean) if math.isfinite(mean) else low
    places = 1 - math.floor(math.log10(half)) if 0 < half < math.inf else 3
    mean, low, high = (f"{round(x, places):z,.{max(places, 0)}f}" for x in estimate)
    return f"{mean} ({low} to {high})".replace("-", "−").replace("inf", "∞")


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in (columns, *rows)]
    return "\n".join([lines[0], "|---" * len(columns) + "|", *lines[1:]]) + "\n"
