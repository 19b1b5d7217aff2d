"""Points that cover a surface evenly. It runs on the host, and draws nothing at random."""

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

Points = Float[np.ndarray, "n 3"]

_ROUNDS = 40


def spiral(count: int) -> Points:
    """Fibonacci's, on the unit sphere."""
    number = np.arange(count) + 0.5
    x, angle = 1 - 2 * number / count, number * np.pi * (3 - 5**0.5)
    return np.stack([x, np.sqrt(1 - x**2) * np.cos(angle), np.sqrt(1 - x**2) * np.sin(angle)], axis=1)


def cells(
    samples: Points, area: Float[np.ndarray, " n"], count: int, room: Float[np.ndarray, " n"] | None = None
) -> Int[np.ndarray, " n"]:
    """Each sample's patch, of so many compact ones, by Lloyd's iteration from points that are far apart.

    `room` is each sample's distance from its mirror image, if they are one part of a symmetric whole.
    """
    chosen, apart = [], np.linalg.norm(samples, axis=1) * 1e3 if room is None else room
    for _ in range(count):
        chosen.append(apart.argmax())
        apart = np.minimum(apart, np.linalg.norm(samples - samples[chosen[-1]], axis=1))
    centres, patch, tree = samples[chosen], np.zeros(len(samples), int), KDTree(samples)
    for _ in range(_ROUNDS):
        patch = np.asarray(KDTree(centres).query(samples)[1])
        centres = samples[tree.query(means(samples, area, patch))[1]]
    return patch


def means(values: Points, area: Float[np.ndarray, " n"], patch: Int[np.ndarray, " n"]) -> Points:
    return (
        np.stack([np.bincount(patch, area * x) for x in values.T], axis=1) / np.bincount(patch, area)[:, None]
    )


def unit(vectors: Points) -> Points:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
