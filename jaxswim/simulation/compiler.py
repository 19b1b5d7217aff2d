"""Compiling with the XLA options that suit a simulation."""

import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.extend.core
import jax.monitoring
import jax.numpy as jnp

from jaxswim import edits, progress
from jaxswim.arrays import real
from jaxswim.checks import has_tracers
from jaxswim.dynamics import traced
from jaxswim.geometry import platforms
from jaxswim.simulation import cache, memory

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# Up to this many slots, most runs take less time than compiling them does.
SMALL = 1000

# `benchmarks/compiler_options.py` shows what each saves.
_OPTIONS: dict[str, object] = {
    # Only matrix products go to the YNNPACK library. Its sums over short axes double the cost of a batch.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# Fewer of LLVM's passes hardly slow a small system, but a large one by half.
_FOR_SMALL: dict[str, object] = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
if jax.__version_info__ >= (0, 11):
    # Each distinct kernel takes about as long to compile, however little it does, and these passes make many.
    # The second splits each sum into a tree, without which a long one would round badly.
    _OPTIONS["xla_disable_hlo_passes"] = "while-loop-invariant-code-motion"
    _FOR_SMALL["xla_disable_hlo_passes"] = "while-loop-invariant-code-motion,tree_reduction_rewriter"
else:
    _OPTIONS |= {
        # The older code generator compiles faster, and vectorises the sums over pairs.
        "xla_cpu_use_fusion_emitters": False,
        # Each part has a fixed cost, so there are no more than can be compiled at once.
        "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
    }
# Subnormal numbers are flushed as on a CPU, or these versions make a slow loop of each scatter-add.
_FOR_DEVICES = {"xla_gpu_ftz": True} if jax.__version_info__ < (0, 11, 1) else {}


def jit(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`equinox.filter_jit`, with the options of XLA's CPU compiler that suit a simulation.

    What it compiles is kept on disk for the next process, and it says so when that takes long. It
    compiles again when a value that the function reads, such as a global, has changed.

    Parameters
    ----------
    function
        Its arrays are traced. Other arguments, Python numbers among them, compile again for each value.

    Example
    -------
    >>> def speed(swimmer):
    ...     return js.swim_speed(js.simulate(*js.alone(swimmer), periods=3, steps_per_period=100))
    >>> slope = js.jit(eqx.filter_grad(speed))(js.Swimmer())
    >>> print(f"{slope.gait.curvature:.3f}")
    0.006
    """
    return _watched(function, _by_size)


def jit_with_floats(function: Callable[..., _Result], is_small: bool) -> Callable[..., _Result]:
    """`jit`, which does not compile again for other Python floats in the first argument.

    A user's module may need its floats as they are, to branch on say. Such a module gets them.
    """
    compiled, unsuited = _watched(function, lambda *call: _tuned(_noting, is_small)(*call)), set()

    def as_array(leaf: Any) -> Any:
        is_weak = isinstance(leaf, jax.Array) and leaf.weak_type and leaf.dtype.kind == "f"
        return real(leaf) if is_weak or isinstance(leaf, float) else leaf

    def call(first: Any, *rest: Any) -> _Result:
        leaves, structure = jax.tree.flatten(first)
        if structure not in unsuited:
            try:
                return compiled(jax.tree.map(as_array, first), *rest)
            except (TypeError, ValueError, LookupError, AttributeError, AssertionError) as error:
                if memory.is_exhausted(error) or not any(isinstance(leaf, float) for leaf in leaves):
                    raise
                unsuited.add(structure)
        return compiled(first, *rest)

    return call


def is_traced(tree: Any) -> bool:
    """Whether this is inside `jit`, or holds values from `vmap` or `grad`."""
    # A fresh operation is traced under `jit` even when every input is a constant.
    return has_tracers((tree, jnp.negative(0)))


def options(is_small: bool = False, platform: platforms.Platform | None = None) -> dict[str, Any]:
    """Those that this version of XLA has, and that the user has not set."""
    wanted = _OPTIONS | (_FOR_SMALL if is_small else {})
    given, wanted = (
        os.getenv("XLA_FLAGS", ""),
        wanted if (platform or platforms.current()) == "cpu" else _FOR_DEVICES,
    )
    wanted = {name: value for name, value in wanted.items() if f"--{name}" not in given}
    return wanted if _are_known(**wanted) else {k: v for k, v in wanted.items() if _are_known(**{k: v})}


def _watched(
    function: Callable[_Arguments, _Result], tuned: Callable[..., Any]
) -> Callable[_Arguments, _Result]:
    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        cache.turn_on()
        _listen()
        with progress.activity("" if progress.is_under_way() else "Running"):
            result, slots = (tuned if _may_have_options() else _plain)(function, args, kwargs)
        traced.note(*slots)
        return result

    return call


def _noting(function: Callable[..., _Result], args: tuple, kwargs: dict) -> tuple[_Result, tuple[int, ...]]:
    """Also the slots of its rollouts, which a cached trace then still knows."""
    with traced.noting() as slots:
        return function(*args, **kwargs), tuple(slots)


_plain = edits.filter_jit(_noting)


def _if_small(*call: Any) -> Any:
    slots = eqx.filter_eval_shape(_plain, *call)[1]
    return _plain(*call) if slots and max(slots) <= SMALL else None


def _by_size(*call: Any) -> Any:
    """Only a trace shows the size. The two programs share it, and for a large system the first is empty."""
    return _tuned(_if_small, True)(*call) or _tuned(_plain, False)(*call)


def _tuned(function: Callable[..., Any], is_small: bool) -> Callable[..., Any]:
    return _tuned_for(function, is_small, platforms.current())


@functools.cache
def _tuned_for(
    function: Callable[..., Any], is_small: bool, platform: platforms.Platform
) -> Callable[..., Any]:
    return edits.filter_jit(function, compiler_options=options(is_small, platform))


def _may_have_options() -> bool:
    """JAX refuses them within another `jit`, and within `grad`, which makes programs of its own."""
    # Should a later JAX name these otherwise, it gets none.
    trace: Any = getattr(jax.extend.core, "find_top_trace", lambda _: None)(())
    while type(trace).__name__ == "BatchTrace":
        trace = getattr(trace, "parent_trace", None)
    return type(trace).__name__ == "EvalTrace"


@functools.cache
def _are_known(**options: object) -> bool:
    try:
        jax.jit(jnp.negative).lower(0).compile(options)  # pyright: ignore[reportArgumentType]
    except (RuntimeError, ValueError, TypeError):
        return False
    return True


@functools.cache
def _listen() -> None:
    """Let what is under way tell compiling from its own work. JAX reports each stage's start and its end."""

    def stage(change: int, event: str, *_: Any, **__: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            progress.note_compiling(change)

    jax.monitoring.register_scalar_listener(functools.partial(stage, 1))
    jax.monitoring.register_event_duration_secs_listener(functools.partial(stage, -1))
