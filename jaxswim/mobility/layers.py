"""The wave-space part of what walls add, on a grid's layers once they are in Hartley modes along x and y."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxswim.geometry.fusion import unfused
from jaxswim.mobility.slit import Cell, Scalar, scalars

Layers = Float[Array, "layer X Y"]
Amplitudes = list[Float[Array, "m X Y"]]


@unfused
def reflected(
    cell: Cell, density: Float[Array, "layer C X Y"], variances: tuple[float, float] | None
) -> Float[Array, "layer C X Y"]:
    """From forces and torques to velocities and spins, for the `variances` of sources and of targets.

    Without them, three more channels have the forces times their variances, and get half the Laplacian.
    """
    source, target = variances or (None, None)
    kinds = scalars(cell)
    like = [
        [jax.ShapeDtypeStruct((len(one.table), *density.shape[2:]), density.dtype) for one in kind]
        for kind in kinds
    ]
    (along,) = jax.linear_transpose(
        lambda parts: _turned(cell, parts), channels := list(density.swapaxes(0, 1))
    )(channels)
    (driven,) = jax.linear_transpose(lambda amplitudes: _motion(cell, amplitudes, source), like)(
        _apart(along)
    )
    answer = [[_times(one.table, part) for one, part in zip(*pair)] for pair in zip(kinds, driven)]
    return jnp.stack(_apart(_turned(cell, _apart(_motion(cell, answer, target)))), axis=1)


@unfused
def _apart(fields: list[Layers]) -> list[Layers]:
    return fields


def _wave_vectors(cell: Cell) -> tuple[np.ndarray, ...]:
    return np.ix_(*(2 * np.pi / side * (np.arange(n) - n // 2) for side, n in zip(cell.box[:2], cell.shape)))


def _turned(cell: Cell, parts: list[Layers]) -> list[Layers]:
    """Vectors' x, y and z, from their parts along the wave vector, across it and up."""
    kx, ky = _wave_vectors(cell)
    k, turned = np.hypot(kx, ky), []
    # Derivatives along x and y, over k. The mean flow takes the place of a wave along x.
    x, y = (
        (mean - part / np.where(k > 0, k, 1)).astype(parts[0].dtype) for part, mean in ((kx, k == 0), (ky, 0))
    )
    for along, across, up in zip(parts[::3], parts[1::3], parts[2::3]):
        turned += [
            x * jnp.flip(along, 1) + y * jnp.flip(across, 2),
            y * jnp.flip(along, 2) - x * jnp.flip(across, 1),
            up,
        ]
    return turned


def _motion(cell: Cell, amplitudes: list[Amplitudes], variance: float | None) -> list[Layers]:
    """Along the wave vector, across it and up."""
    psi, chi, phi = (
        _on_layers(kind, parts, orders) for kind, parts, orders in zip(scalars(cell), amplitudes, (4, 3, 5))
    )
    k = np.hypot(*_wave_vectors(cell)).astype(psi[0].dtype)
    square = k**2
    vorticity = (psi[2] - square * psi[0]) / 2
    velocity = [psi[1] - k * phi[3], chi[0], k * psi[0] + phi[0] - phi[4]]
    faxen = [
        (psi[3] - square * psi[1]) / 2 - k * phi[1],
        (chi[2] - square * chi[0]) / 2,
        k * vorticity - phi[2],
    ]
    spin = [chi[1] / 2, k * phi[0] - vorticity, k * chi[0] / 2]
    if variance is None:
        return [*velocity, *spin, *faxen]
    return [*(u + variance * more for u, more in zip(velocity, faxen)), *spin]


def _on_layers(kind: Sequence[Scalar], amplitudes: Amplitudes, orders: int) -> list[Layers]:
    joined = jnp.concatenate(amplitudes)
    shapes = np.concatenate([one.shapes[:orders] for one in kind], axis=2).astype(joined.dtype)
    return [jnp.tensordot(shape, joined, 1, precision="highest") for shape in shapes]


@unfused
def _times(table: Float[np.ndarray, "m m x y"], amplitudes: Float[Array, "m X Y"]) -> Float[Array, "m X Y"]:
    """The four modes of one wavenumber share their matrix."""
    for axis in (-1, -2):
        half = amplitudes.shape[axis] // 2 + 1
        sides = (amplitudes, jnp.flip(amplitudes, axis))
        amplitudes = jnp.stack([jnp.split(side, [half - 1], axis)[1] for side in sides])
    answer = (table.astype(amplitudes.dtype) * amplitudes[:, :, None]).sum(axis=3)
    for axis in (-2, -1):
        answer = jnp.concatenate([jnp.flip(jnp.split(answer[1], [1], axis)[1], axis), answer[0]], axis)
    return answer
