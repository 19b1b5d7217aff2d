"""Refusing the derivatives that random events would make wrong.

A derivative follows one run, in which each link binds and lets go when it did. That is right for the mean
over runs only if the parameter has no say in those events.
"""

from typing import TypeVar

import equinox as eqx
import jax
from jaxtyping import Array

from jaxswim.checks import has_tracers
from jaxswim.errors import InputError
from jaxswim.system.system import System

_Tree = TypeVar("_Tree")

_ADVICE = "Take differences between ensembles instead"
FOR_RATES = (
    "there is no derivative for the links' rates: they act only through whether each link binds or lets go, "
    f"which a derivative of one run can't see. {_ADVICE}"
)
FOR_ALL = (
    "this run has no derivative that can be trusted. With a Bell force or a reach, any parameter changes "
    f"when the links bind and let go, which a derivative of one run can't see. {_ADVICE}, or in Python "
    "give js.Binding(..., reach=None) with no bell_force"
)


def guarded(system: System, start: _Tree) -> tuple[System, _Tree]:
    """The same two, which raise an error if such a derivative is taken through them."""
    if not isinstance(system, System) or (binding := system.binding) is None:
        return system, start
    if binding.follows_the_motion:
        return _refusing((system, start), FOR_ALL)
    return eqx.tree_at(lambda one: one.springs.binding, system, _refusing(binding, FOR_RATES)), start


def _refusing(tree: _Tree, reason: str) -> _Tree:
    @jax.custom_jvp
    def same(leaves: list[Array]) -> list[Array]:
        return leaves

    @same.defjvp
    def _(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[list[Array], list[Array]]:
        raise InputError(reason)

    # What is known must stay so, for the checks and the layout.
    traced, known = eqx.partition(tree, lambda leaf: eqx.is_inexact_array(leaf) and has_tracers(leaf))
    leaves, structure = jax.tree.flatten(traced)
    return eqx.combine(structure.unflatten(same(leaves)), known)
