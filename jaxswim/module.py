"""The base of the classes that users build: checked when made, changed by name, and printed with values."""

import contextlib
import copy
import dataclasses
import difflib
import functools
from collections.abc import Iterator, Mapping
from typing import Any, Self, TypeVar, get_args

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxswim import printing
from jaxswim.arrays import namespace, on_host, real
from jaxswim.checks import FINITE, Range, has_tracers
from jaxswim.errors import InputError

Path = tuple[str | int, ...]
_Tree = TypeVar("_Tree")


@dataclasses.dataclass(frozen=True)
class Numbers:
    """The converter of a field for numbers in a range, which it keeps as a float array.

    Anything else is left as it is, for the check to name.
    """

    allowed: Range = FINITE

    def __call__(self, value: Any) -> Any:
        if has_tracers(value) or isinstance(value, jax.Array):
            return real(value)
        with contextlib.suppress(ValueError):
            return real(value) if np.asarray(value).dtype.kind in "iuf" else value
        return value


class Setting(Numbers):
    """Likewise for a static field of one number, which compiled code is specialised to."""

    def __call__(self, value: Any) -> Any:
        with contextlib.suppress(InputError):
            return self.allowed.one("", value)
        return value


def given(value: object) -> Any:
    """Marks a value that its field's converter will make an array of, once `__init__` is done."""
    return value


def range_of(kind: type, name: str) -> Range:
    return _converters(kind)[name].allowed


class Module(eqx.Module):
    def __check_init__(self) -> None:
        _check_own(self)

    def __repr__(self) -> str:
        return printing.as_text(self)

    def _check(self) -> None:
        """Refuse what the ranges of single fields can't."""

    def _derived(self, field: str | int) -> Mapping[str, object]:
        """The defaults that follow from a field, by their paths. `replace` keeps them in step with it."""
        return {}

    def _settled(self) -> Self:
        """With any static field that follows from the values brought up to date, after `replace`."""
        return self

    def replace(self, changes: Mapping[str, object] | None = None, /, **named: object) -> Self:
        """A copy with other parameters, which may be traced.

        A name means this object's own field or, failing that, the one field of that name within it, in
        every swimmer. A parameter that is at a default set by another, as `twisting` is by `bending`, follows
        it.

        Parameters
        ----------
        changes
            New values by name. Where a name is ambiguous, give more of its path here, with dots.
        **named
            The same, as keywords.

        Example
        -------
        >>> system, start = js.alone(js.Swimmer(), mobility=js.RFT())
        >>> system = system.replace(curvature=6, sperm_number=4)
        >>> system = system.replace({"barrier.strength": 50, "mobility.parallel": 0.12})
        """
        changed, paths = self, []
        for name, value in {**(changes or {}), **named}.items():
            for path in paths_to(changed, name):
                changed = _with(changed, path, value)
                paths.append(path)
        check(changed)
        return _followed(self, changed, paths)


def check(tree: PyTree) -> None:
    """Check every module again, as `eqx.tree_at` does not."""
    for node in (tree, *(node for _, node in _walk(tree))):
        if isinstance(node, Module):
            _check_own(node)


def with_arrays(tree: _Tree) -> _Tree:
    """With an array for every parameter, as `eqx.tree_at` may have put in a plain number."""
    for path, node in [((), tree), *_walk(tree)]:
        for name, convert in _converters(type(node)).items():
            value = getattr(node, name)
            if not isinstance(convert, Setting) and convert(value) is not value:
                tree = _with(tree, (*path, name), value)
    return tree


def check_single(tree: PyTree) -> None:
    """Refuse an array in place of one number, which is for `vmap` alone."""
    for path, node in _walk(tree):
        for field in dataclasses.fields(node) if isinstance(node, Module) else ():
            value = getattr(node, field.name)
            kinds = get_args(field.type) or [field.type]  # it may be optional
            single = field.name in _converters(type(node)) and getattr(kinds[0], "dims", None) == ()
            if single and np.size(value) != 1:
                name = ".".join(map(str, (*path, field.name)))
                raise InputError(
                    f"{name} must be one number, not {np.size(value)}: run many with ensemble() or jax.vmap"
                )


def paths_to(module: eqx.Module, name: str) -> list[Path]:
    """The fields that a name stands for in `Module.replace`."""
    words = name.replace("[", ".").replace("]", "").split(".")
    wanted = ["swimmers" if word == "swimmer" else int(word) if word.isdecimal() else word for word in words]

    def matches(path: Path) -> bool:
        rest = iter(path)
        return path[-1] == wanted[-1] and all(word in rest for word in wanted)

    paths = [path for path, _ in _walk(module)]
    found = [path for path in paths if list(path) == wanted] or list(filter(matches, paths))
    if not found:
        names = list(dict.fromkeys(path[-1] for path in paths if isinstance(path[-1], str)))
        close = difflib.get_close_matches(words[-1], names, n=1)
        hint = (
            f"Did you mean {close[0]}?" if close and close[0] != words[-1] else f"It has {', '.join(names)}"
        )
        raise InputError(f"this {type(module).__name__} has no parameter {name}. {hint}")
    if len({path[2:] if path[0] == "swimmers" else path for path in found}) > 1:
        raise InputError(f"{name} may mean {' or '.join('.'.join(map(str, path)) for path in found)}")
    return found


def _walk(node: object, path: Path = ()) -> Iterator[tuple[Path, object]]:
    if isinstance(node, eqx.Module):
        children = [(field.name, getattr(node, field.name)) for field in dataclasses.fields(node)]
    elif isinstance(node, tuple | list) and any(isinstance(one, eqx.Module) for one in node):
        children = list(enumerate(node))
    else:
        children = []
    for key, child in children:
        yield (*path, key), child
        yield from _walk(child, (*path, key))


def with_field(node: _Tree, name: str, value: object) -> _Tree:
    """A copy, unchecked, in which even a static field may differ."""
    changed = copy.copy(node)
    object.__setattr__(changed, name, value)
    return changed


def _with(node: Any, path: Path, value: object) -> Any:
    key, rest = path[0], path[1:]
    if isinstance(key, int):
        return type(node)([*node[:key], _with(node[key], rest, value) if rest else value, *node[key + 1 :]])
    old, field = getattr(node, key), next(field for field in dataclasses.fields(node) if field.name == key)
    if rest:
        value = _with(old, rest, value)
    elif convert := field.metadata.get("converter"):
        value = convert(value)
    elif eqx.is_inexact_array(old):
        value = Numbers()(value)
    return with_field(node, key, value)


def _at(node: Any, path: Path) -> Any:
    for key in path:
        node = node[key] if isinstance(key, int) else getattr(node, key)
    return node


def _followed(old: Any, new: Any, paths: list[Path]) -> Any:
    """`new`, in which these paths were set, with the defaults that follow from them."""
    keys = list(dict.fromkeys(path[0] for path in paths))
    for key in keys if isinstance(old, Module) else ():
        before, after = old._derived(key), new._derived(key)
        for name in [name for name in before if name in after]:
            path = tuple(name.split("."))
            if not any(path[: len(one)] == one for one in paths):
                new = _with(new, path, _if_equal(_at(old, path), before[name], after[name]))
                paths = [*paths, path]
    for key in dict.fromkeys(path[0] for path in paths if path[:1] not in paths):
        inner = [path[1:] for path in paths if path[0] == key]
        new = _with(new, (key,), _followed(_at(old, (key,)), _at(new, (key,)), inner))
    return new._settled() if isinstance(new, Module) else new


def _if_equal(value: ArrayLike | str, default: Any, new_default: object) -> object:
    """The new default, if the value was at the old one."""
    if default is new_default or np.shape(value) != np.shape(default):
        return value
    if isinstance(value, str):
        return new_default if value == default else value
    number, default = on_host((real(value), default))
    xp = namespace(number, default)
    same = xp.allclose(number, default, rtol=16 * np.finfo(number.dtype).eps, atol=0)
    if has_tracers(same):
        return xp.where(same, new_default, value)
    return new_default if same else value


def _check_own(module: Module) -> None:
    optional = [field.name for field in dataclasses.fields(module) if field.default is None]
    for field, converter in _converters(type(module)).items():
        name, value = f"{type(module).__name__}.{field}", getattr(module, field)
        if value is not None or field not in optional:
            (converter.allowed.one if isinstance(converter, Setting) else converter.allowed.check)(
                name, value
            )
    module._check()


@functools.cache
def _converters(kind: type) -> dict[str, Numbers]:
    fields = dataclasses.fields(kind) if issubclass(kind, Module) else ()
    found = {field.name: field.metadata.get("converter") for field in fields}
    return {name: converter for name, converter in found.items() if isinstance(converter, Numbers)}
