"""The springs that link a network's filaments."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxswim.arrays import typed
from jaxswim.checks import NOT_NEGATIVE, Range, has_tracers
from jaxswim.errors import InputError
from jaxswim.mechanics.binding import Binding
from jaxswim.mechanics.central import hooke
from jaxswim.mechanics.links import Law, Linked, Links, Pairs
from jaxswim.mechanics.substep import History, Substep, Trial, root_of
from jaxswim.mechanics.term import Failures
from jaxswim.module import Module, Numbers
from jaxswim.status import Cause

REST_LENGTH = 2.2


def _rows(ends: ArrayLike) -> Int[Array, "K 4"]:
    Range(-1, 2**31 - 1, whole=True).check("Springs.ends", ends)
    ends = jnp.asarray(ends) if has_tracers(ends) else np.asarray(ends)
    # Pairs of (filament, segment), and one flat list, mean the same.
    if ends.size % 4 or (ends.size and ends.shape[1:] not in [(), (2, 2)] and ends.shape[-1] != 4):
        raise InputError(
            f"Springs.ends must have rows of (filament, segment, filament, segment), not shape {ends.shape}"
        )
    return typed(ends.reshape(-1, 4), np.int32)


def check_ends(ends: np.ndarray, lengths: Int[np.ndarray, " M"], name: str = "the spring") -> None:
    owner, segment = ends[:, ::2], ends[:, 1::2]
    exists = (owner >= 0) & (owner < len(lengths)) & (segment >= 0)
    exists &= segment < lengths.take(owner.astype(int), mode="clip")
    good = exists.all(axis=1) & (ends % 1 == 0).all(axis=1) & (ends[:, :2] != ends[:, 2:]).any(axis=1)
    for row in ends[~good][:1]:
        raise InputError(
            f"{name} '{' '.join(f'{n:g}' for n in row)}' does not join two existing segments: it must be "
            "(filament, segment, filament, segment), counted from 0"
        )


class Springs(Module):
    """Hookean springs between segments' centres, by nearest image, with a rest length of 2.2 radii.

    Parameters
    ----------
    ends
        A row of (filament, segment, filament, segment) for each. Rows of −1 are padding.
    stiffness
        k'_s = k_s L³/K_B, with the swimmer's L and K_B.
    binding
        A `Binding`, for links that come and go. By default they hold for ever.

    Example
    -------
    >>> line = np.outer(2.2 * np.arange(15), [1, 0, 0])
    >>> tow = js.Springs([[0, 14, 1, 0]], stiffness=3.6)  # from the swimmer's tail to a passive filament
    >>> system, start = js.from_positions(js.Swimmer(), [line, line + [33.5, 0, 0]], springs=tow)
    """

    ends: Int[Array, "K 4"] = eqx.field(converter=_rows)
    stiffness: Float[Array, ""] = eqx.field(converter=Numbers(NOT_NEGATIVE))
    binding: Binding | None = eqx.field(default=None, kw_only=True)

    def _check(self) -> None:
        if not isinstance(self.binding, Binding | None):
            raise InputError(f"binding must be a Binding(...), not {self.binding!r}")

    def repulsion(self, square: Float[Array, " K"]) -> Float[Array, " K"]:
        """The force over the distance, from the squared distance."""
        distance = jnp.sqrt(square)
        return hooke(self.stiffness, REST_LENGTH - distance, distance).repulsion


class Network(Linked):
    """Those springs as a term."""

    springs: Springs  # for their law alone
    scale: Float[Array, ""]
    ends: Pairs

    def pairs(self, step: Substep) -> Pairs:
        return self.ends

    def law(self, step: Substep, history: History | None) -> Law:
        if step.random is None:
            return eqx.Partial(self._repulsion, None)
        random = step.random.links(self.ends.first.shape) * root_of(self.springs.stiffness * self.scale)
        return eqx.Partial(self._repulsion, random)

    def check(self, step: Substep, work: Links, trial: Trial) -> Failures:
        if step.slip is None:
            return {}
        span = work.separation(trial.increment[:3])
        torn = abs(trial.segments.domain.nearest(span) - span).max(axis=0) > 0
        return {Cause.OVERSTRETCHED: self.ends.blamed(torn, trial.segments.present.size)}

    def _repulsion(self, random: Float[Array, " K"] | None, square: Float[Array, " K"]) -> Float[Array, " K"]:
        repulsion = self.scale * self.springs.repulsion(square)
        return repulsion if random is None else repulsion + random * jax.lax.rsqrt(square)
