"""How a shell of blobs responds when it is alone in a fluid, for the preconditioner."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxswim import edits
from jaxswim.geometry.rotations import UPRIGHT
from jaxswim.geometry.segments import Segments
from jaxswim.mechanics.shells import Response, net
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.dense import matrix
from jaxswim.mobility.local import drag


@edits.filter_jit
def response(
    fluid: Mobility, offset: Float[Array, "3 n 1"], radius: Float[Array, "n 1"], fixed: bool
) -> Response:
    """The core comes first. A fixed body's unknowns are the moves that its core's load would undo alone."""
    offset, radius = lax.stop_gradient((offset, radius))
    count, dtype = len(radius), radius.dtype
    upright = jnp.broadcast_to(jnp.asarray(UPRIGHT, dtype)[:, None, None], (4, count, 1))
    spheres = Segments(offset, upright, jnp.ones((count, 1), bool), radius=radius, bodies=jnp.arange(count))
    mobility = lax.stop_gradient(matrix(fluid, spheres)).reshape(6 * count, -1)
    scale = lax.rsqrt(jnp.diag(mobility))
    # Single precision will do for a preconditioner, and every device can factorise in it.
    resistance = (
        scale[:, None] * jnp.linalg.inv((scale[:, None] * mobility * scale).astype(jnp.float32)) * scale
    )
    if fixed:
        own = drag(radius[0, 0])
        return Response(resistance, resistance[::count] / own[:, None], 0 * resistance[:, :6], jnp.diag(own))

    def totals(loads: Float[Array, "6n k"]) -> Float[Array, "6 k"]:
        return jax.vmap(lambda load: net(offset, load.reshape(6, count, 1))[:, 0, 0], 1, 1)(loads)

    towed = totals(resistance)
    body = totals(towed.T)
    to_body = jnp.linalg.solve(body.astype(jnp.float32), towed.astype(jnp.float32)).astype(dtype)
    return Response(resistance, to_body, towed.T, body)
