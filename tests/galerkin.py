"""The mobility of Gaussian blobs in a chamber, by Galerkin's method for each wavenumber."""

import itertools

import numpy as np
from numpy.polynomial import legendre

FORCE, TORQUE = 1 / np.pi, (6 * np.sqrt(np.pi)) ** (-2 / 3)


def mobility(position, box, radius=None, depth=None, largest=8.5):
    """`[sphere, 6, sphere, 6]`. Over one wall, the modes that decay are cut off at this `depth`."""
    radius = np.ones(len(position)) if radius is None else np.asarray(radius)
    top = box[2] if depth is None else depth
    count = int(0.62 * largest * top) + 12
    x, weight = legendre.leggauss(2 * count + 20)
    z, weight = top * (x + 1) / 2, weight * top / 2

    def basis(*factor):
        """Legendre's polynomials times this one, and two derivatives."""
        series = np.array(
            [
                np.pad(legendre.legmul(row, legendre.poly2leg(factor)), (0, count + 5))[: count + 5]
                for row in np.eye(count)
            ]
        ).T
        return [legendre.legval(x, legendre.legder(series, n, 2 / top)) for n in range(3)]

    def gram(a, b):
        return (a * weight) @ b.T

    def averages(functions, variance):
        width = variance * radius[:, None] ** 2
        blobs = np.exp(-((z - position[:, 2:]) ** 2) / (2 * width)) / np.sqrt(2 * np.pi * width)
        return [gram(blobs, f) for f in functions]

    clamped, pinned = basis(1, 0, -2, 0, 1), basis(1, 0, -1)
    plane = pinned if depth is None else basis(1, 1)
    (psi, chi, mean), (psi_t, chi_t, mean_t) = (
        [averages(f, variance) for f in (clamped, pinned, plane)] for variance in (FORCE, TORQUE)
    )
    of_psi, of_chi = ([gram(f, f) for f in each] for each in (clamped, pinned))

    def between(rows, energy):
        rows = np.stack(rows, axis=1).reshape(6 * len(position), -1)
        return (rows @ np.linalg.solve(energy, rows.conj().T)).real

    zero, energy = 0 * mean[0], gram(plane[1], plane[1])
    total = between([mean[0], zero, zero, zero, mean_t[1] / 2, zero], energy)
    total += between([zero, mean[0], zero, -mean_t[1] / 2, zero, zero], energy)
    reach = [int(largest * side / (2 * np.pi)) for side in box[:2]]
    for m, n in itertools.product(range(reach[0] + 1), range(-reach[1], reach[1] + 1)):
        kx, ky = 2 * np.pi * m / box[0], 2 * np.pi * n / box[1]
        square = kx**2 + ky**2
        if (m, n) <= (0, 0) or square > largest**2:
            continue
        wave = np.exp(1j * position[:, :2] @ [kx, ky])[:, None]
        u, w = (wave * np.exp(-v * radius[:, None] ** 2 * square / 2) for v in (FORCE, TORQUE))
        curl = 0.5j * w * (psi_t[2] - square * psi_t[0])
        poloidal = [
            1j * kx * u * psi[1],
            1j * ky * u * psi[1],
            square * u * psi[0],
            -ky * curl,
            kx * curl,
            zero,
        ]
        toroidal = [1j * ky * u * chi[0], -1j * kx * u * chi[0], zero]
        toroidal += [0.5j * kx * w * chi_t[1], 0.5j * ky * w * chi_t[1], square / 2 * w * chi_t[0]]
        total += 2 * between(poloidal, square * (of_psi[2] + 2 * square * of_psi[1] + square**2 * of_psi[0]))
        total += 2 * between(toroidal, square * (of_chi[1] + square * of_chi[0]))
    return total.reshape(len(position), 6, len(position), 6) / (box[0] * box[1])
