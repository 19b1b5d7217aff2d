"""The temperature, as users give it."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxswim.arrays import key_words, typed
from jaxswim.checks import NOT_NEGATIVE
from jaxswim.module import Module, Numbers


def words_of(key: int | Array | None) -> UInt32[Array, "2"] | None:
    return None if key is None else typed(key_words(key)[-2:].astype(np.uint32), np.uint32)


class Thermal(Module):
    """Brownian motion of every segment and body, with the covariance of the system's mobility.

    Parameters
    ----------
    temperature
        k_BT in K_B/L, which is L over the swimmer's persistence length.
    key
        A whole number or a JAX key, which fixes the noise. By default 0, or in an ensemble the member's
        number, so that members are independent.

    Example
    -------
    >>> system, start = js.alone(js.Swimmer(), thermal=js.Thermal(0.01, key=7))
    """

    temperature: Float[Array, ""] = eqx.field(converter=Numbers(NOT_NEGATIVE))
    key: UInt32[Array, "2"] | None = eqx.field(converter=words_of, default=None)
