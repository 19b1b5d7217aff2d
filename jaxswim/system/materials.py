"""Each joint's moduli and preferred strain, and each filament's thickness, from a system's several forms."""

from typing import TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxswim.arrays import namespace, on_host, real
from jaxswim.checks import has_tracers
from jaxswim.errors import InputError
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.system.system import System

_Owner = TypeVar("_Owner", System, Swimmer)

# The system's arrays about its passive filaments, and the shape of one joint's part of each.
PASSIVE = {"stiffness": (), "twist_stiffness": (), "preferred_strain": (3,)}


def varies_by_joint(system: System) -> bool:
    return any(np.ndim(getattr(system, name)) == 2 + len(each) for name, each in PASSIVE.items())


def moduli(system: System, longest: int) -> Float[Array, "3 N-1 M"]:
    """K_T, K_B and K_B, with a = η = 1. Past a filament's end they mean nothing."""
    system, joints = on_host(system), longest - 1
    bending = passive(system, "stiffness", joints)
    twisting = bending if system.twist_stiffness is None else passive(system, "twist_stiffness", joints)
    columns = [_stack([twisting, bending, bending]) * on_host(system.units).bending]
    for swimmer in reversed(system.swimmers):
        twisting, bending = (_own(swimmer, name, joints) for name in ("twisting", "bending"))
        columns.insert(
            0, _stack([twisting, bending, bending])[..., None].repeat(swimmer.flagellum_count, axis=-1)
        )
    columns[-1] = columns[-1][..., len(system.swimmer_of) :]
    return namespace(*columns).concatenate(columns, axis=-1)


def preferred_strain(system: System, longest: int) -> Float[Array, "3 N-1 M"] | None:
    """The passive filaments', in 1/a."""
    system = on_host(system)
    if system.preferred_strain is None:
        return None
    is_passive = np.arange(len(system.lengths)) >= len(system.swimmer_of)
    strain = passive(system, "preferred_strain", longest - 1)
    return strain * (is_passive & system.present(longest)[1:]) / on_host(system.units).length


def is_thin(system: System) -> bool:
    """Whether any filament's thickness is not known to be 1."""
    given = [one.thickness for one in (*system.swimmers, system) if one.thickness is not None]
    return has_tracers(given) or any(np.any(np.asarray(values) != 1) for values in given)


def thickness(system: System) -> Float[Array, " M"]:
    """Of every filament, swimmers first."""
    count = len(system.lengths)
    given = (one.thickness for one in (*(system.swimmers[n] for n in system.swimmer_of), system))
    *own, rest = on_host([real(1) if values is None else values for values in given])
    xp = namespace(*own, rest)
    return xp.concatenate([*(one.reshape(1) for one in own), xp.broadcast_to(rest, (count,))[len(own) :]])


def with_thickness(system: System, like: System) -> System:
    """A system with the thicknesses of one that it was padded from, as arrays even where they are 1."""
    each, filaments = thickness(like), len(system.lengths)
    padded = namespace(each).pad(each, (0, filaments - len(each)), constant_values=1)
    swimmers = tuple(_holding(one, each[system.swimmer_of.index(n)]) for n, one in enumerate(system.swimmers))
    return eqx.tree_at(lambda system: system.swimmers, _holding(system, padded), swimmers)


def _holding(owner: _Owner, thickness: Float[Array, "..."]) -> _Owner:
    """Unlike `replace`, this keeps a 1."""
    return eqx.tree_at(lambda owner: owner.thickness, owner, thickness, is_leaf=lambda node: node is None)


def passive(system: System, name: str, joints: int) -> Float[Array, "*each N-1 M"]:
    """One of the system's arrays, spread over every joint."""
    values, each, count = getattr(system, name), PASSIVE[name], len(system.lengths)
    shape = values.shape[: values.ndim - len(each)]
    fits = len(shape) <= 2 and all(given in (1, full) for given, full in zip(shape, (count, joints)))
    if not fits or values.shape[len(shape) :] != each:
        forms = [list(form + each) for form in ((), (count,), (1, joints), (count, joints))]
        raise InputError(
            f"{name} must have the shape {forms[0]} for one value, {forms[1]} for one for each of the "
            f"{count} filaments, or {forms[2]} or {forms[3]} for their joints, not {list(values.shape)}"
        )
    values = values.reshape(*shape, *[1] * (2 - len(shape)), *each)
    return namespace(values).broadcast_to(values, (count, joints, *each)).T


def _own(swimmer: Swimmer, name: str, joints: int) -> Float[Array, " N-1"]:
    values, own = getattr(swimmer, name), swimmer.segments - 1
    if values.shape not in [(), (own,)]:
        raise InputError(
            f"a swimmer's {name} must be one value, or one for each of its {own} joints, not {values.size}"
        )
    xp = namespace(values)
    return xp.pad(values, (0, joints - own)) if values.ndim else xp.broadcast_to(values, (joints,))


def _stack(rows: list[Float[Array, "..."]]) -> Float[Array, "row ..."]:
    return namespace(*rows).stack(rows)
