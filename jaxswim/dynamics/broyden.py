"""A guarded, preconditioned multisecant Broyden (Anderson) iteration. It serves linear systems too."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxswim.dynamics.equations import Field
from jaxswim.geometry.vectors import dot

SECANTS = 10
_SINGLE = jnp.float32


class Iterate(NamedTuple):
    x: Field
    residual: Field
    extra: Any  # what the function returned beside this residual
    norm: Float[Array, ""]  # 2-norm; infinite until the residual has been evaluated
    retreat: Field  # half of the last step, if that was refused
    refusals: Int[Array, ""]  # in a row
    evaluations: Int[Array, ""]
    steps: Float[Array, "K n"]  # secants, scaled so that each change in the residual has norm 1
    changes: Float[Array, "K n"]
    gram: Float[Array, "K K"]
    secants: Int[Array, ""]

    @property
    def error(self) -> Float[Array, ""]:
        return jnp.where(jnp.isfinite(self.norm), jnp.max(abs(self.residual)), jnp.inf)


def begin(x: Field, extra: Any = None) -> Iterate:
    zero, store = jnp.zeros((), jnp.int32), jnp.zeros((SECANTS, x.size), _SINGLE)
    gram, infinite = jnp.zeros((SECANTS, SECANTS), _SINGLE), jnp.full((), jnp.inf, x.dtype)
    return Iterate(
        x, jnp.zeros_like(x), extra, infinite, jnp.zeros_like(x), zero, zero, store, store, gram, zero
    )


def reopen(at: Iterate) -> Iterate:
    """For a function that has changed a little: forget the residual, but keep the secants."""
    return at._replace(
        residual=jnp.zeros_like(at.x),
        extra=jax.tree.map(jnp.zeros_like, at.extra),
        norm=jnp.full_like(at.norm, jnp.inf),
        refusals=jnp.zeros_like(at.refusals),
    )


def iterate(
    function: Callable[[Field, Any], tuple[Field, Any]],
    precondition: Callable[[Field], Field],
    at: Iterate,
    go_on: Callable[[Iterate], Bool[Array, ""]],
) -> Iterate:
    """Drive `function(x, the last extra)` towards zero for as long as `go_on` says."""

    def improve(at: Iterate) -> Iterate:
        step = jnp.where(at.refusals > 0, at.retreat, _propose(at, precondition))
        residual, extra = function(at.x + step, at.extra)
        norm = jnp.linalg.norm(residual.ravel())
        # A step that doubles the residual is taken again at half the length, and the secants are dropped.
        accepted = jnp.isfinite(norm) & (norm <= 2 * at.norm)
        new = (at.x + step, residual, extra, norm)
        x, residual, extra, norm = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, at[:4])

        change = (residual - at.residual).ravel()
        size = jnp.linalg.norm(change)
        useful = jnp.isfinite(at.norm) & (size > 0)
        slot = at.secants % SECANTS

        def stored(store: Array, secant: Array) -> Array:
            row = jnp.where(useful, secant / size, 0).astype(_SINGLE)
            return lax.dynamic_update_index_in_dim(store, row, slot, 0)

        changes = stored(at.changes, change)
        overlaps = _times(changes, changes[slot])
        return Iterate(
            *(x, residual, extra, norm),
            retreat=step / 2,
            refusals=jnp.where(accepted, 0, at.refusals + 1),
            evaluations=at.evaluations + 1,
            steps=stored(at.steps, step.ravel()),
            changes=changes,
            gram=at.gram.at[slot].set(overlaps).at[:, slot].set(overlaps),
            secants=jnp.where(accepted, at.secants + useful, 0),
        )

    return lax.while_loop(go_on, improve, at)


def _propose(at: Iterate, precondition: Callable[[Field], Field]) -> Field:
    """Remove what the secants explain of the residual, and precondition the rest."""
    scale = jnp.where(jnp.isfinite(at.norm) & (at.norm > 0), at.norm, 1)
    residual = at.residual / scale
    kept = jnp.arange(SECANTS) < at.secants
    gram = jnp.where(kept & kept[:, None], at.gram, 0) + 1e-5 * jnp.eye(SECANTS, dtype=_SINGLE)
    weights = jnp.linalg.solve(gram, kept * _times(at.changes, residual.ravel().astype(_SINGLE)))

    def mixed(store: Array) -> Field:
        return dot(store, weights).reshape(at.x.shape)

    return -scale * (mixed(at.steps) + precondition(residual - mixed(at.changes)))


def _times(matrix: Float[Array, "K n"], vector: Float[Array, " n"]) -> Float[Array, " K"]:
    return jnp.matmul(matrix, vector, precision="highest")
