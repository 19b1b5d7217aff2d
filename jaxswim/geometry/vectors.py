"""Small vectors and matrices, with their components first.

The long axes come last so that compiled loops run over segments and vectorise.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswim.checks import has_tracers
from jaxswim.geometry.fusion import is_large, unfused

# The host computes with NumPy and floats, and compiled code with JAX. Formulas that serve both take either.
Real = Array | np.ndarray | float
Either = TypeVar("Either", Array, np.ndarray)

LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3))


def dot(a: Float[Array, "k ..."], b: Float[Array, "k ..."]) -> Float[Array, "..."]:
    if is_large((a, b)):
        return _written_out(a, b)
    return _short(a, b) if len(a) <= 4 and has_tracers((a, b)) else _reduced(a, b)


def _reduced(a: Float[Array, "k ..."], b: Float[Array, "k ..."]) -> Float[Array, "..."]:
    rank = max(a.ndim, b.ndim)
    return (_widen(a, rank) * _widen(b, rank)).sum(axis=0)


@jax.jit
def _written_out(a: Float[Array, "k ..."], b: Float[Array, "k ..."]) -> Float[Array, "..."]:
    """This fuses with the loop around it, which a reduction would end."""
    return sum((a[k] * b[k] for k in range(1, len(a))), start=a[0] * b[0])


# In reverse, a reduction is one broadcast, where each written term would be padded and added.
_short = jax.custom_jvp(_written_out)
_short.defjvps(lambda change, _, a, b: _reduced(change, b), lambda change, _, a, b: _reduced(a, change))


@unfused
def bilinear(table: np.ndarray, a: Float[Array, "j ..."], b: Float[Array, "k ..."]) -> Float[Array, "i ..."]:
    """Σ table[i, j, k] a[j] b[k]. As a weighted sum it vectorises, unlike a stack of components."""
    rank = max(a.ndim, b.ndim)
    weights = table.astype(jnp.result_type(a, b)).reshape(*table.shape, *[1] * (rank - 1))
    if not is_large((a, b)):
        return (outer(_widen(a, rank), _widen(b, rank)) * weights).sum(axis=(1, 2))
    terms = [weights[:, j, k] * (a[j] * b[k]) for j, k in np.argwhere(table.any(axis=0)).tolist()]
    return jnp.asarray(sum(terms[1:], start=terms[0]))


def cross(a: Float[Array, "3 ..."], b: Float[Array, "3 ..."]) -> Float[Array, "3 ..."]:
    return bilinear(LEVI_CIVITA, a, b)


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
    return dot(jnp.asarray(LEVI_CIVITA.swapaxes(0, 1).reshape(3, 3, 3, *[1] * (a.ndim - 1)), a.dtype), a)


def matvec(a: Float[Array, "i j ..."], b: Float[Array, "j ..."]) -> Float[Array, "i ..."]:
    return dot(a.swapaxes(0, 1), b)


def matmul(a: Float[Array, "i j ..."], b: Float[Array, "j k ..."]) -> Float[Array, "i k ..."]:
    return dot(a.swapaxes(0, 1)[:, :, None], b[:, None])


@unfused
def blocks(rows: list[list[Float[Array, "_ _ ..."]]]) -> Float[Array, "i j ..."]:
    return jnp.concatenate([jnp.concatenate(row, axis=1) for row in rows])


def _widen(a: Float[Array, "k ..."], rank: int) -> Float[Array, "k ..."]:
    """With axes added after the components, so that the others broadcast."""
    return a.reshape(len(a), *[1] * (rank - a.ndim), *a.shape[1:])
