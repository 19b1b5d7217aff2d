"""How the fluid feels a body: as one sphere, or as a shell of so many blobs.

That sets the shapes of arrays, so it is chosen when a body is made and kept while its sizes are traced.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxswim.arrays import namespace
from jaxswim.checks import Range, has_tracers
from jaxswim.errors import InputError
from jaxswim.mechanics.surface import Surface

FEWEST, USUAL, MOST = 24, 96, 1600
BLOBS = Range(0, MOST, whole=True)
# The radii up to which a free sphere, and a fixed one, are single by default.
LARGEST_SINGLE = {False: 8.0, True: 2.0}
# Sizes may stray this far from a form's, as in a fit, before it is no good for them.
_SLACK, _STRETCH = 1.25, 2.0
_LONGEST = 20.0  # of an ellipsoid's axes, over its shortest
# The area for each blob, at most in squares of the body's least depth, and in a box at least in a².
_COARSEST, _FINEST_IN_BOX = 0.5, 5.2


@dataclasses.dataclass(frozen=True)
class Form:
    blobs: int = 0
    in_box: int = 0  # as many as are then no smaller than a segment, which a box's grid resolves
    aspect: tuple[float, ...] | None = (
        None  # roughly, of an ellipsoid's axes, which its blobs are laid out for
    )
    surface: Surface | None = None
    is_given: bool = False  # by the user

    @property
    def is_round(self) -> bool:
        return self.aspect is None and self.surface is None

    def within(self, has_box: bool, takes_shells: bool) -> "Form":
        """In a system."""
        blobs = (self.in_box if has_box else self.blobs) * takes_shells
        return dataclasses.replace(
            self, blobs=blobs, in_box=blobs, is_given=self.is_given or blobs < self.blobs
        )

    def misfits(self, axes: Float[Array, "3 G"], fixed: bool) -> Bool[Array, " G"]:
        """Whether these sizes call for another form."""
        xp = namespace(axes)
        if self.aspect is not None:
            stretch = axes / np.array(self.aspect)[:, None]
            return stretch.max(axis=0) > _STRETCH * _SLACK * stretch.min(axis=0)
        is_default_single = not (self.blobs or self.is_given)
        return xp.logical_and(is_default_single, axes[0] > _SLACK * LARGEST_SINGLE[fixed])


def chosen(
    axes: Float[Array, "*batch 3"],
    is_ellipsoid: bool,
    surface: Surface | None,
    blobs: int | None,
    fixed: bool = False,
    kept: Form | None = None,
) -> Form:
    """The form that suits all of a batch. Traced sizes have the one `kept`, or a small, round body's."""
    is_known, aspect = not has_tracers(axes), None
    kind = (is_ellipsoid, surface, blobs)
    if (
        not is_known
        and kept
        and kind == (bool(kept.aspect), kept.surface, kept.blobs if kept.is_given else None)
    ):
        return kept
    sizes = np.asarray(axes, float).reshape(-1, 3) if is_known else np.ones((1, 3))
    if is_ellipsoid:
        ratios = np.log2(sizes / sizes.min(axis=1, keepdims=True)).mean(axis=0)
        aspect = tuple((2 ** (np.rint(2 * (ratios - ratios.min())) / 2)).tolist())
    if blobs is not None:
        return Form(blobs, blobs, aspect, surface, is_given=True)
    if aspect is None and surface is None and sizes.max() <= LARGEST_SINGLE[fixed]:
        return Form()
    slimness = _area(np.array(aspect or (1, 1, 1))) if surface is None else surface.area / surface.depth**2
    count = min(max(8 * math.ceil(slimness / _COARSEST / 8), USUAL if surface is None else 160), MOST // 2)
    room = most_in_box(sizes, surface) if is_known else count
    if fixed:  # it bears the whole flow of whatever passes close by, which varies within a few radii
        count = max(n for n in (count, 200, 400) if n == count or (is_known and 1.5 * n <= room))
    least = 0 if aspect is None and surface is None else FEWEST
    return Form(
        count, max(n for n in (least, FEWEST, 48, USUAL, count) if n <= max(room, least)), aspect, surface
    )


def most_in_box(axes: Float[np.ndarray, "*batch 3"], surface: Surface | None) -> int:
    area = _area(axes) if surface is None else surface.area * axes[..., 0] ** 2
    return 8 * int(np.min(area) / _FINEST_IN_BOX / 8)


def check(name: str, axes: Float[Array, "*batch 3"], form: Form) -> None:
    """`name` is that of the number of blobs."""
    if form.is_given and (form.blobs % 8 or (form.blobs < FEWEST and (form.blobs or not form.is_round))):
        single = "0 for a single sphere, or " * form.is_round
        raise InputError(
            f"{name} must be {single}a multiple of 8 from {FEWEST} to {MOST:,}, not {form.blobs}"
        )
    if not has_tracers(axes) and (np.max(axes, axis=-1) > _LONGEST * np.min(axes, axis=-1)).any():
        raise InputError(f"an ellipsoid's longest axis must be at most {_LONGEST:g} times its shortest")


def _area(axes: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "..."]:
    """Thomsen's, which is within about 1%."""
    return 4 * np.pi * ((axes * np.roll(axes, 1, axis=-1)) ** 1.6).mean(axis=-1) ** (1 / 1.6)
