"""The interface that every fluid model has."""

import abc

import equinox as eqx
from jaxtyping import Array, Float

from jaxswim.geometry.segments import Segments


class Mobility(eqx.Module):
    """Subclass this for a fluid model of your own: only `__call__` is needed."""

    @abc.abstractmethod
    def __call__(self, segments: Segments, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
        """Velocities and spins from forces and torques, with a = η = 1. Padding carries no load."""
