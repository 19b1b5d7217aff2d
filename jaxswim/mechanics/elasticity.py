"""The filaments' bending and twisting, towards a preferred strain that their gaits may change."""

import itertools
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswim.arrays import namespace, on_host
from jaxswim.geometry.vectors import identity, outer, skew
from jaxswim.mechanics import filament
from jaxswim.mechanics.filament import SPACING, either_side
from jaxswim.mechanics.substep import History, Substep, Trial, root_of
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.mechanics.term import Effect, Stiffness, Term

Joints = Float[Array, "3 R-1 W"]


class Beating(eqx.Module):
    """A swimmer, or several in a row that differ only in their numbers and are stacked, to be traced once."""

    swimmer: Swimmer
    is_stacked: bool = eqx.field(static=True)

    @classmethod
    def of(cls, swimmers: Sequence[Swimmer]) -> tuple["Beating", ...]:
        """The first is always alone."""

        def kind(number: int) -> object:
            leaves, structure = jax.tree.flatten(swimmers[number])
            return (
                (structure, [*map(np.shape, leaves)]) if number and all(map(eqx.is_array, leaves)) else number
            )

        def stacked(*leaves: Array) -> Array:
            return namespace(*(leaves := on_host(leaves))).stack(leaves)

        rows = ([swimmers[n] for n in row] for _, row in itertools.groupby(range(len(swimmers)), kind))
        return tuple(
            cls(jax.tree.map(stacked, *row), True) if len(row) > 1 else cls(row[0], False) for row in rows
        )

    def strains(self, time: Float[Array, ""], period: Float[Array, ""] | None, joints: int) -> Joints:
        """In its flagella's lanes. The time is in the `period`, or else in its own."""

        def of(swimmer: Swimmer) -> Joints:
            strain = swimmer.preferred_strains(time if period is None else time * (period / swimmer.period))
            spare, head = joints - strain.shape[1], int(swimmer.has_head)
            first = jnp.pad(strain[..., :1], [(0, 0), (head, spare - head), (0, 0)])
            return jnp.concatenate([first, jnp.pad(strain[..., 1:], [(0, 0), (0, spare), (0, 0)])], axis=-1)

        if not self.is_stacked:
            return of(self.swimmer)
        each = jax.vmap(of, out_axes=2)(self.swimmer)
        return each.reshape(3, joints, each.shape[2] * each.shape[3])


class Elasticity(Term[Joints]):
    moduli: Joints  # K_T, K_B, K_B; zero where there is no joint
    strain: Joints | None  # preferred at all times, beside any gait
    swimmers: tuple[Beating, ...]  # each flagellum is at the top of its own lane, below any head
    couples: ClassVar = "neighbour"

    def prepare(self, step: Substep, history: History | None) -> Joints:
        """The preferred strain."""
        preferred = jnp.zeros_like(self.moduli) if self.strain is None else self.strain
        if self.swimmers:
            preferred += self._gaits(step)
        if step.random is None:
            return preferred
        stiffness = root_of(self.moduli * SPACING)
        return preferred + step.random.joints[:, 1:] / jnp.where(stiffness > 0, stiffness, 1)

    def evaluate(self, step: Substep, work: Joints, trial: Trial) -> Effect:
        return Effect(moment=filament.moments(trial.segments.quaternion, self.moduli, work))

    def stiffness(self, step: Substep, work: Joints, trial: Trial) -> Stiffness:
        moment = filament.moments(trial.segments.quaternion, self.moduli, work)
        twist, bend, _ = self.moduli / SPACING
        axis = filament.axes(trial.segments.tangent, step.lanes.joined)
        elastic = bend * identity(3, bend) + (twist - bend) * outer(axis, axis)
        own, onward = jnp.add(*either_side(elastic)), either_side(skew(moment) / 2 - elastic)[1]
        return Stiffness(filament.against_turning(own), filament.against_turning(onward))

    def _gaits(self, step: Substep) -> Joints:
        _, joints, width = self.moduli.shape
        each = [
            one.strains(step.time, step.period if n else None, joints) for n, one in enumerate(self.swimmers)
        ]
        strains = jnp.concatenate(each, axis=-1)
        return jnp.pad(strains, [(0, 0), (0, 0), (0, width - strains.shape[-1])])
