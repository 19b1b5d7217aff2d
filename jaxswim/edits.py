"""Noticing edits to what a user's code reads, so that a compiled program never outlives them.

JAX takes a function that it has seen before to mean what it meant then. Here a fingerprint of the function's
code, and of every value that the code can reach, joins the key of each `jit`. Tracing the function again
would tell too, but a whole simulation may lie within it, and that takes seconds.
"""

import contextlib
import dis
import functools
import hashlib
import inspect
import itertools
import os
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxswim.checks import has_tracers
from jaxswim.module import Module

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, type(...))
_CACHING = (type(jax.jit(abs)), type(functools.cache(abs)))
_PYTHON, _BESIDE_JAX = Path(os.__file__).parent, Path(jax.__file__).parents[1]

_edition = jax.make_user_context(default_value=None)
_serial = itertools.count()


def filter_jit(function: Callable[_Arguments, _Result], **options: Any) -> Callable[_Arguments, _Result]:
    """`equinox.filter_jit`, which traces again when a value that a user's code reads has changed."""
    compiled, earlier = eqx.filter_jit(function, **options), {}

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        roots = [function, *_untraced((args, kwargs))]
        before = fingerprint(roots)
        edition = earlier.get(before, before)
        with _edition(edition):
            result = compiled(*args, **kwargs)
        # What the code itself changes as it is traced, such as a count of its calls, is no edit.
        if before is not None and (after := fingerprint(roots)) != before:
            earlier.setdefault(after, edition)
        return result

    return call


def fingerprint(roots: Iterable[object]) -> bytes | None:
    """A digest of these objects and of all that their code can read. It is None if none of it is a user's."""
    return _Walk().digest(roots)


def digest(tree: PyTree) -> np.ndarray:
    """Of a pytree's structure and values, and of any user's code in it. Nothing in it may be traced."""
    leaves, structure = jax.tree.flatten(tree)
    parts = [_array_parts(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves]
    text = repr((structure, parts, fingerprint(_untraced(tree))))
    return np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8)


def _untraced(tree: PyTree) -> list[object]:
    """The parts of a pytree that may hold code, and that `jit` compares only by identity."""
    leaves, structure = jax.tree.flatten(tree)
    found = [leaf for leaf in leaves if not eqx.is_array_like(leaf)]
    return found + list(_foreign_nodes(structure)) if _has_foreign_nodes(structure) else found


def _foreign_nodes(structure: Any) -> Iterator[tuple[type, object]]:
    """The class and the static fields of each node that is neither Python's nor this package's."""
    node = structure.node_data()
    if node is not None and _package(node[0].__module__) not in ("builtins", "jaxswim"):
        yield node
    for child in structure.children():
        yield from _foreign_nodes(child)


@functools.lru_cache(maxsize=256)
def _has_foreign_nodes(structure: Any) -> bool:
    return any(_foreign_nodes(structure))


class _Walk:
    """Goes through users' code and any data. A library's code is taken never to change."""

    def __init__(self) -> None:
        self._hash = hashlib.sha1(usedforsecurity=False)
        self._seen: dict[int, tuple[int, object]] = {}  # which keeps each object alive, and so its id its own
        self._extensions: set[str] = set()  # installed packages that are users' all the same
        self._met_a_user = False

    def digest(self, roots: Iterable[object]) -> bytes | None:
        waiting = list(roots)
        while waiting:
            value = waiting.pop()
            if type(value) in _ATOMS:
                self._hash.update(repr((value, _file_stamp(value))).encode())
            elif id(value) in self._seen:
                self._hash.update(b"@%d" % self._seen[id(value)][0])
            else:
                self._seen[id(value)] = len(self._seen), value
                parts = self._parts(value)
                self._hash.update(f"{type(value).__name__}({len(parts)})".encode())
                waiting += parts
        return self._hash.digest() if self._met_a_user else None

    def _is_users(self, module: str | None) -> bool:
        found = _package(module) in self._extensions or not _is_library(module)
        self._met_a_user |= found
        return found

    def _parts(self, value: Any) -> list[object]:
        match value:
            case jax.Array() | np.ndarray():
                return _array_parts(value)
            case type():
                return self._class_parts(value)
            case types.FunctionType():
                return self._function_parts(value)
            case types.MethodType(__func__=types.FunctionType() as function):
                return self._function_parts(function, value.__self__)
            case types.MethodType():
                return [value.__func__, value.__self__]
            case types.BuiltinFunctionType():
                # Adding to a list, as a log of calls does, reads nothing of it.
                return [value.__qualname__, None if value.__name__ == "append" else value.__self__]
            case types.CodeType():
                return [value.co_code, *value.co_names, *value.co_consts]
            case types.ModuleType():
                return [value.__name__, *(_members(value) if self._is_users(value.__name__) else ())]
            case property():
                return [value.fget]
            case os.PathLike():
                return [os.fspath(value)]
        if type(value) in (list, tuple, set, frozenset):
            return list(value)
        if type(value) in (dict, types.MappingProxyType) or value is os.environ:
            return [*value, *value.values()]
        return [type(value), *_state(value)]

    def _class_parts(self, kind: type) -> list[object]:
        package = _package(kind.__module__)
        if issubclass(kind, Module) and package != "jaxswim":
            self._extensions.add(package)
        own = [*kind.__bases__, *_members(kind)] if self._is_users(kind.__module__) else []
        return [kind.__module__, kind.__qualname__, *own]

    def _function_parts(self, function: types.FunctionType, *bound: object) -> list[object]:
        code, cells = function.__code__, {}
        for name, cell in zip(code.co_freevars, function.__closure__ or ()):
            with contextlib.suppress(ValueError):  # it has no value yet
                cells[name] = cell.cell_contents
        if not self._is_users(module := function.__globals__.get("__name__")):
            # It may wrap a user's function, as `jax.grad` does.
            wrapped = () if _is_published(function) else cells.values()
            return [module, code.co_qualname, *bound, *wrapped, os.environ if function is os.getenv else None]
        parts = [code, function.__defaults__, function.__kwdefaults__, vars(function)]
        if bound and code.co_argcount and "__class__" not in cells:  # `super()` passes it on unseen
            cells[code.co_varnames[0]] = bound[0]
        else:
            parts += bound
        scopes = {"local": cells, "global": function.__globals__, "import": sys.modules}
        reads = (read for read in _reads(code) if read.name in scopes[read.scope])
        return parts + [_follow(scopes[read.scope][read.name], read.steps) for read in reads]


def _package(module: str | None) -> str:
    return str(module).partition(".")[0]


@functools.cache
def _is_library(module: str | None) -> bool:
    """Whether a module is this package's, Python's own, or installed."""
    package = _package(module)
    files = (getattr(sys.modules.get(str(name)), "__file__", None) for name in (module, package))
    if (file := next(filter(None, files), None)) is None:
        return package in sys.stdlib_module_names
    folders = Path(file).parents
    is_installed = any(one in (_PYTHON, _BESIDE_JAX) or one.name.endswith("-packages") for one in folders)
    return package == "jaxswim" or (is_installed and package != "__main__")


def _is_published(value: object) -> bool:
    """Whether a library has this by its name, so that it is no wrapper made for a user."""
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    is_named = isinstance(module, str) and isinstance(name, str) and _is_library(module)
    return is_named and getattr(sys.modules.get(str(module)), str(name), None) is value


def _members(owner: type | types.ModuleType) -> list[object]:
    """The names and values in a class or a module, without Python's bookkeeping."""
    named = vars(owner).items()
    return [part for pair in named if not pair[0].startswith("__") or callable(pair[1]) for part in pair]


def _array_parts(array: jax.Array | np.ndarray) -> list[object]:
    if has_tracers(array):
        return [next(_serial)]  # its value is new each time
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return _array_parts(jax.random.key_data(array))
    if isinstance(array, jax.Array) and array.is_deleted():
        return []
    data = np.ascontiguousarray(array)
    content = data.tolist() if data.dtype.hasobject else hashlib.sha1(data.view(np.uint8).data).digest()
    return [str(data.dtype), *array.shape, content, getattr(array, "mask", None)]


def _state(value: object) -> list[object]:
    """What an object holds, as `copy` would find it, or else what can be seen of it."""
    if callable(value) and _is_published(value):
        return [value.__module__, value.__name__]
    if isinstance(value, _CACHING):  # what it has cached is not its meaning
        return [vars(value).get("__wrapped__")]
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # each kind of object refuses in its own way
        return [id(value), getattr(value, "__wrapped__", None), getattr(value, "__dict__", None)]
    if isinstance(reduced, str):
        return [reduced]
    return [*reduced[:3], *(list(items or ()) for items in reduced[3:5])]


def _file_stamp(value: object) -> tuple[int, int] | None:
    """When the file that a string names was written, as the code may read it."""
    if isinstance(value, str) and "." in value and os.path.isfile(value):
        return os.stat(value).st_mtime_ns, os.stat(value).st_size
    return None


_Step = tuple[Literal[".", "["], Any]  # to an attribute, or to a key


class _Read(NamedTuple):
    scope: Literal["local", "global", "import"]
    name: str
    steps: tuple[_Step, ...] = ()


@functools.lru_cache(maxsize=4096)
def _reads(code: types.CodeType) -> tuple[_Read, ...]:
    """The variables that some code loads, as in `settings.trap["stiffness"]`.

    An instruction that is not recognised ends the steps, and then all of the object so far counts as read.
    """
    found: list[_Read] = []
    listed = [one for one in dis.get_instructions(code) if one.opname != "EXTENDED_ARG"]
    for index, one in enumerate(listed):
        if one.opname == "IMPORT_NAME":
            found.append(_Read("import", one.argval))
        elif one.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            found.append(_Read("global", one.argval, tuple(_steps(listed[index + 1 :]))))
        elif "LOAD_FAST" in one.opname or one.opname == "LOAD_DEREF":
            # Some instructions load two variables at once.
            *others, last = one.argval if isinstance(one.argval, tuple) else (one.argval,)
            found += [_Read("local", name) for name in others]
            found.append(_Read("local", last, tuple(_steps(listed[index + 1 :]))))
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            found += _reads(constant)
        elif isinstance(constant, str) and "globals" in code.co_names:
            found.append(_Read("global", constant))
    return tuple(dict.fromkeys(found))


def _steps(instructions: list[dis.Instruction]) -> Iterator[_Step]:
    rest = iter(instructions)
    for one in rest:
        if one.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            yield ".", one.argval
        elif one.opname in ("LOAD_CONST", "LOAD_SMALL_INT") and _is_subscript(next(rest, one)):
            yield "[", one.argval
        else:
            return


def _is_subscript(instruction: dis.Instruction) -> bool:
    return instruction.opname == "BINARY_SUBSCR" or instruction.argrepr == "[]"


def _follow(value: Any, steps: tuple[_Step, ...]) -> object:
    """As far along the steps as can be gone by looking up, with nothing computed."""
    with contextlib.suppress(Exception):  # the code may never take the branch that fails
        for kind, key in steps:
            if kind == "[" and (type(value) in (dict, list, tuple) or value is os.environ):
                value = value[key]
            elif kind == "." and not isinstance(inspect.getattr_static(value, key, None), property):
                value = getattr(value, key)
            else:
                break
    return value
