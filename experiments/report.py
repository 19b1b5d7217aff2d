"""The verdicts and comparisons as Markdown tables. A function's arguments name the tables that it reads."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from experiments.cases import MEDIA, densest_stiff, in_medium
from experiments.findings import findings, verdict
from experiments.runs import Interval, Runs, interval, paired, settled, unpaired
from experiments.sizes import SOFT, STIFF
from experiments.sweeps import CHECKED_PERIODS, MODELS, SWIMMERS


def verdicts(suspensions: Runs, networks: Runs, rft: Runs, full_suspension: Runs | None = None) -> str:
    rows = []
    for finding, claims in findings(suspensions, networks, rft, full_suspension).items():
        rows.append([f"**{finding}**", "", "", f"**{verdict(claims)}**"])
        rows += [[claim.quantity, claim.stated, shown(claim.ours), claim.verdict] for claim in claims]
    return _table(["Finding", "Published", "Ours (95% interval)", "Verdict"], rows)


def undecided(suspensions: Runs, networks: Runs, rft: Runs, full_suspension: Runs | None = None) -> str:
    rows, most = [], 1000
    for finding, claims in enumerate(findings(suspensions, networks, rft, full_suspension).values(), 1):
        for claim in (claim for claim in claims if claim.verdict == "undecided"):
            seeds = "–" if math.isnan(claim.ours.low) else claim.seeds_to_decide(most) or f"over {most:,}"
            rows.append([str(finding), claim.quantity, shown(claim.ours), str(len(claim.sample)), str(seeds)])
    return _table(["Finding", "Row", "Ours", "Seeds", "Seeds to decide it"], rows)


def helices(suspensions: Runs, flat_helix: Runs, round_helix: Runs) -> str:
    alone = [
        shown(Interval(runs.lone_speed(), math.nan, math.nan))
        for runs in (suspensions, flat_helix, round_helix)
    ]
    rows = [["None: the speed alone, in L/T", *alone[:2], "", alone[2]]]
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


def checks(settings: Runs) -> str:
    ways = {"error": "`time.error` = 0.01", "fixed": "the study's settings"}
    published = settings.where(stepping="published")
    before = [published.mean(measure) for measure in _MEASURES.values()]

    def products(runs: Runs) -> str:
        return f"{np.mean(runs.mean('products_per_step') * runs.mean('steps')) / CHECKED_PERIODS:,.0f}"

    rows = [["As published", *(shown(interval(sample)) for sample in before), products(published), ""]]
    for way, name in ways.items():
        runs = settings.where(stepping=way)
        changes = [paired(runs.mean(measure), sample) for measure, sample in zip(_MEASURES.values(), before)]
        # As the plan has it: no change shows, or it is lost in the scatter between seeds.
        passed = all(
            low <= 0 <= high or max(-low, high) < sample.std(ddof=1) / 5
            for (_, low, high), sample in zip(changes, before)
        )
        rows.append(
            [f"Change with {name}", *map(shown, changes), products(runs), "passes" if passed else "fails"]
        )
    return _table(["Stepping", *_MEASURES, "Products a period", "Check"], rows)


def dense_check(
    suspensions: Runs, dragged: Runs, full_suspension: Runs, networks: Runs, full_network: Runs
) -> str:
    rows = []
    for medium, cases in densest_stiff(suspensions, dragged, full_suspension, networks, full_network).items():
        for name, runs in cases.items():
            speeds = [settled(row["speeds"]) for row in runs.rows]
            about_all = np.sqrt([np.mean((each - np.mean(speeds)) ** 2) for each in speeds])
            found = [
                *(interval(runs.mean(measure)) for measure in list(_MEASURES.values())[:3]),
                interval(about_all),
            ]
            backwards = f"{sum(each.min() < 0 for each in speeds)} of {len(speeds)}"
            rows.append([f"{medium}: {name}", *map(shown, found), f"{np.max(speeds):.2f}", backwards])
    columns = ["Speed", "σ", "Force", "σ about the mean of all runs", "Top speed", "Runs that go backwards"]
    return _table(["Case", *columns], rows)


def dense_changes(
    suspensions: Runs, dragged: Runs, full_suspension: Runs, networks: Runs, full_network: Runs
) -> str:
    cases = densest_stiff(suspensions, dragged, full_suspension, networks, full_network)
    at_rest, small, short, long = cases["Suspension"].values()
    mesh = cases["Network"]["small box"]
    changes = {
        "Suspension: seeding under drag": (paired, small, at_rest),
        "Suspension: the published box": (unpaired, short, small),
        "Suspension: the longer run": (paired, long, short),
        "From the suspension to the network, in the small box": (unpaired, mesh, at_rest),
        "The same in the published box, over 8 periods": (unpaired, full_network, short),
        "Network: that seeding and that box": (unpaired, full_network, mesh),
    }
    measures = dict(list(_MEASURES.items())[:3])
    rows = [
        [name, *(shown(change(after.mean(measure), before.mean(measure))) for measure in measures.values())]
        for name, (change, after, before) in changes.items()
    ]
    return _table(["Change", *measures], rows)


def two_swimmers(swimmers: Runs) -> str:
    rows = []
    for (who, name), (medium, case) in itertools.product(SWIMMERS.items(), MEDIA.items()):
        speeds = [
            in_medium(swimmers.where(swimmer=who, model=model), *case).mean("relative_speed")
            for model in MODELS
        ]
        rows.append([name.capitalize(), medium, *map(shown, [*map(interval, speeds), paired(*speeds)])])
    return _table(["Swimmer", "Medium", "Speed with FCM", "With RFT", "Their difference"], rows)


def bacterium(swimmers: Runs, lone_bacterium: Runs) -> str:
    rows = []
    for (name, (kind, rank)), model in itertools.product(MEDIA.items(), MODELS):
        (lone,) = lone_bacterium.where(model=model).rows
        own, other = (in_medium(swimmers.where(swimmer=who, model=model), kind, rank) for who in SWIMMERS)
        speed, spin = own.mean("relative_speed"), own.mean("flagellum_spin") / lone["flagellum_spin"]
        head = own.mean("head_spin") / lone["head_spin"]
        found = [unpaired(speed, other.mean("relative_speed")), *map(interval, (spin, head, speed / spin))]
        rows.append([name, model.upper(), *map(shown, found)])
    columns = ["Speed, less the undulating swimmer's", "Flagellum's spin", "Head's spin", "Advance in a turn"]
    return _table(["Medium", "Fluid", *columns], rows)


def media(moduli: Runs) -> str:
    columns = list(itertools.product(sorted({row["frequency"] for row in moduli.rows}), _MODULI))
    rows = []
    for name, case in MEDIA.items():
        cases = ((in_medium(moduli, *case).where(frequency=frequency), part) for frequency, part in columns)
        rows.append(
            [name, *(shown(interval(runs.mean(part) / runs.mean("solvent"))) for runs, part in cases)]
        )
    return _table(["Medium", *(f"{_MODULI[part]}/ηω at {each:g}/T" for each, part in columns)], rows)


_MODULI = {"storage": "G′", "loss": "G″"}
_MEASURES = {
    "Speed": "relative_speed",
    "σ": "speed_fluctuation",
    "Force": "swim_force",
    "Amplitude": "amplitude",
}

REPORTS: dict[str, Callable[..., str]] = {
    report.__name__: report
    for report in (
        *(verdicts, undecided, checks, dense_check, dense_changes),
        *(two_swimmers, bacterium, media, helices),
    )
}


def shown(estimate: Interval) -> str:
    """To the place of the second digit of the interval's narrower side, and to four digits at most."""
    mean, low, high = estimate
    if math.isnan(low):
        return f"{mean:z.3f}".replace("-", "−").replace("nan", "–")
    half = min(mean - low, high - mean) if math.isfinite(mean) else low
    places = 1 - math.floor(math.log10(half)) if 0 < half < math.inf else 3
    if 0 < (largest := max(abs(low), abs(high))) < math.inf:
        places = min(places, 3 - math.floor(math.log10(largest)))
    mean, low, high = (f"{round(x, places):z,.{max(places, 0)}f}" for x in estimate)
    return f"{mean} ({low} to {high})".replace("-", "−").replace("inf", "∞")


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |" for row in (columns, *rows)]
    return "\n".join([lines[0], "|---" * len(columns) + "|", *lines[1:]]) + "\n"
