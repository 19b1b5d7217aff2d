"""A network whose links come and go, as a term."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxswim.arrays import namespace
from jaxswim.geometry.lanes import round_up
from jaxswim.mechanics.binding import Binding
from jaxswim.mechanics.central import hooke
from jaxswim.mechanics.links import Law, Links, Pairs
from jaxswim.mechanics.springs import REST_LENGTH, Network, Springs
from jaxswim.mechanics.substep import History, Substep, Trial, root_of
from jaxswim.mechanics.term import Failures

# Sets these draws apart from the thermal noise of the same key.
_STREAM = 0x6C696E6B


def all_bound(springs: Springs, dtype: np.dtype) -> History:
    """Each link's rest length, with the padding of the `Network`. It is 0 for one that has let go."""
    count, ends = len(springs.ends), springs.ends
    rest = namespace(ends).pad((ends[:, 0] >= 0) * REST_LENGTH, (0, round_up(count) - count)).astype(dtype)
    return History(rest, 0 * rest)


class TransientNetwork(Network):
    """The links hold through a substep, and its end has their events. Each has one draw, by the clock."""

    length: Float[Array, ""]  # L

    @property
    def binding(self) -> Binding:
        assert self.springs.binding is not None
        return self.springs.binding

    def law(self, step: Substep, history: History | None) -> Law:
        assert history is not None and history.value is not None
        random = None if step.random is None else step.random.links(history.value.shape)
        return eqx.Partial(self._pull, history.value, random)

    def advanced(self, step: Substep, history: History | None, square: Float[Array, " K"]) -> History:
        assert history is not None and history.value is not None
        rest, length = history.value, jnp.sqrt(square)
        force = self.springs.stiffness * (length - rest) / self.length
        after = self.binding.after(
            rest, length, force, step.interval / step.period, self._chances(step, rest)
        )
        return History(jnp.where(self.ends.listed, after, 0), history.change)

    def check(self, step: Substep, work: Links, trial: Trial) -> Failures:
        """Only a bound link can be overstretched."""
        assert work.history is not None and work.history.value is not None
        bound = Pairs(self.ends.first, self.ends.second, work.history.value > 0)
        return Network(self.springs, self.scale, bound).check(step, work, trial)

    def _pull(
        self, rest: Float[Array, " K"], random: Float[Array, " K"] | None, square: Float[Array, " K"]
    ) -> Float[Array, " K"]:
        stiffness, length = (rest > 0) * self.springs.stiffness * self.scale, jnp.sqrt(square)
        repulsion = hooke(stiffness, rest - length, length).repulsion
        return repulsion if random is None else repulsion + random * root_of(stiffness) * lax.rsqrt(square)

    def _chances(self, step: Substep, like: Float[Array, " K"]) -> Float[Array, " K"]:
        words = jnp.zeros(2, jnp.uint32) if self.binding.key is None else self.binding.key
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        for number in (_STREAM, step.steps_per_period, step.clock.step, step.clock.tick):
            key = jax.random.fold_in(key, number)
        # All 32 bits, as a slow link's chance in a substep may be below the least step of a float32's draw.
        return jax.random.bits(key, like.shape, jnp.uint32).astype(like.dtype) / 2.0**32
