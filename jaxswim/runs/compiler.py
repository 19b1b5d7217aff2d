"""Compiling with the XLA options that suit a simulation."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def jit(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`equinox.filter_jit`, with XLA's older CPU code generator.

    It compiles faster than the default one, and it alone vectorises the sums over pairs.
    """
    plain = eqx.filter_jit(function)
    tuned = functools.cache(lambda: eqx.filter_jit(function, compiler_options=_options()))  # pyright: ignore

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        # Only the outermost jit may have options.
        return (plain if is_traced(()) else tuned())(*args, **kwargs)

    return call


def is_traced(tree: Any) -> bool:
    """Whether this is inside `jit`, or holds values from `vmap` or `grad`."""
    # A fresh operation is traced under `jit` even when every input is a constant.
    leaves = [*jax.tree.leaves(tree), jnp.negative(0)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)  # pyright: ignore


@functools.cache
def _options() -> dict[str, Any]:
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(jnp.negative).lower(0).compile(options)  # pyright: ignore[reportArgumentType]
    except jax.errors.JaxRuntimeError:  # this XLA has no such choice
        return {}
    return options
