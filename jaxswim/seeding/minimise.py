"""Preconditioned L-BFGS. SciPy's takes no preconditioner, and can't bound the length of a step."""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from jaxswim.seeding.chains import Vertices

_MEMORY = 8
_LONGEST_STEP = 1.0
_BACKTRACKS = 25


def _inner(a: Vertices, b: Vertices) -> float:
    # Not BLAS, whose rounding depends on the number of threads: a seed must give one result.
    return float(np.einsum("kn,kn->", a, b))


def descend(
    energy: Callable[[Vertices], tuple[float, Vertices]],
    precondition: Callable[[Vertices], Vertices],
    vertices: Vertices,
) -> Iterator[tuple[Vertices, float]]:
    """The start, then ever lower points, with their energies. Ends when no step lowers the energy."""
    value, gradient = energy(vertices)
    eased = precondition(gradient)
    secants: deque[tuple[Vertices, Vertices, float]] = deque(maxlen=_MEMORY)
    scale = 1.0
    while True:
        yield vertices, value
        step, weights = -gradient, []
        for moved, change, curvature in reversed(secants):
            weights.append(_inner(moved, step) / curvature)
            step -= weights[-1] * change
        step = scale * precondition(step)
        for (moved, change, curvature), weight in zip(secants, reversed(weights)):
            step += (weight - _inner(change, step) / curvature) * moved
        if not _inner(gradient, step) < 0:
            return
        step *= min(1, _LONGEST_STEP / np.abs(step).max())
        for _ in range(_BACKTRACKS):
            lower, new_gradient = energy(vertices + step)
            if lower < value + 1e-4 * _inner(gradient, step):
                break
            step *= 0.3
        else:
            return
        change, new_eased = new_gradient - gradient, precondition(new_gradient)
        curvature = _inner(step, change)
        if curvature > 0:
            secants.append((step, change, curvature))
            scale = curvature / _inner(change, new_eased - eased)
        vertices, value, gradient, eased = vertices + step, lower, new_gradient, new_eased
