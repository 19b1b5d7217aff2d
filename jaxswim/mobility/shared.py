"""A mobility's product as one piece of a program, for where a step needs it in several places."""

import equinox as eqx
from jax import lax

from jaxswim.geometry.segments import Segments
from jaxswim.mechanics.substep import Field
from jaxswim.mobility.base import Mobility


@eqx.filter_jit
@eqx.filter_checkpoint
def product(mobility: Mobility, segments: Segments, load: Field) -> Field:
    """It is traced and differentiated once, and its kernels are alike wherever it is used.

    Reverse mode works it out again, as each value that it kept would take a kernel of its own.
    """
    return lax.optimization_barrier(mobility(segments, load))
