"""The beat of an alga's flagellum."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxswim.mechanics.gaits import Gait
from jaxswim.module import Numbers

# The swing's variation along the flagellum, over its mean.
_RIPPLE = 0.15 / 0.7


class Breaststroke(Gait):
    """Gallagher and Smith's (2018) beat for *Chlamydomonas*. It curls away from the head's axis.

    The tangent's angle is curvature · s + swing · (1 + 0.21 sin 2πs) · cos 2π(t/T − waves · s), with s in L.
    The first segment is fixed to the head, so the first joint takes the whole swing of the base.

    Parameters
    ----------
    curvature
        The mean, in 1/L.
    swing
        In radians.
    waves
        The wavelengths along the flagellum.

    Example
    -------
    >>> pair = [[36, 0], [36, 180]]
    >>> alga = js.Swimmer(gait=js.Breaststroke(), sperm_number=3, head_radius=14, flagella=pair)
    """

    curvature: Float[Array, ""] = eqx.field(converter=Numbers(), default=2.5)
    swing: Float[Array, ""] = eqx.field(converter=Numbers(), default=0.7)
    waves: Float[Array, ""] = eqx.field(converter=Numbers(), default=1.0)

    def __call__(self, s: Float[Array, " J"], time: Float[Array, ""]) -> Float[Array, "3 J"]:
        segments = len(s) + 1
        centre = s + 0.5 / segments
        swing = self.swing * (1 + _RIPPLE * jnp.sin(2 * jnp.pi * centre))
        angle = self.curvature * centre + swing * jnp.cos(2 * jnp.pi * (time - self.waves * centre))
        bend = segments * jnp.diff(angle, prepend=0)
        return jnp.stack([jnp.zeros_like(bend), bend, jnp.zeros_like(bend)])

    def _beats_to_resolve(self) -> float:
        return 1.0
