"""Chains whose stiffness has a symmetric part of rank two in each lane, by Woodbury's identity."""

from collections.abc import Sequence
from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxswim.dynamics.tridiagonal import Tridiagonal

# Those of the terms' `Stiffness`.
Arrows = Sequence[Float[Array, "2 6 R W"] | None]


class Arrow(eqx.Module):
    """A + u vᵀ + v uᵀ, where A is factorised already."""

    rest: "Tridiagonal | Arrow"
    sides: Float[Array, "2 6 R W"]  # u and v
    gains: Float[Array, "2 k R W"]  # what a unit of u·z, or of v·z, takes from A's own solution z

    def __init__(self, rest: "Tridiagonal | Arrow", sides: Float[Array, "2 6 R W"]):
        self.rest, self.sides = rest, sides
        moves = jax.vmap(rest.solve)(jnp.pad(sides, [(0, 0), (0, 3), (0, 0), (0, 0)]))
        (uu, uv), (_, vv) = jax.vmap(self._along)(moves)
        across = 1 + uv
        gains = jnp.stack([vv * moves[0] - across * moves[1], uu * moves[1] - across * moves[0]])
        self.gains = gains / (uu * vv - across**2)

    def solve(self, b: Float[Array, "k R W"]) -> Float[Array, "k R W"]:
        z = self.rest.solve(b)
        along_u, along_v = self._along(z)
        return z - along_u * self.gains[0] - along_v * self.gains[1]

    def _along(self, z: Float[Array, "k R W"]) -> Float[Array, "2 W"]:
        return (self.sides * z[:6]).sum(axis=(1, 2))


def with_arrows(chains: Tridiagonal, arrows: Arrows) -> Tridiagonal | Arrow:
    return reduce(Arrow, [sides for sides in arrows if sides is not None], chains)
