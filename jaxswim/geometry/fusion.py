"""Keeping XLA's CPU compiler from fusing too much."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.experimental.xla_metadata import set_xla_metadata

_Arguments, _Result = ParamSpec("_Arguments"), TypeVar("_Result")


def unfused(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compile a function apart from its caller, so that its arguments and results are computed once.

    Otherwise XLA may repeat cheap-looking work for every element that uses it, or fuse a transpose into a
    loop that would have vectorised. On a CPU it drops `optimization_barrier` before it fuses.
    """

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if jax.default_backend() != "cpu":
            return function(*args, **kwargs)
        arrays, rest = eqx.partition((args, kwargs), eqx.is_array)

        def whole(arrays: tuple) -> _Result:
            args, kwargs = eqx.combine(arrays, rest)
            return function(*args, **kwargs)

        return set_xla_metadata(jax.jit(whole)(arrays), inlineable="false")

    return call
