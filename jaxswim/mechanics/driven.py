"""Where the flagella that a term drives lie in the solver's lanes."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxswim.geometry.lanes import Lanes


class Driven(eqx.Module):
    """F flagella of up to N segments. A shorter one repeats its tail, so that it bends no further."""

    lane: tuple[int, ...] = eqx.field(static=True)
    top: tuple[int, ...] = eqx.field(static=True)  # the row of its first segment
    segments: tuple[int, ...] = eqx.field(static=True)

    @property
    def present(self) -> Bool[np.ndarray, "N F"]:
        return np.arange(max(self.segments))[:, None] < np.array(self.segments)

    def of(self, field: Float[Array, "*k R W"]) -> Float[Array, "*k N F"]:
        return jnp.asarray(field)[..., self._rows, np.array(self.lane)]

    def on_slots(self, values: Float[Array, "*k N F"], lanes: Lanes) -> Float[Array, "*k R W"]:
        field = jnp.zeros((*values.shape[:-2], *lanes.present.shape), values.dtype)
        return field.at[..., self._rows, np.array(self.lane)].add(jnp.where(self.present, values, 0))

    def on_joints(self, values: Float[Array, "*k N-1 F"], lanes: Lanes) -> Float[Array, "*k R W"]:
        """Each in the slot before its joint."""
        keep = [(0, 0)] * (values.ndim - 2)
        return self.on_slots(jnp.pad(jnp.where(self.present[1:], values, 0), [*keep, (0, 1), (0, 0)]), lanes)

    @property
    def _rows(self) -> Int[np.ndarray, "N F"]:
        return np.array(self.top) + self.present.cumsum(axis=0) - 1
