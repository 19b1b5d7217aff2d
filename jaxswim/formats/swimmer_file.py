"""A swimmer with a Fourier gait, and perhaps its laboratory, as JSON."""

import json
from pathlib import Path
from typing import Literal, cast

import numpy as np
import pydantic

from jaxswim.errors import InputError
from jaxswim.formats.text import read_text
from jaxswim.mechanics.fourier import FourierGait
from jaxswim.mechanics.laboratory import Laboratory
from jaxswim.mechanics.swimmer import Swimmer

VERSION = 2
LARGEST = 4_000_000


class _Measured(pydantic.BaseModel, extra="forbid", allow_inf_nan=False):
    """In µm, Hz and Pa·s. The bending modulus and the radius follow from the swimmer's own numbers."""

    length: pydantic.PositiveFloat
    frequency: pydantic.PositiveFloat
    viscosity: pydantic.PositiveFloat


class _Stored(pydantic.BaseModel, extra="forbid", allow_inf_nan=False):
    format: Literal["jaxswim-swimmer"]
    version: pydantic.PositiveInt
    segments: pydantic.PositiveInt
    sperm_number: pydantic.PositiveFloat
    # These three came with version 2. Their defaults are what version 1 means.
    thickness: pydantic.PositiveFloat = 1
    head_radius: pydantic.NonNegativeFloat = 0
    laboratory: _Measured | None = None
    coefficients: list[list[list[float]]]


def save_swimmer(path: str | Path, swimmer: Swimmer, laboratory: Laboratory | None = None) -> None:
    """Write a swimmer's Fourier gait, with the size, sperm number, thickness and head that it goes with.

    Parameters
    ----------
    path
        A new JSON file, for `load_swimmer` or a scenario's `swimmer.gait_file`.
    swimmer
        One with a `FourierGait`, as from `fit_gait`, and with no motor or taper.
    laboratory
        That swimmer's, which puts a scenario's results in µm, s and pN.

    Example
    -------
    >>> js.save_swimmer("swimmer.json", js.Swimmer(gait=js.FourierGait([[0, 0], [8, 0], [0, 8]])))
    """
    # A subclass would come back without its own law.
    for part, kind in ((swimmer, Swimmer), (getattr(swimmer, "gait", None), FourierGait)):
        if type(part) is not kind:
            raise InputError(f"only a {kind.__name__} can be saved, not a {type(part).__name__}")
    if swimmer.motor is not None:
        raise InputError(
            "a swimmer file has no place for a motor: save swimmer.replace(motor=None), and give the motor "
            "as a scenario's swimmer.motor_speed or swimmer.motor_torque"
        )
    if swimmer.controller is not None:
        raise InputError(
            "a swimmer file has no place for a controller: save swimmer.replace(controller=None)"
        )
    for name in ("flagella", "phases", "head_axes", "head_surface", "head_blobs"):
        if getattr(swimmer, name) is not None:
            raise InputError(
                f"a swimmer file has no place for {name}: leave that out, and give it in a scenario"
            )
    if np.ptp(np.asarray(swimmer.bending)):
        raise InputError(
            "a swimmer file has no place for a taper: save swimmer.replace(bending=1000, twisting=1000), "
            "and give the taper as a scenario's swimmer.taper"
        )
    if np.any(swimmer.twisting != swimmer.bending):
        raise InputError("only a swimmer whose `twisting` equals its `bending` can be saved")
    thickness = 1.0 if swimmer.thickness is None else float(swimmer.thickness)
    stored = _Stored(
        format="jaxswim-swimmer",
        version=VERSION,
        segments=swimmer.segments,
        sperm_number=float(swimmer.sperm_number),
        thickness=thickness,
        head_radius=0.0 if swimmer.head_radius is None else float(swimmer.head_radius),
        laboratory=None if laboratory is None else _measured(laboratory, swimmer, thickness),
        coefficients=np.asarray(cast(FourierGait, swimmer.gait).coefficients).tolist(),
    )
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with open(path, "x", encoding="utf-8") as file:
            file.write(stored.model_dump_json(indent=1) + "\n")
    except OSError as error:
        raise InputError(f"can't write {path}: {error.strerror}") from None


def _measured(laboratory: Laboratory, swimmer: Swimmer, thickness: float) -> _Measured:
    own = {"segments": swimmer.segments, "sperm_number": swimmer.sperm_number}
    if laboratory.true_radius is not None:
        own["thickness"] = thickness
    for name, value in own.items():
        if not np.isclose(there := getattr(laboratory, name), value, rtol=1e-5, atol=0):
            raise InputError(f"this laboratory is another swimmer's: its {name} is {there:g}, not {value:g}")
    return _Measured(**{name: float(getattr(laboratory, name)) for name in _Measured.model_fields})


def load_swimmer(path: str | Path) -> Swimmer:
    """Read the `Swimmer` in a file.

    Parameters
    ----------
    path
        A file from `save_swimmer` or `jaxswim fit-gait`.

    Example
    -------
    >>> js.save_swimmer("beat.json", js.Swimmer(segments=20, gait=js.FourierGait([[0, 0], [8, 0], [0, 8]])))
    >>> js.load_swimmer("beat.json").segments
    20
    """
    return read(path)[0]


def load_laboratory(path: str | Path) -> Laboratory:
    """Read the `Laboratory` that was saved with a swimmer.

    Parameters
    ----------
    path
        A file from `save_swimmer` or `jaxswim fit-gait`.

    Example
    -------
    >>> lab = js.Laboratory(length=50, frequency=10, bending=4000, radius=0.25)
    >>> js.save_swimmer("cell.json", lab.swimmer(gait=js.FourierGait([[0, 0], [8, 0], [0, 8]])), lab)
    >>> print(f"{js.load_laboratory('cell.json').bending:.0f} pN·µm²")
    4000 pN·µm²
    """
    if (laboratory := read(path)[1]) is None:
        raise InputError(f"{path} holds a swimmer without laboratory units")
    return laboratory


def read(path: str | Path) -> tuple[Swimmer, Laboratory | None]:
    stored = _parsed(path)
    own = {name: getattr(stored, name) for name in ("segments", "sperm_number")}
    try:
        gait = FourierGait(stored.coefficients)
        swimmer = Swimmer(**own, gait=gait, thickness=stored.thickness, head_radius=stored.head_radius)
        if stored.laboratory is None:
            return swimmer, None
        radius = stored.thickness * stored.laboratory.length / swimmer.length
        return swimmer, Laboratory(**own, **stored.laboratory.model_dump(), radius=radius)
    except InputError as error:
        raise InputError(f"in {path}, {error}") from None


def _parsed(path: str | Path) -> _Stored:
    text = read_text(path, LARGEST)
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a swimmer file, which is JSON: {error}") from None
    version = fields.get("version") if isinstance(fields, dict) else None
    if isinstance(version, int) and version > VERSION:
        raise InputError(f"{path} has version {version}, and this jaxswim reads up to {VERSION}: upgrade it")
    try:
        return _Stored.model_validate(fields)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"])) or "the top level"
        raise InputError(f"{path} is not a swimmer file. At {where}: {first['msg']}") from None
