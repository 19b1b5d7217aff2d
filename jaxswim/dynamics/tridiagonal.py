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

    def __init__(self, diagonal: Float[Array, "N k k M"], upper: Float[Array, "N k k M"]):
        def eliminate(fill: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            diagonal, upper = row
            inverse = _invert(diagonal - fill)
            gain = _matmul(inverse, upper)
            return _matmul(upper.swapaxes(0, 1), gain), (inverse, gain)

        _, (self.inverse, self.gain) = lax.scan(eliminate, jnp.zeros_like(diagonal[0]), (diagonal, upper))

    def solve(self, b: Float[Array, "N k M"]) -> Float[Array, "N k M"]:
        def down(passed: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, gain, b = row
            return matvec(gain.swapaxes(0, 1), b - passed), matvec(inverse, b - passed)

        def up(below: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            gain, y = row
            x = y - matvec(gain, below)
            return x, x

        zero = jnp.zeros_like(b[0])
        _, y = lax.scan(down, zero, (self.inverse, self.gain, b))
        return lax.scan(up, zero, (self.gain, y), reverse=True)[1]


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
