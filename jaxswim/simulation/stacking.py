"""Padding systems to one size, and stacking them for `vmap`."""

from collections.abc import Hashable, Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array, ArrayLike

from jaxswim.arrays import namespace, on_host
from jaxswim.checks import has_tracers
from jaxswim.errors import InputError
from jaxswim.geometry import rotations
from jaxswim.mechanics.springs import Springs
from jaxswim.module import with_arrays
from jaxswim.simulation import setup
from jaxswim.system import materials
from jaxswim.system.forming import forms_for, with_forms
from jaxswim.system.system import Start, System

Member = tuple[System, Start]


def stack(members: Sequence[Member]) -> Member:
    """Systems and their starts, padded to one size and stacked along a new first axis, ready for `vmap`.

    Parameters
    ----------
    members
        A list of (system, start). They may differ in any array, and in their numbers of filaments, segments
        and springs. One that `simulate` would refuse is refused here too.

    Example
    -------
    >>> members = [js.suspension(js.Swimmer(), volume_fraction=f, box=38.8, key=1) for f in (0.02, 0.04)]
    >>> systems, starts = js.stack(members)
    >>> starts.head.shape
    (2, 38, 3)
    """
    if not members:
        raise InputError("an ensemble needs at least one member: a list of (system, start)")
    for number, member in enumerate(members):
        check_member(member, f"member {number}")
    return jax.tree.map(_stacked, *_alike(members))


def check_member(member: Member, name: str) -> None:
    """As `simulate` would. Once stacked it is traced, and a bad value could only make its run fail."""
    floats = [
        leaf for leaf in jax.tree.leaves(member) if eqx.is_inexact_array(leaf) and not has_tracers(leaf)
    ]
    # What is not finite, such as the outcome of a failed run, fails for that reason and spoils no other.
    if all(np.isfinite(leaf).all() for leaf in floats):
        try:
            setup.check(with_arrays(member[0]), member[1])
        except InputError as error:
            raise InputError(f"{name}: {error}") from None


def can_stack(one: Member, other: Member) -> bool:
    if _form(_with_static_functions(one)) == _form(_with_static_functions(other)):
        return True
    try:
        _alike([one, other])
    except InputError:
        return False
    return True


def _alike(members: Sequence[Member]) -> list[Member]:
    """Padded to one size. They are refused if they still differ."""
    members = _of_one_form([_with_static_functions(member) for member in members])
    filaments, longest = np.max([start.quaternion.shape[:2] for _, start in members], axis=0).tolist()
    linked = [system.springs for system, _ in members if system.springs is not None]
    springs = max(linked, key=lambda links: len(links.ends), default=None)
    by_joint = any(materials.varies_by_joint(system) for system, _ in members)
    padded = [
        _pad(_keyed(system, number), start, filaments, longest, springs, by_joint)
        for number, (system, start) in enumerate(members)
    ]
    if any(one.thickness is not None for system, _ in members for one in (system, *system.swimmers)):
        padded = [
            (materials.with_thickness(system, like=with_arrays(given)), start)
            for (system, start), (given, _) in zip(padded, members)
        ]
    first = _form(padded[0])
    for number, member in enumerate(padded):
        if _form(member) != first:
            raise InputError(
                f"member {number} differs from member 0 in more than its numbers. All must have one box, "
                "convention, swimmers' segment counts and numbers of flagella and spheres, and the same "
                "kinds of gait, head, motor, spring, mobility, force and flow, and all or none a temperature"
            )
    return padded


def _of_one_form(members: list[Member]) -> list[Member]:
    """Each body gets the blobs that suit it in all of them."""
    systems = [system for system, _ in members]
    if len({system.forms for system in systems}) == 1 or len({system.places[:2] for system in systems}) > 1:
        return members
    sizes = [system.bodies.axes for system in systems]
    sizes = namespace(*sizes).stack(sizes)
    return [(with_forms(system, forms_for(system, sizes)), start) for system, start in members]


def as_members(members: Member | Sequence[Member]) -> Sequence[Member]:
    """One member counts as a list of one."""
    return cast(Sequence[Member], [members] if len(members) and isinstance(members[0], System) else members)


def _form(member: Member) -> tuple[Hashable, list[tuple[int, ...]]]:
    leaves, structure = jax.tree.flatten(member)
    return structure, [np.shape(leaf) for leaf in leaves]


def _with_static_functions(member: Member) -> Member:
    """A plain function, such as a flow, can't be stacked. It is part of what all the members share."""

    def held(path: KeyPath, leaf: object) -> object:
        if eqx.is_array_like(leaf):
            return leaf
        if callable(leaf):
            return jax.tree_util.Partial(leaf)
        name = jax.tree_util.keystr(path[1:], simple=True, separator=".")
        raise InputError(f"{name} is not a number, so it can't be stacked: make it an eqx.field(static=True)")

    return jax.tree.map_with_path(held, tuple(member))


def _keyed(system: System, number: int) -> System:
    random = {"thermal.key": system.thermal, "binding.key": system.springs and system.springs.binding}
    keys = {name: number for name, part in random.items() if part is not None and part.key is None}
    return system.replace(keys) if keys else system


def _stacked(*leaves: ArrayLike) -> Array:
    leaves = on_host(leaves)
    return jnp.asarray(namespace(*leaves).stack(leaves))


def _pad_springs(own: Springs | None, most: Springs | None) -> Springs | None:
    """To as many as the member with the most has. One with none takes that member's law."""
    if most is None or not len(most.ends):
        return None
    ends = np.empty((0, 4), np.int32) if own is None else own.ends
    ends = namespace(ends).pad(ends, [(0, len(most.ends) - len(ends)), (0, 0)], constant_values=-1)
    return eqx.tree_at(lambda links: links.ends, own or most, ends)


def _pad(
    system: System, start: Start, filaments: int, longest: int, springs: Springs | None, by_joint: bool
) -> Member:
    system, start = on_host((with_arrays(system), start))
    xp = namespace(*jax.tree.leaves((system, start)))
    count, length = start.quaternion.shape[:2]
    more = (0, filaments - count)
    changes = {
        "lengths": xp.pad(system.lengths, more),
        "springs": _pad_springs(system.springs, springs),
    }
    for name, each in materials.PASSIVE.items():
        if getattr(system, name) is not None:
            values = materials.passive(system, name, length - 1 if by_joint else 1).T
            values = xp.pad(
                values, [more, (0, (longest - length) * by_joint), *[(0, 0)] * len(each)], constant_values=1
            )
            changes[name] = values if by_joint else values[:, 0]
    system = eqx.tree_at(
        lambda system: [getattr(system, name) for name in changes],
        system,
        list(changes.values()),
        is_leaf=lambda node: node is None,
    )
    quaternion = xp.pad(start.quaternion, [more, (0, longest - length), (0, 0)])
    given = (np.arange(filaments) < count)[:, None, None] & (np.arange(longest) < length)[:, None]
    return system, Start(xp.pad(start.head, [more, (0, 0)]), xp.where(given, quaternion, rotations.UPRIGHT))
