"""Symmetric block-tridiagonal systems, one for each filament, solved side by side."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxswim.geometry import platforms
from jaxswim.geometry.elimination import invert
from jaxswim.geometry.fusion import unfused
from jaxswim.geometry.vectors import matmul, matvec

_matmul = unfused(matmul)


class Tridiagonal(eqx.Module):
    """A factorised system. `upper[n]` couples the first rows of block n to block n + 1; the last is zero."""

    factors: "_Sweeps | _Reduction"

    def __init__(self, diagonal: Float[Array, "k k N M"], upper: Float[Array, "j k N M"]):
        self.factors = (_Sweeps if platforms.current() == "cpu" else _Reduction)(diagonal, upper)

    def solve(self, b: Float[Array, "k N M"]) -> Float[Array, "k N M"]:
        return self.factors.solve(b)


class _Sweeps(eqx.Module):
    """Block LDLᵀ, which takes the least arithmetic, in N turns."""

    inverse: Float[Array, "N k k M"]
    gain: Float[Array, "N k k M"]

    def __init__(self, diagonal: Float[Array, "k k N M"], upper: Float[Array, "j k N M"]):
        def eliminate(n: Array, fill: Array) -> tuple[Array, tuple[Array, Array]]:
            inverse = invert(_block(diagonal, n) - fill)
            gain = _matmul(inverse[:, : len(upper)], _block(upper, n))
            return _matmul(_block(upper, n).swapaxes(0, 1), gain[: len(upper)]), (inverse, gain)

        self.inverse, self.gain = _sweep(eliminate, diagonal, 1)

    def solve(self, b: Float[Array, "k N M"]) -> Float[Array, "k N M"]:
        def down(n: Array, passed: Array) -> tuple[Array, Array]:
            left = _block(b, n) - passed
            return _matvec(self.gain, n, left, True), left

        def up(n: Array, below: Array) -> tuple[Array, Array]:
            x = _matvec(self.inverse, n, _row(left, n)) - _matvec(self.gain, n, below)
            return x, x

        left = _sweep(down, b, 1)
        return _sweep(up, b, -1).swapaxes(0, 1)


class _Reduction(eqx.Module):
    """Parallel cyclic reduction, in log₂ N turns.

    In each, every block eliminates its two neighbours, and is left coupled to those twice as far away.
    """

    gains: list[tuple[Float[Array, "k k N M"], Float[Array, "k k N M"]]]  # from before, and from after
    inverse: Float[Array, "k k N M"]

    def __init__(self, diagonal: Float[Array, "k k N M"], upper: Float[Array, "j k N M"]):
        self.gains, upper = [], jnp.pad(upper, [(0, len(diagonal) - len(upper)), (0, 0), (0, 0), (0, 0)])
        for turn in range((diagonal.shape[2] - 1).bit_length()):
            inverse, lower = invert(diagonal), _shifted(upper, -(2**turn)).swapaxes(0, 1)
            before = matmul(lower, _shifted(inverse, -(2**turn)))
            after = matmul(upper, _shifted(inverse, 2**turn))
            diagonal -= matmul(before, lower.swapaxes(0, 1)) + matmul(after, upper.swapaxes(0, 1))
            upper = -matmul(after, _shifted(upper, 2**turn))
            self.gains.append((before, after))
        self.inverse = invert(diagonal)

    def solve(self, b: Float[Array, "k N M"]) -> Float[Array, "k N M"]:
        for turn, (before, after) in enumerate(self.gains):
            b -= (before * _shifted(b, -(2**turn)) + after * _shifted(b, 2**turn)).sum(axis=1)
        return matvec(self.inverse, b)


def _sweep(
    turn: Callable[[Array, Array], tuple[Array, PyTree]], like: Float[Array, "... N M"], way: int
) -> PyTree:
    """Down the rows or up them. Each turn passes one row on, and keeps what else it returns."""
    rows = like.shape[-2]

    def go_on(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], PyTree]:
        passed, kept = turn(*carry)
        return (carry[0] + way, passed), kept

    start = jnp.asarray(0 if way > 0 else rows - 1), jnp.zeros_like(like[..., 0, :])
    return lax.scan(go_on, start, length=rows, reverse=way < 0)[1]


def _shifted(field: Float[Array, "... N M"], by: int) -> Float[Array, "... N M"]:
    """Row n + `by` in row n, or zero if there is none."""
    return lax.pad(field, field.dtype.type(0), [(0, 0, 0)] * (field.ndim - 2) + [(-by, by, 0), (0, 0, 0)])


def _block(field: Float[Array, "... N M"], n: Array) -> Float[Array, "... M"]:
    return lax.dynamic_index_in_dim(field, n, field.ndim - 2, keepdims=False, allow_negative_indices=False)


def _row(table: Float[Array, "N ..."], n: Array) -> Float[Array, "..."]:
    return lax.dynamic_index_in_dim(table, n, keepdims=False, allow_negative_indices=False)


def _matvec(table: Float[Array, "N k k M"], n: Array, v: Array, transposed: bool = False) -> Array:
    return matvec(_row(table, n).swapaxes(0, 1) if transposed else _row(table, n), v)
