"""The interface that every fluid model has."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Float

from jaxswim.geometry.box import Box
from jaxswim.geometry.domain import Domain
from jaxswim.geometry.neighbours import Neighbours
from jaxswim.geometry.segments import Segments
from jaxswim.geometry.sizing import Search
from jaxswim.module import Module

# From a cotangent of the motion to those of the `placement` and of the load.
Pullback = Callable[[Float[Array, "6 N M"]], tuple[Any, Float[Array, "6 N M"]]]
# From tangents of those two to that of the motion.
Pushforward = Callable[[Any, Float[Array, "6 N M"]], Float[Array, "6 N M"]]


class Mobility(Module):
    """Subclass this for a fluid model of your own: only `__call__` is needed.

    It must be linear in the load, symmetric and positive definite. Its array fields are differentiable.

    Parameters
    ----------
    segments
        Of a call: the `Segments`, which say where everything is.
    load
        Of a call: forces and then torques, `[6, N, M]` with a = η = 1. Velocities and spins come back
        likewise.

    Example
    -------
    >>> class Thickened(js.Mobility):
    ...     viscosity: jax.Array
    ...
    ...     def __call__(self, segments, load):
    ...         return js.RFT()(segments, load) / self.viscosity
    >>> system, start = js.alone(js.Swimmer(), mobility=Thickened(jnp.array(2.0)))
    """

    feels_wall: ClassVar[bool] = False  # whether it heeds `segments.wall`, without which a wall is refused
    feels_chamber: ClassVar[bool] = False  # whether it heeds that in a box, whose third side is then the gap
    feels_radius: ClassVar[bool] = False  # whether it heeds `segments.radius`, for heads and spheres
    feels_slide: ClassVar[bool] = False  # whether it heeds `segments.slide`, for a sheared box
    takes_shells: ClassVar[bool] = False  # whether its flow would make a shell of blobs act as a solid body
    is_local: ClassVar[bool] = False  # whether each segment moves by its own load alone
    # A class that declares one of these gets a shortcut. They are not inherited, as a subclass may differ.
    in_any_order: ClassVar[bool] = False  # it needs no column for each filament, so they may share lanes
    divergence_free: ClassVar[bool] = False  # away from walls, so that it needs no thermal drift there
    by_placement: ClassVar[bool] = False  # a `Freezable` one's only variables are positions and radii

    def __init_subclass__(cls, **options: object):
        super().__init_subclass__(**options)
        for name in {"in_any_order", "divergence_free", "by_placement"} - vars(cls).keys():
            setattr(cls, name, False)

    @abc.abstractmethod
    def __call__(self, segments: Segments, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]:
        """Velocities and spins from forces and torques, with a = η = 1. Padding carries no load."""

    def specialise(self, box: Box | None, count: int, tolerance: float) -> "Mobility":
        """The form that serves this box, number of segments and solver tolerance best."""
        return self

    def suited(self, domain: Domain, count: int, tolerance: float) -> "Mobility":
        """`specialise`, for a fluid whose form depends on the walls too."""
        return self.specialise(domain.box, count, tolerance)

    def feels_walls_of(self, domain: Domain) -> bool:
        return not domain.wall or (self.feels_wall if domain.box is None else self.feels_chamber)

    def highest(self, domain: Domain) -> float | None:
        """The greatest height that it serves, if that is short of the domain's."""
        return None

    def unbounded(self) -> "Mobility":
        """A form that needs no box. Its action on two joined segments preconditions the step."""
        return self


class Frozen(eqx.Module):
    """A mobility at fixed positions: a symmetric linear map that is cheap to apply again."""

    @abc.abstractmethod
    def __call__(self, load: Float[Array, "6 N M"]) -> Float[Array, "6 N M"]: ...


class Freezable(Mobility):
    """A mobility that is costly to set up. A step holds it fixed for as long as `accuracy` allows."""

    accuracy: eqx.AbstractVar[float]

    @property
    def search(self) -> Search | None:
        """The neighbours that `freeze` needs."""
        return None

    @abc.abstractmethod
    def freeze(self, segments: Segments, neighbours: Neighbours | None) -> Frozen: ...

    def roughly(self, segments: Segments, frozen: Any) -> tuple[Frozen, float] | None:
        """A cheaper form of `frozen` for small changes in a load, and how small: their share of its norm."""
        return None

    def pushforward(
        self, segments: Segments, neighbours: Neighbours | None, frozen: Frozen, load: Array
    ) -> Pushforward:
        """The derivative of a product, for a subclass to do faster than JAX would."""
        return jax.linearize(self._product(segments, neighbours), placement(segments), load)[1]

    def pullback(
        self, segments: Segments, neighbours: Neighbours | None, frozen: Frozen, load: Array
    ) -> Pullback:
        """The transpose of `pushforward`."""
        return jax.vjp(self._product(segments, neighbours), placement(segments), load)[1]

    def _product(self, segments: Segments, neighbours: Neighbours | None) -> Callable[[Any, Array], Array]:
        return lambda placed, load: self.freeze(eqx.tree_at(placement, segments, placed), neighbours)(load)


def placement(segments: Segments) -> Any:
    """The positions, or those and the radii."""
    return segments.position if segments.radius is None else (segments.position, segments.radius)
