"""Extrapolating the unknowns, by modified divided differences, which suit substeps of any length."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxswim.dynamics.model import Model
from jaxswim.dynamics.state import DIFFERENCES, State
from jaxswim.mechanics.substep import Field

Table = Float[Array, "D 6 R W"]


def rescaled(state: State, model: Model) -> Table:
    """The state's table, for its next substep. With equal substeps it holds backward differences as it is."""
    dtype, is_known = state.differences.dtype, jnp.arange(1, DIFFERENCES) < state.streak
    spans = jnp.maximum(jnp.concatenate([state.span[None], state.spans]), 1).astype(dtype)
    # A force belongs to the end of its substep. A move goes as its length, at the rate of its middle.
    gaps = jnp.stack([spans[:-1], spans[:-1] + spans[1:]])
    growth = jnp.where(is_known, gaps[:, :-1].cumsum(axis=1) / gaps[:, 1:].cumsum(axis=1), 0)
    force, rate = jnp.pad(growth, [(0, 0), (1, 0)], constant_values=1).cumprod(axis=1)[..., None, None, None]
    is_force = (jnp.arange(6) < 3)[:, None, None] & ~model.is_root
    return state.differences * jnp.where(is_force, force, rate * (spans[0] / spans[1]))


def predict(differences: Table, known: Int[Array, ""], model: Model) -> Field:
    """Extrapolate each chain's unknowns, to the order that would have done best last time."""
    order = jnp.arange(DIFFERENCES)[:, None, None]
    # The difference of order k was the error of the extrapolation from k terms.
    error = model.lanes.totals(jnp.sum(differences[:, 3:] ** 2, axis=1))
    if not model.is_smooth:  # that may then be no terms at all
        terms = jnp.where(order < known, error, jnp.inf).argmin(axis=0)
        return jnp.where(order[:, None] < terms, differences, 0).sum(axis=0)
    terms = jnp.where((order >= 1) & (order < known), error, jnp.inf).argmin(axis=0)
    return differences[0] + sum(jnp.where(k <= terms, differences[k], 0) for k in range(1, DIFFERENCES))


def differences_after(differences: Table, x: Field) -> Table:
    table = [x]
    for old in differences[:-1]:
        table.append(table[-1] - old)
    return jnp.stack(table)
