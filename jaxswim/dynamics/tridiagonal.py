"""Symmetric block-tridiagonal systems, one for each filament, solved side by side."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxswim.geometry.fusion import unfused
from jaxswim.geometry.vectors import matmul, matvec

_matmul = unfused(matmul)


class Tridiagonal(eqx.Module):
    """A block LDLᵀ factorisation. `upper[n]` couples block n to block n + 1; the last is zero."""

    inverse: Float[Array, "N k k M"]
    gain: Float[Array, "N k k M"]

    def __init__(self, diagonal: Float[Array, "k k N M"], upper: Float[Array, "k k N M"]):
        def eliminate(fill: Array, n: Array) -> tuple[Array, tuple[Array, Array]]:
            inverse = _invert(_block(diagonal, n) - fill)
            gain = _matmul(inverse, _block(upper, n))
            return _matmul(_block(upper, n).swapaxes(0, 1), gain), (inverse, gain)

        nothing = jnp.zeros_like(diagonal[:, :, 0])
        _, (self.inverse, self.gain) = lax.scan(eliminate, nothing, jnp.arange(diagonal.shape[2]))

    def solve(self, b: Float[Array, "k N M"]) -> Float[Array, "k N M"]:
        def down(passed: Array, n: Array) -> tuple[Array, Array]:
            left = _block(b, n) - passed
            return _matvec(self.gain, n, left, True), left

        def up(below: Array, n: Array) -> tuple[Array, Array]:
            x = _matvec(self.inverse, n, _row(left, n)) - _matvec(self.gain, n, below)
            return x, x

        zero, blocks = jnp.zeros_like(b[:, 0]), jnp.arange(b.shape[1])
        _, left = lax.scan(down, zero, blocks)
        return lax.scan(up, zero, blocks, reverse=True)[1].swapaxes(0, 1)


def _block(field: Float[Array, "... N M"], n: Array) -> Float[Array, "... M"]:
    return lax.dynamic_index_in_dim(field, n, field.ndim - 2, keepdims=False, allow_negative_indices=False)


def _row(table: Float[Array, "N ..."], n: Array) -> Float[Array, "..."]:
    return lax.dynamic_index_in_dim(table, n, keepdims=False, allow_negative_indices=False)


def _matvec(table: Float[Array, "N k k M"], n: Array, v: Array, transposed: bool = False) -> Array:
    return matvec(_row(table, n).swapaxes(0, 1) if transposed else _row(table, n), v)


def _invert(matrix: Float[Array, "k k M"]) -> Float[Array, "k k M"]:
    """Gauss–Jordan in place. The blocks are quasi-definite, so they need no pivoting."""
    index = jnp.arange(len(matrix))

    def sweep(k: Array, a: Array) -> Array:
        in_row, in_column = (index == k)[:, None, None], (index == k)[:, None]
        row = lax.dynamic_index_in_dim(a, k, 0, keepdims=False)
        column = lax.dynamic_index_in_dim(a, k, 1)
        row = jnp.where(in_column, 1, row) / lax.dynamic_index_in_dim(row, k, 0)
        return jnp.where(in_row, row, jnp.where(in_column, 0, a) - column * row)

    return lax.fori_loop(0, len(matrix), sweep, matrix)
