"""The `jaxswim` command. It parses arguments and prints results, and nothing else."""

import functools
import inspect
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import jax
from cyclopts import App, CycloptsError, Parameter

from jaxswim.errors import InputError, SimulationError
from jaxswim.formats.vtk import export_vtk
from jaxswim.runs import cache, driver, printing, tables
from jaxswim.runs.convert import convert as convert_filsim
from jaxswim.runs.fit_rft import fit_rft
from jaxswim.runs.folder import load
from jaxswim.runs.gradient import gradient
from jaxswim.runs.progress import progress
from jaxswim.runs.replay import fit_gait, replay
from jaxswim.runs.scenario import Scenario, read_scenario, read_settings
from jaxswim.runs.summary import MEANINGS
from jaxswim.runs.sweep import sweep as run_sweep

app = App(
    name="jaxswim",
    help="Microswimmers among flexible filaments. Try: jaxswim run small --out first",
    help_format="plaintext",
    default_parameter=Parameter(negative=(), json_list=False, json_dict=False),
    suppress_keyboard_interrupt=False,
    result_action="return_value",
)

Source = Annotated[
    str, Parameter(help="A TOML file, or a bundled example: lone, small, suspension, network.")
]
Out = Annotated[Path, Parameter(help="The folder to write to.")]
Set = Annotated[
    tuple[str, ...],
    Parameter(
        name="--set", help="KEY=VALUE, in place of the scenario's. May be repeated.", show_default=False
    ),
]
Json = Annotated[bool, Parameter(help="Print JSON.")]


@app.command(sort_key=1)
def run(scenario: Source, /, *, out: Out, settings: Set = (), json: Json = False) -> None:
    """Seed and simulate. The same command again resumes, or extends if time.periods grew."""
    _run(scenario, out, settings, json, seed_only=False)


@app.command(sort_key=2)
def seed(scenario: Source, /, *, out: Out, settings: Set = (), json: Json = False) -> None:
    """Like run, but stop after the first frame."""
    _run(scenario, out, settings, json, seed_only=True)


def _run(source: str, out: Path, settings: Sequence[str], json: bool, seed_only: bool) -> None:
    scenario = read_scenario(source, settings)
    with progress("Seeding" if seed_only else "Simulating", "steps") as watch:
        summary = driver.run(scenario, out, seed_only=seed_only, watch=watch)
    print(printing.numbers(summary, MEANINGS, json))
    short = " Speed, force and amplitude need two periods." * (
        not seed_only and summary["swim_speed"] is None
    )
    print(f"Saved in {out}.{short}", file=sys.stderr)


@app.command(sort_key=3)
def sweep(
    scenario: Source,
    /,
    *,
    out: Out,
    vary: Annotated[tuple[str, ...], Parameter(show_default=False)] = (),
    runs: int = 1,
    settings: Set = (),
    scheduler: str | None = None,
    processes: int | None = None,
) -> None:
    """Run every combination of some settings, with several seeds each. The same command again resumes.

    Parameters
    ----------
    vary
        KEY=A,B,... May be repeated.
    runs
        Seeds for each combination, from the scenario's own upwards.
    scheduler
        The address of a Dask scheduler, whose workers do the runs.
    processes
        Runs at a time on this machine. By default, one for each GPU or core, as far as memory allows.
    """
    jax.config.update("jax_platforms", "cpu")  # this process only plans, and must leave GPUs to its workers
    base = read_settings(scenario, settings)
    with progress("Sweeping", "runs") as watch:
        keys, rows = run_sweep(base, out, vary, runs, scheduler=scheduler, processes=processes, watch=watch)
    shown = ["runs", "failed", "relative_speed_mean", "relative_speed_std", "speed_fluctuation_mean"]
    print(printing.table(tables.across_seeds(rows, keys), [*keys, *shown]))
    print(f"Saved in {out / tables.RESULTS} and {out / tables.STATISTICS}.", file=sys.stderr)
    if failures := [row["failure"] for row in rows if row["failure"]]:
        raise SimulationError(f"{len(failures)} of {len(rows)} runs failed. The first: {failures[0]}")


def _printing(function: Callable[..., dict[str, Any]]) -> Callable[..., None]:
    """A function that returns numbers, as a command with its arguments and help that prints them.

    Its first argument is positional and the others are options. A scenario is given as for `run`.
    """
    first, *others = inspect.signature(function).parameters.values()
    keyword = functools.partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
    takes_scenario = first.annotation is Scenario
    parameters = [
        first.replace(kind=first.POSITIONAL_ONLY, annotation=Source if takes_scenario else first.annotation),
        *(other.replace(kind=other.KEYWORD_ONLY) for other in others),
        *[keyword("settings", default=(), annotation=Set)] * takes_scenario,
        keyword("json", default=False, annotation=Json),
    ]

    @functools.wraps(function)
    def command(source: Any, /, *, settings: Sequence[str] = (), json: bool = False, **options: Any) -> None:
        numbers = function(read_scenario(source, settings) if takes_scenario else source, **options)
        print(printing.numbers(numbers, as_json=json))

    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


for order, function in enumerate((gradient, fit_rft, replay, fit_gait), 4):
    app.command(_printing(function), sort_key=order)


@app.command(sort_key=8)
def convert(file: Annotated[Path, Parameter(help="FilSim's NAME.par.")], /, *, out: Out) -> None:
    """Turn FilSim's output into a trajectory, and a scenario that starts from its first frame."""
    print(printing.numbers(convert_filsim(file, out)))


@app.command(sort_key=9)
def report(folder: Annotated[Path, Parameter(help="A run's or a sweep's folder.")], /) -> None:
    """Write report.html there: one file that opens offline."""
    from jaxswim.plotting.report import report  # needs the plot extra

    print(report(folder))


@app.command(sort_key=10)
def export(
    folder: Annotated[Path, Parameter(help="A run's folder.")],
    /,
    *,
    out: Out,
    format: Annotated[Literal["vtk"], Parameter(help="The kind of files.")] = "vtk",
) -> None:
    """Write the frames as a time series for ParaView."""
    print(export_vtk(load(folder), out))


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 done, 2 bad input, 1 the simulation could not go on."""
    jax.config.update("jax_enable_x64", True)
    cache.turn_on()
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(arguments, exit_on_error=False, print_error=False)
    except CycloptsError as error:
        return _report(f"Error: {error} See jaxswim --help.", 2)
    except InputError as error:
        return _report(f"Error: {error}", 2)
    except (SimulationError, OSError) as error:
        return _report(f"Error: {error}", 1)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return _report(
            "Error: out of memory. Use a smaller fluid.box, fewer filaments or a larger machine.", 1
        )
    except KeyboardInterrupt as error:
        return _report(f"Stopped{f' and {error}' if error.args else ''}. The same command goes on.", 1)
    finally:
        signal.signal(signal.SIGTERM, before)
    return 0


def _report(message: str, status: int) -> int:
    print(message, file=sys.stderr)
    return status
