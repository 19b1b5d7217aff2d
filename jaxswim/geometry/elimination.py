"""Gauss–Jordan elimination of small matrices, side by side along their trailing axes.

There is no pivoting, so a matrix must be positive or quasi-definite. LAPACK is no substitute: it takes many
kernels on a GPU, and two of its batches at once can deadlock two cores.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxswim.geometry import platforms
from jaxswim.geometry.fusion import unfused


def invert(matrix: Float[Array, "k n ..."]) -> Float[Array, "k n ..."]:
    """In place: [A | B] becomes [A⁻¹ | A⁻¹B], where B may have no columns."""

    def sweep(k: int | Array, a: Array) -> Array:
        rows, columns = (jnp.arange(size).reshape(-1, *[1] * (a.ndim - 2)) for size in a.shape[:2])
        in_row, in_column = (rows == k)[:, None], columns == k

        def pick(values: Array, axis: int, keepdims: bool = True) -> Array:
            if isinstance(k, int):
                return lax.index_in_dim(values, k, axis, keepdims)
            return lax.dynamic_index_in_dim(values, k, axis, keepdims)

        @unfused  # so that the matrix is updated in place
        def pivoted(a: Array) -> tuple[Array, Array]:
            row = pick(a, 0, keepdims=False)
            return jnp.where(in_row, -1, pick(a, 1)), jnp.where(in_column, 1, row) / pick(row, 0)

        column, row = pivoted(a)
        return jnp.where(in_row | in_column, 0, a) - column * row

    if platforms.current() != "gpu":  # which alone fuses sweeps to good effect
        return lax.fori_loop(0, len(matrix), sweep, matrix)
    for k in range(len(matrix)):
        matrix = sweep(k, matrix)
    return matrix


def solve(matrix: Float[Array, "k k ..."], b: Float[Array, "k ..."]) -> Float[Array, "k ..."]:
    """A⁻¹b, which for an ill-conditioned A leaves a smaller residual than a product with the inverse."""
    return invert(jnp.concatenate([matrix, b[:, None]], axis=1))[:, -1]
