"""Passive bodies among the filaments: beads and obstacles."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxswim.arrays import namespace, on_host
from jaxswim.checks import NOT_NEGATIVE, POSITIVE, has_tracers
from jaxswim.errors import InputError
from jaxswim.geometry.rotations import UPRIGHT, normalise
from jaxswim.mechanics import forms
from jaxswim.mechanics.forms import Form
from jaxswim.mechanics.surface import Surface
from jaxswim.module import Module, Numbers, range_of, with_field

Values = ArrayLike | Sequence[object]


def _flags(fixed: ArrayLike | Sequence[bool]) -> tuple[bool, ...] | bool:
    flags = np.asarray(fixed)
    if flags.dtype != bool or flags.ndim > 1:
        raise InputError(f"Spheres.fixed must be True or False, or one of these for each, not {fixed!r}")
    return tuple(flags.tolist()) if flags.ndim else bool(flags)


def _one_or_each(value: Any) -> Any:
    return tuple(value) if isinstance(value, list | np.ndarray) else value


class Spheres(Module):
    """Rigid spheres or other bodies, which stir the fluid and touch the filaments and one another.

    Parameters
    ----------
    position
        Where each starts, `[K, 3]` in radii.
    radius
        One value, or one for each.
    fixed
        Whether they are obstacles, which neither move nor turn. One value, or one for each.
    force
        A steady force on those that are free, with a = η = 1: three components, or a row for each.
    axes
        In place of the radius, an ellipsoid's three semi-axes, or a row for each. A row of zeros is a sphere.
    surface
        Or a `Surface`, or a list with one or `None` for each. A radius scales it to that sphere's volume.
    quaternion
        The frame that they start in, or a row for each, with the scalar first.
    blobs
        How many make a shell, or 0 for a single sphere: one value, or one for each. By default, as suits it.

    Example
    -------
    >>> post_and_bead = js.Spheres([[-40, 0, 0], [0, 15, 0]], radius=[8, 3], fixed=[True, False])
    >>> system, start = js.alone(js.Swimmer(), spheres=post_and_bead)
    >>> print(system.body_radius)
    [8. 3.]
    """

    position: Float[Array, "K 3"] = eqx.field(converter=Numbers())
    radius: Float[Array, "*#K"] = eqx.field(converter=Numbers(POSITIVE))
    force: Float[Array, "*#K 3"] = eqx.field(converter=Numbers())
    fixed: tuple[bool, ...] | bool = eqx.field(static=True, converter=_flags)
    axes: Float[Array, "*#K 3"] | None = eqx.field(converter=Numbers(NOT_NEGATIVE), default=None)
    quaternion: Float[Array, "*#K 4"] | None = eqx.field(converter=Numbers(), default=None)
    surface: Surface | tuple[Surface | None, ...] | None = eqx.field(
        static=True, converter=_one_or_each, default=None
    )
    blobs: int | tuple[int | None, ...] | None = eqx.field(static=True, converter=_one_or_each, default=None)
    forms: tuple[Form, ...] = eqx.field(static=True, default=(), repr=False)

    def __init__(
        self,
        position: Values,
        radius: Values | None = None,
        *,
        fixed: Values = False,
        force: Values = (0, 0, 0),
        axes: Values | None = None,
        surface: Surface | Sequence[Surface | None] | None = None,
        quaternion: Values | None = None,
        blobs: int | Sequence[int | None] | None = None,
    ):
        rows: Any = Numbers()(position)
        self.position = rows[None] if getattr(rows, "ndim", 0) == 1 else rows
        self.surface, self.blobs = _one_or_each(surface), _one_or_each(blobs)
        if radius is None and axes is None and surface is None:
            raise InputError("Spheres need a radius, axes or a surface")
        if radius is None:
            listed = self.surface if isinstance(self.surface, tuple) else None
            radius = (
                [getattr(one, "radius", 1.0) for one in listed] if listed else getattr(surface, "radius", 1.0)
            )
        self.radius, self.force, self.axes, self.quaternion = map(
            Numbers(), (radius, force, axes, quaternion)
        )
        self.fixed, self.forms = _flags(fixed), ()  # pyright: ignore[reportArgumentType]
        for name in ("position", "radius", "force", "axes", "quaternion"):
            if (value := getattr(self, name)) is not None:
                range_of(Spheres, name).check(f"Spheres.{name}", value)
        self._check()
        self.forms = self._chosen()

    def _check(self) -> None:
        shape = self.position.shape
        if len(shape) < 2 or shape[-1] != 3 or not shape[-2]:
            raise InputError(f"Spheres.position must have a row of three for each sphere, not shape {shape}")
        rows = {"radius": (), "force": (3,), "axes": (3,), "quaternion": (4,)}
        arrays = {name: each for name, each in rows.items() if getattr(self, name) is not None}
        shapes = {name: (getattr(self, name).shape[len(shape) - 2 :], each) for name, each in arrays.items()}
        shapes |= {name: (np.shape(getattr(self, name)), ()) for name in ("fixed", "surface", "blobs")}
        for name, (found, each) in shapes.items():
            if found not in (each, (self.count, *each)):
                raise InputError(
                    f"Spheres.{name} must have the shape {list(each)} for all, or {[self.count, *each]} "
                    f"for each of the {self.count} spheres, not {list(found)}"
                )
        for surface, blobs in set(zip(self._each("surface"), self._each("blobs"))):
            if not isinstance(surface, Surface | None):
                raise InputError(f"Spheres.surface must be a Surface(...), not {surface!r}")
            forms.BLOBS.one("Spheres.blobs", blobs or 0)
        known = on_host((self.axes, self.quaternion))
        if (
            known[0] is not None
            and not has_tracers(known[0])
            and (known[0].any(-1) & ~known[0].all(-1)).any()
        ):
            raise InputError("a row of Spheres.axes must be three numbers above 0, or all zeros for a sphere")
        if known[1] is not None and not has_tracers(known[1]) and not known[1].any(axis=-1).all():
            raise InputError("Spheres.quaternion is zero, which is no frame: upright is [1, 0, 0, 0]")
        if not self._are_plain:
            for form in set(self._chosen()):
                forms.check("Spheres.blobs", self.sizes, form)

    def _settled(self) -> Self:
        return with_field(self, "forms", self._chosen())

    def _chosen(self, sizes: Float[Array, "*batch K 3"] | None = None) -> tuple[Form, ...]:
        sizes, fixed = self.sizes if sizes is None else sizes, self._each("fixed")
        if self._are_plain and not has_tracers(sizes):  # there may be thousands
            limit = np.array([forms.LARGEST_SINGLE[one] for one in fixed])
            if (sizes[..., 0] <= limit).all():
                return (Form(),) * self.count
        kinds = zip(self._is_ellipsoid.tolist(), self._each("surface"), self._each("blobs"), fixed)
        kept = self.forms if len(self.forms) == self.count else (None,) * self.count
        each = [sizes] * self.count if has_tracers(sizes) else [sizes[..., n, :] for n in range(self.count)]
        return tuple(forms.chosen(own, *kind, old) for own, kind, old in zip(each, kinds, kept))

    def _each(self, name: str) -> tuple:
        value = getattr(self, name)
        return value if isinstance(value, tuple) else (value,) * self.count

    @property
    def _are_plain(self) -> bool:
        return self.axes is None and self.surface is None and self.blobs is None

    @property
    def _is_ellipsoid(self) -> np.ndarray:
        if self.axes is not None and not has_tracers(self.axes):
            return self._rows(np.asarray(self.axes)).reshape(-1, self.count, 3).any(axis=(0, 2))  # pyright: ignore
        kept = [form.aspect is not None for form in self.forms]
        return np.array(kept if self.axes is not None and any(kept) else [self.axes is not None] * self.count)

    def _rows(self, values: Float[Array, "..."], size: int = 3) -> Float[Array, "*batch K 3"]:
        each = values.reshape(*self.position.shape[:-2], -1, size)
        return namespace(each).broadcast_to(each, self.position.shape)

    @property
    def count(self) -> int:
        return self.position.shape[-2]

    @property
    def frames(self) -> Float[Array, "4 K"]:
        given = UPRIGHT.astype(self.position.dtype) if self.quaternion is None else on_host(self.quaternion)
        return normalise(namespace(given).broadcast_to(given, (self.count, 4)).T)

    @property
    def sizes(self) -> Float[Array, "K 3"]:
        """Each one's semi-axes, or else its radius three times."""
        radius, axes = on_host((self.radius, self.axes))
        if axes is None:
            return self._rows(radius, 1)
        return namespace(radius, axes).where(
            self._is_ellipsoid[:, None], self._rows(axes), self._rows(radius, 1)
        )
