"""A system's bodies as one table: the swimmers' heads, and then the passive ones."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxswim.arrays import namespace
from jaxswim.mechanics.forms import Form
from jaxswim.mechanics.shapes import Shape


class Group(NamedTuple):
    """Bodies of one form."""

    numbers: Int[np.ndarray, " G"]
    shape: Shape
    fixed: bool


class Bodies(NamedTuple):
    forms: tuple[Form, ...]
    fixed: tuple[bool, ...]
    axes: Float[Array, "*batch B 3"]
    least: float  # of a blob's radius

    @property
    def radius(self) -> Float[Array, "*batch B"]:
        """Of a sphere of each one's volume."""
        is_ellipsoid = np.array([form.aspect is not None for form in self.forms], bool)
        return namespace(self.axes).where(is_ellipsoid, self.axes.prod(axis=-1) ** (1 / 3), self.axes[..., 0])

    @property
    def counts(self) -> Int[np.ndarray, " B"]:
        """Of each one's blobs."""
        return np.array([form.blobs for form in self.forms], int)

    @property
    def owner(self) -> Int[np.ndarray, " T"]:
        """Of each blob. They are listed body by body."""
        return np.repeat(np.arange(len(self.forms)), self.counts)

    @property
    def is_round(self) -> np.ndarray:
        return np.array([form.is_round for form in self.forms], bool)

    def groups(self) -> list[Group]:
        members: dict[tuple[Form, bool], list[int]] = {}
        for number, kind in enumerate(zip(self.forms, self.fixed)):
            members.setdefault(kind, []).append(number)
        listed = ((np.array(numbers), *kind) for kind, numbers in members.items())
        return [Group(numbers, Shape(form, self.axes[numbers].T), fixed) for numbers, form, fixed in listed]

    def blobs_of(self, group: Group) -> Int[np.ndarray, "m G"]:
        return (self.counts.cumsum() - self.counts)[group.numbers] + np.arange(group.shape.form.blobs)[
            :, None
        ]

    def spheres(self) -> tuple[Float[Array, "3 T"], Float[Array, " T"], Float[Array, " B"]]:
        """For the fluid: each blob's place on its body, its radius, and each body's own or its core's."""
        xp, count = namespace(self.axes), len(self.forms)
        places, rows = [np.zeros(0, int)], [np.zeros((4, 0), self.axes.dtype)]
        for group in self.groups():
            index = np.vstack([group.numbers, count + self.blobs_of(group)])
            if group.shape.form.blobs:
                offset, radius = group.shape.blobs(self.least)
            else:
                offset, radius = 0 * group.shape.axes[:, None], group.shape.axes[:1]
            places.append(index.ravel())
            rows.append(xp.concatenate([offset, radius[None]]).reshape(4, -1))
        every = xp.concatenate(rows, axis=1)[:, np.concatenate(places).argsort()]
        return every[:3, count:], every[3, count:], every[3, :count]

    def shelled(self) -> tuple[Int[np.ndarray, " blob"], Float[Array, " blob"]]:
        """The body and the radius of each blob in a `Trajectory`, which lists the shells' cores first."""
        (_, radius, core), cores = self.spheres(), np.flatnonzero(self.counts)
        return np.concatenate([cores, self.owner]), namespace(radius).concatenate([core[cores], radius])
