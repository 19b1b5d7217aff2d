"""Reading a scenario: its settings are checked, and its defaults filled in."""

import difflib
import reprlib
import tomllib
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, get_args

import pydantic

from jaxswim.errors import InputError
from jaxswim.formats.text import read_text
from jaxswim.scenarios import keys, rules
from jaxswim.scenarios.laboratory import applied
from jaxswim.scenarios.schema import FORMAT, Scenario, Settings, flatten

EXAMPLES = Path(__file__).parents[1] / "examples"
FILES = ("start.positions", "start.springs", "swimmer.gait_file")
SHEAR = ("fluid.shear_rate", "fluid.shear_amplitude", "fluid.shear_frequency")
THICKNESS = ("swimmer.thickness", "environment.thickness")
DIFFERENTIABLE = (
    "swimmer.sperm_number",
    "swimmer.twist_stiffness",
    "swimmer.curvature",
    "swimmer.waves",
    "swimmer.phase",
    "swimmer.swing",
    "swimmer.chirality",
    "swimmer.helix_radius",
    "swimmer.helix_pitch",
    "swimmer.hook",
    *(f"dynein.{name}" for name in keys.DyneinKeys.model_fields),
    "environment.stiffness",
    "environment.twist_stiffness",
    "environment.spring_stiffness",
    "barrier.strength",
    "fluid.parallel",
    "fluid.perpendicular",
    *THICKNESS,
    *SHEAR,
)
# Lists of values. Those that are given can be differentiated too.
PROFILES = ("swimmer.taper", "environment.taper", "environment.preferred_strain")
PROFILES += ("swimmer.flagella", "swimmer.phases", "swimmer.head_axes", "swimmer.motor_curve")
# And so can these, where they are given: without them there is no head, no such motor, or no noise.
OPTIONAL = (
    "fluid.centre_speed",
    "swimmer.head_radius",
    "swimmer.motor_speed",
    "swimmer.motor_torque",
    "fluid.temperature",
)

_LIMIT = 1 << 20


def read_scenario(source: str | Path, settings: Iterable[str] = ()) -> Scenario:
    """A TOML file or a bundled example, changed by settings of the form "KEY=VALUE"."""
    return checked(read_settings(source, settings))


def read_settings(source: str | Path, settings: Iterable[str] = ()) -> Settings:
    path = _find(source)
    text = read_text(path, _LIMIT)
    given = parse(text, path)
    # A file that lost its end, or everything, can still be valid TOML.
    if not text.strip():
        warnings.warn(f"{path} has no settings in it", stacklevel=2)
    elif text[-1].isdigit() and "#" not in (last := text.rpartition("\n")[2]):
        warnings.warn(f"{path} stops at '{last[-60:]}' without ending the line: is it cut off?", stacklevel=2)
    for setting in settings:
        key, text = split_setting(setting, "--set")
        given[key] = parse_value(key, text)
    return given


def parse(text: str, path: Path) -> Settings:
    """The settings in the text of a TOML file. The files that they name are beside `path`."""
    try:
        given = flatten(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_toml_hint(text, error)}") from None
    for key in FILES:
        if isinstance(given.get(key), str):
            given[key] = (path.parent / given[key]).absolute()
    return given


def split_setting(setting: str, flag: str) -> tuple[str, str]:
    key, equals, text = setting.partition("=")
    if not equals:
        raise InputError(f"{flag} takes KEY=VALUE, as time.periods=3, not {setting!r}")
    return key.strip(), text.strip()


def parse_value(key: str, text: str) -> object:
    """A value as typed on the command line: TOML, but words need no quotes, and nothing is the default."""
    if not text:
        return None
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        value = text
    if key in ("title", *FILES) and not isinstance(value, str):
        value = text
    return Path(value).absolute() if key in FILES else value


def checked(given: Settings) -> Scenario:
    """The scenario with these settings, or an error that names each one that is wrong."""
    if isinstance(given.get("format"), int) and given["format"] > FORMAT:
        raise InputError(f"this scenario has format {given['format']}: upgrade jaxswim to read it")
    defaults = Scenario().flat()
    if unknown := [_unknown(key, defaults) for key in given if key not in defaults]:
        raise InputError("\n".join(unknown))
    given = {key: value for key, value in given.items() if value is not None}
    if "laboratory.radius" in given:
        given = {"format": FORMAT} | given
    scenario = validated(given)
    filled = scenario.flat() | rules.defaults(scenario, given)
    scenario = validated({key: value for key, value in filled.items() if value is not None})
    scenario = applied(scenario, given, validated)
    scenario = scenario.replace(rules.stepping(scenario, given))
    rules.check(scenario)
    values = scenario.flat()
    defaults["swimmer.waves"] = rules.usual_waves(scenario.swimmer.gait, scenario.convention)
    for key, reason in rules.unused(scenario).items():
        if values[key] != defaults[key]:
            warnings.warn(f"{key} has no effect, as {reason}", stacklevel=2)
    return scenario


def validated(given: Settings) -> Scenario:
    """Check each value on its own, which is enough for settings that were filled in before."""
    nested = {}
    for key, value in given.items():
        section, _, name = key.partition(".")
        nested[section] = nested.get(section, {}) | {name: value} if name else value
    try:
        return Scenario.model_validate(nested)
    except pydantic.ValidationError as error:
        mistakes = dict.fromkeys(_mistake(entry["loc"], nested) for entry in error.errors())
        raise InputError("\n".join(mistakes)) from None


def _mistake(location: tuple[int | str, ...], nested: Mapping[str, object]) -> str:
    """Follow pydantic's path to a wrong value as far as it names keys."""
    value: Any = nested
    model, key, allowed = Scenario, "", ""
    for part in location:
        if model is None:
            break
        if isinstance(part, int):
            key, value = f"{key}[{part}]", value[part]
            continue
        if part not in model.model_fields:
            return _unknown(f"{key}.{part}", [f"{key}.{name}" for name in model.model_fields])
        field = model.model_fields[part]
        key, value, inner = f"{key}.{part}".lstrip("."), value[part], get_args(field.annotation)
        allowed = field.description or "one of " + ", ".join(f'"{choice}"' for choice in inner)
        kinds = (kind for kind in (field.annotation, *inner) if isinstance(kind, type(keys.Section)))
        model = next(kinds, None)
    return f"{key} must be {allowed}, not {reprlib.repr(value)}"


def _unknown(key: str, known: Iterable[str]) -> str:
    known = list(known)
    section, _, name = key.lower().rpartition(".")
    if inside := [other for other in known if other.startswith(f"{key}.")]:
        return f"{key} is a section: set one of {', '.join(inside)}"
    siblings = [other for other in known if other.rpartition(".")[0] == section]
    misplaced = [other for other in known if other.rpartition(".")[2] == name]
    close = misplaced or difflib.get_close_matches(key.lower(), known, n=1, cutoff=0.7)
    hint = f" Did you mean {' or '.join(close)}?" if close else ""
    sections = dict.fromkeys(other.partition(".")[0] for other in known)
    return (
        f"{key} is not a key.{hint} Allowed here: {', '.join(siblings if section and siblings else sections)}"
    )


def _find(source: str | Path) -> Path:
    examples = {path.stem: path for path in sorted(EXAMPLES.glob("*.toml"))}
    path = Path(source)
    if str(source) in examples and not path.is_file():
        return examples[str(source)]
    if path.is_dir():
        raise InputError(f"{path} is a folder: give a TOML file, such as {path / 'scenario.toml'}")
    if not path.exists():
        raise InputError(f"{path} is neither a file nor a bundled example ({', '.join(examples)})")
    return path


def _toml_hint(text: str, error: Exception) -> str:
    if "end of document" in str(error):
        return " Is the file cut off?"
    if any(mark in text for mark in "“”‘’−\u00a0"):
        return " It holds typographic quotes, signs or spaces: use plain ones."
    return ' Words need quotes, as kind = "network", and decimals a point, as 0.5.'
