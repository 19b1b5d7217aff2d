"""A gait that lags behind another, as in a metachronal wave."""

import equinox as eqx
from jaxtyping import Array, Float

from jaxswim.mechanics.gaits import Gait
from jaxswim.module import Numbers


class Delayed(Gait):
    gait: Gait
    delay: Float[Array, ""] = eqx.field(converter=Numbers())  # in periods

    def __call__(self, s: Float[Array, " J"], time: Float[Array, ""]) -> Float[Array, "3 J"]:
        return self.gait(s, time - self.delay)

    def _beats_to_resolve(self) -> float:
        return self.gait._beats_to_resolve()
