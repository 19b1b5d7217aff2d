"""The Stokes flow of Gaussian blobs, in closed form. The host and compiled code share it."""

import math
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from jaxswim.geometry.vectors import Real
from jaxswim.mobility.pairwise import Coefficients

# The variances at which a blob has a sphere's drag.
FORCE_VARIANCE = 1 / math.pi
TORQUE_VARIANCE = (6 * math.sqrt(math.pi)) ** (-2 / 3)

# Source plus target, for velocity from force, for the coupling, and for spin from torque.
SEGMENT_VARIANCES = (2 * FORCE_VARIANCE, FORCE_VARIANCE + TORQUE_VARIANCE, 2 * TORQUE_VARIANCE)
POINT_VARIANCES = (FORCE_VARIANCE, TORQUE_VARIANCE, TORQUE_VARIANCE)
# In radii. Further from a sphere, its flow is a sum of powers to within rounding.
GAUSSIAN_REACH = 5.0


def _boys(x: Any) -> tuple[Real, Real, Real, Real]:
    """exp(−x) and F_n(x) = ∫₀¹ t²ⁿ exp(−x t²) dt for n = 0, 1, 2, which unlike erf(r)/rⁿ are tame at zero."""
    xp, erf = (np, scipy.special.erf) if isinstance(x, np.ndarray) else (jnp, jax.scipy.special.erf)
    decay, close = xp.exp(-x), x.real < 0.5
    small, large = xp.where(close, x, 0), xp.where(close, 1, x)
    series = 0.0
    for k in reversed(range(14)):
        series = 1 / (math.factorial(k) * (2 * k + 5)) - small * series
    down1 = (2 * small * series + decay) / 3
    inverse = 1 / np.sqrt(large) if xp is np else jax.lax.rsqrt(large)  # each division would be a kernel
    up0, half = math.sqrt(math.pi) / 2 * erf(large * inverse) * inverse, inverse**2 / 2
    up1 = (up0 - decay) * half
    return (
        decay,
        xp.where(close, 2 * small * down1 + decay, up0),
        xp.where(close, down1, up1),
        xp.where(close, series, (3 * up1 - decay) * half),
    )


def _peak(width: Real | complex) -> Any:
    # For arrays of JAX, a general power is ten times slower.
    return jax.lax.rsqrt(width) / width if isinstance(width, jax.Array) else width**-1.5


def gaussian(square: Real, variances: tuple[Real | complex, ...] = SEGMENT_VARIANCES) -> Coefficients:
    """The force-coupling mobility of a pair in unbounded fluid, from its squared distance."""
    v, w, z = variances
    peak_v, peak_w, peak_z = (_peak(2 * math.pi * variance) for variance in variances)
    _, v0, v1, v2 = _boys(square / (2 * v))
    _, _, w1, _ = _boys(square / (2 * w))
    decay, _, z1, z2 = _boys(square / (2 * z))
    return Coefficients(
        a=peak_v * v * (v0 + v1) / 2,
        b=peak_v * (v1 - v2) / 2,
        c=-peak_w * w1 / 2,
        d=peak_z * (decay - z1) / 4,
        e=peak_z * z2 / (4 * z),
    )


def unequal(square: Real, target: Real, source: Real, extra: Real = 0) -> Coefficients:
    """`gaussian` for two radii, and an `extra` variance. `c` is for the spin that a force gives."""
    both, coupling = target**2 + source**2, TORQUE_VARIANCE * target**2 + FORCE_VARIANCE * source**2
    return gaussian(square, (FORCE_VARIANCE * both + extra, coupling + extra, TORQUE_VARIANCE * both + extra))
