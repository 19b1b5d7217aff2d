"""Small vectors and matrices, with their components first.

The long axes come last so that compiled loops run over segments and vectorise.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswim.geometry.fusion import stack, unfused


def real(value: Any) -> Float[Array, "..."]:
    """A parameter as a float array, so that changing it neither recompiles nor hides it from `grad`."""
    return jnp.asarray(value, dtype=float)


def dot(a: Float[Array, "k ..."], b: Float[Array, "k ..."]) -> Float[Array, "..."]:
    # Written out, as a reduction would end the fused loop around it.
    return sum((a[k] * b[k] for k in range(1, len(a))), start=a[0] * b[0])


@unfused
def cross(a: Float[Array, "3 ..."], b: Float[Array, "3 ..."]) -> Float[Array, "3 ..."]:
    return stack([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def norm(a: Float[Array, "k ..."]) -> Float[Array, "..."]:
    """The length, with a zero derivative at zero."""
    square = dot(a, a)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def identity(size: int, like: Float[Array, "..."]) -> Float[Array, "size size ..."]:
    """An identity matrix that broadcasts against one scalar per element of `like`."""
    return jnp.eye(size, dtype=like.dtype).reshape(size, size, *[1] * like.ndim)


def outer(a: Float[Array, "i ..."], b: Float[Array, "j ..."]) -> Float[Array, "i j ..."]:
    return a[:, None] * b[None]


def skew(a: Float[Array, "3 ..."]) -> Float[Array, "3 3 ..."]:
    """The matrix of b ↦ a × b."""
    basis = np.cross(np.eye(3)[:, None], np.eye(3)[None], axisc=1).astype(a.dtype)
    return dot(jnp.asarray(basis.reshape(3, 3, 3, *[1] * (a.ndim - 1))), a)


def matvec(a: Float[Array, "i j ..."], b: Float[Array, "j ..."]) -> Float[Array, "i ..."]:
    return dot(a.swapaxes(0, 1), b)


def matmul(a: Float[Array, "i j ..."], b: Float[Array, "j k ..."]) -> Float[Array, "i k ..."]:
    return dot(a.swapaxes(0, 1)[:, :, None], b[:, None])


@unfused
def blocks(rows: list[list[Float[Array, "_ _ ..."]]]) -> Float[Array, "i j ..."]:
    return jnp.concatenate([jnp.concatenate(row, axis=1) for row in rows])
