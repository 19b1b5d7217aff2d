"""Steering XLA's CPU compiler towards loops that vectorise. Nothing here changes a result."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float

_Arguments, _Result = ParamSpec("_Arguments"), TypeVar("_Result")

# With fewer elements than this, extra loops cost more than they save.
_LARGE = 1000


def unfused(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compile a function apart from its caller, so that its arguments and results are computed once.

    Otherwise XLA may repeat cheap-looking work for every element that uses it, or fuse a transpose into a
    loop that would have vectorised. On a CPU it drops `optimization_barrier` before it fuses.
    """

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if not _worth_steering((args, kwargs)):
            return function(*args, **kwargs)
        arrays, rest = eqx.partition((args, kwargs), lambda leaf: isinstance(leaf, jax.Array))

        def apart(arrays: tuple) -> _Result:
            args, kwargs = eqx.combine(arrays, rest)
            return function(*args, **kwargs)

        apart.__name__ = function.__name__
        return set_xla_metadata(jax.jit(apart)(arrays), inlineable="false")

    return call


def stack(components: Sequence[Float[Array, "..."]]) -> Float[Array, "k ..."]:
    """As `jnp.stack`, for use in an `unfused` function: a choice by index vectorises, unlike a concatenation."""
    if not _worth_steering(components):
        return jnp.stack(components)
    index = np.arange(len(components)).reshape(-1, *[1] * components[0].ndim)
    result = components[0]
    for k in range(1, len(components)):
        result = jnp.where(index == k, components[k], result)
    return result


def _worth_steering(tree: Any) -> bool:
    traced = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))  # pyright: ignore
    return any(leaf.size >= _LARGE for leaf in traced) and jax.default_backend() == "cpu"
