"""A guarded, preconditioned multisecant Broyden (Anderson) iteration. It serves linear systems too."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxswim.geometry import elimination, platforms
from jaxswim.geometry.fusion import is_large
from jaxswim.geometry.platforms import pick, put
from jaxswim.geometry.vectors import dot
from jaxswim.mechanics.substep import Field

SECANTS = 10
_SINGLE = jnp.float32


class Iterate(NamedTuple):
    x: Field
    residual: Field
    extra: PyTree  # what the function returned beside this residual
    norm: Float[Array, ""]  # 2-norm; infinite until the residual has been evaluated
    retreat: Field  # half of the last step, if that was refused
    refusals: Int[Array, ""]  # in a row
    evaluations: Int[Array, ""]
    steps: Float[Array, "K n"]  # secants, scaled so that each change in the residual has norm 1
    changes: Float[Array, "K n"]
    gram: Float[Array, "K K"]  # of the changes, but for the latest
    secants: Int[Array, ""]

    @property
    def error(self) -> Float[Array, ""]:
        return jnp.where(jnp.isfinite(self.norm), _largest(self.residual), jnp.inf)


class Move(NamedTuple):
    """How the iteration came to a point. Adding the step to the last point rounds much of it away."""

    step: Field
    extra: PyTree  # of the last point


def begin(x: Field, extra: PyTree = None) -> Iterate:
    zero, store = jnp.zeros((), jnp.int32), jnp.zeros((SECANTS, x.size), _SINGLE)
    gram, infinite = jnp.zeros((SECANTS, SECANTS), _SINGLE), jnp.full((), jnp.inf, x.dtype)
    return Iterate(
        x, jnp.zeros_like(x), extra, infinite, jnp.zeros_like(x), zero, zero, store, store, gram, zero
    )


def restart(at: Iterate, x: Field, extra: PyTree) -> Iterate:
    """For another function altogether. Secants past their count have no weight, so they need no clearing."""
    zero = jnp.zeros_like(at.secants)
    return reopen(at)._replace(x=x, extra=extra, evaluations=zero, secants=zero)


def reopen(at: Iterate) -> Iterate:
    """For a function that has changed a little: forget the residual, but keep the secants."""
    return at._replace(
        residual=jnp.zeros_like(at.x),
        norm=jnp.full_like(at.norm, jnp.inf),
        refusals=jnp.zeros_like(at.refusals),
    )


def evaluated(at: Iterate, residual: Field, extra: PyTree) -> Iterate:
    """As `reopen`, but with the new function's residual."""
    (norm,) = _norms(residual)
    finite = jnp.isfinite(norm)
    return at._replace(
        residual=jnp.where(finite, residual, 0),
        extra=extra,
        norm=jnp.where(finite, norm, jnp.inf),
        refusals=(~finite).astype(at.refusals.dtype),
        evaluations=at.evaluations + 1,
    )


def iterate(
    function: Callable[[Field, Move], tuple[Field, PyTree]],
    precondition: Callable[[Field], Field],
    at: Iterate,
    go_on: Callable[[Iterate], Bool[Array, ""]],
) -> Iterate:
    """Drive `function` towards zero for as long as `go_on` says."""

    def improve(at: Iterate) -> Iterate:
        proposed, gram = _propose(at, precondition)
        step = jnp.where(at.refusals > 0, at.retreat, proposed)
        residual, extra = function(at.x + step, Move(step, at.extra))
        change = residual - at.residual
        norm, size = _norms(residual, change)
        # A step that doubles the residual is taken again at half the length, and the secants are dropped.
        accepted = jnp.isfinite(norm) & (norm <= 2 * at.norm)
        new = (at.x + step, residual, extra, norm)
        x, residual, extra, norm = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, at[:4])

        useful = accepted & jnp.isfinite(at.norm) & (size > 1e-30)
        slot = at.secants % SECANTS

        stride, change = (
            jnp.where(useful, v * (1 / size), 0).astype(_SINGLE).ravel() for v in (step, change)
        )
        return Iterate(
            *(x, residual, extra, norm),
            retreat=step / 2,
            refusals=jnp.where(accepted, 0, at.refusals + 1),
            evaluations=at.evaluations + 1,
            steps=put(at.steps, stride, slot),
            changes=put(at.changes, change, slot),
            gram=gram,
            secants=jnp.where(accepted, at.secants + useful, 0),
        )

    def judged(at: Iterate) -> tuple[Iterate, Bool[Array, ""]]:
        # Under `vmap` a loop's condition is worked out twice, so it is only read there.
        return at, go_on(at)

    with jax.named_scope("iterate"):  # by which profiles and benchmarks know this loop
        return lax.while_loop(lambda carry: carry[1], lambda carry: judged(improve(carry[0])), judged(at))[0]


def _propose(at: Iterate, precondition: Callable[[Field], Field]) -> tuple[Field, Float[Array, "K K"]]:
    """Remove what the secants explain of the residual, and precondition the rest. Also completes `gram`."""
    scale = jnp.where(jnp.isfinite(at.norm) & (at.norm > 0), at.norm, 1)
    residual, latest = at.residual * (1 / scale), (at.secants - 1) % SECANTS
    both = jnp.stack([residual.ravel().astype(_SINGLE), pick(at.changes, latest)])
    explained, overlaps = jnp.unstack(_times(at.changes, both), axis=1)
    is_latest = jnp.arange(SECANTS) == latest
    gram = jnp.where(is_latest[:, None], overlaps, jnp.where(is_latest, overlaps[:, None], at.gram))
    weights = _weights(gram, explained, at.secants)

    def mixed(store: Array) -> Field:
        return dot(store, weights).reshape(at.x.shape)

    return -scale * (mixed(at.steps) + precondition(residual - mixed(at.changes))), gram


def _norms(*fields: Field) -> list[Float[Array, ""]]:
    if platforms.current() == "gpu":  # in one pass
        return list(jnp.linalg.norm(jnp.stack(fields).reshape(len(fields), -1), axis=1))
    return [jnp.sqrt(dot(field, field).sum()) for field in fields]


def _largest(field: Field) -> Float[Array, ""]:
    # A CPU vectorises no reduction, so most of a large one is written out.
    return jnp.max(functools.reduce(jnp.maximum, abs(field)) if is_large(field) else abs(field))


def _times(matrix: Float[Array, "K n"], vectors: Float[Array, "2 n"]) -> Float[Array, "K 2"]:
    if platforms.current() == "cpu":  # where a product with one vector would not be vectorised
        return jnp.matmul(matrix, vectors.T, precision="highest")
    return (matrix[:, None] * vectors).sum(axis=2)


def _weights(gram: Float[Array, "K K"], b: Float[Array, " K"], count: Int[Array, ""]) -> Float[Array, " K"]:
    """The least-squares mix of the first `count` secants."""
    size, ridge = len(b), 1e-5
    kept = jnp.arange(size) < count
    gram = jnp.where(kept & kept[:, None], gram, 0) + ridge * jnp.eye(size, dtype=_SINGLE)
    return elimination.solve(gram, kept * b)
