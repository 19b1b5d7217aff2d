"""The arguments that commands share."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Annotated, get_args

from cyclopts import ArgumentCollection, CycloptsError, Parameter

from jaxswim.commands import printing
from jaxswim.errors import InputError
from jaxswim.scenarios.scenario import read_scenario
from jaxswim.scenarios.schema import Scenario

Source = Annotated[
    str,
    Parameter(
        help="A TOML file, or a bundled example: lone, small, suspension, network, sperm, bacterium, "
        "carpet, channel."
    ),
]
Out = Annotated[Path, Parameter(help="The folder to write to.")]
Set = Annotated[
    tuple[str, ...],
    Parameter(
        name="--set", help="KEY=VALUE, in place of the scenario's. May be repeated.", show_default=False
    ),
]
Json = Annotated[bool, Parameter(help="Print JSON.")]


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def refuse_fractions(arguments: ArgumentCollection) -> None:
    """The parser would round one that is given for a whole number."""
    for argument in arguments:
        if int in (argument.hint, *get_args(argument.hint)):
            for text in (token.value for token in argument.tokens):
                # Hexadecimal has the letter e too.
                if (
                    "x" not in text.lower()
                    and {".", "e"} & set(text.lower())
                    and Decimal(text) != argument.value
                ):
                    raise CycloptsError(msg=f"{argument.name} must be a whole number, not {text}.")


def check_figure(path: Path) -> None:
    import jaxswim.plotting  # noqa: F401, which says if matplotlib is missing

    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--figure must end in .png, .pdf or .svg, not {path.name}")
    if path.exists() or not path.parent.is_dir():
        raise InputError(f"--figure must be a new file in a folder that exists, and {path} is not")


def printed(function: Callable[..., Mapping[str, object]]) -> Callable[..., None]:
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
    def command(
        source: str | Path, /, *, settings: Sequence[str] = (), json: bool = False, **options: object
    ) -> None:
        numbers = function(read_scenario(source, settings) if takes_scenario else source, **options)
        print(printing.numbers(numbers, as_json=json))

    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command
