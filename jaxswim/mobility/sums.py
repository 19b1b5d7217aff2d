"""Sums over every pair of a target and a source, in memory that grows only with their numbers."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxswim.geometry import platforms

Components = Sequence[Float[Array, "..."]]
_Terms = tuple[Array, ...]
# From components of targets, of sources and of their loads, which all broadcast. It is linear in the load.
Kernel = Callable[[Components, Components, Components], _Terms]

# Pairs that are worked on at once: as many as stay in a CPU's cache, or as keep an accelerator busy.
BLOCK = {"cpu": 2**14, "gpu": 2**24, "tpu": 2**24}
# Later versions vectorise no reduction on a CPU, but do vectorise a sum that is kept for each target.
_REDUCES_WELL = jax.__version_info__ < (0, 11)


@jax.custom_jvp
def sum_sources(terms: tuple[Float[Array, "R W"], ...]) -> tuple[Float[Array, " R"], ...]:
    """Sum each term over its last axis. As one reduction, they share the work of computing the terms."""
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return tuple(lax.reduce(terms, zeros, _added, (1,)))


@sum_sources.defjvp
def _sum_sources_jvp(primals: tuple[_Terms], tangents: tuple[_Terms]) -> tuple[_Terms, _Terms]:
    return sum_sources(*primals), tuple(term.sum(axis=1) for term in tangents[0])


def over_all(
    kernel: Kernel, targets: Float[Array, "t T"], sources: Float[Array, "s S"], load: Float[Array, "l S"]
) -> Float[Array, "k T"]:
    """Each target's sums. The rows of targets and sources are their positions, and then any radii."""
    count, block = sources.shape[1], BLOCK[platforms.current()]

    def by_target(targets: Array) -> Array:
        return jnp.stack(sum_sources(kernel(list(targets[..., None]), list(sources), list(load))))

    if targets.shape[1] * count <= block:
        return by_target(targets)
    if _REDUCES_WELL or platforms.current() != "cpu":
        return in_blocks(by_target, targets, max(block // count, 8))
    return in_blocks(lambda targets: by_source(kernel, targets, sources, load), targets, block // 4)


def blocks(rows: Float[Array, "k N"], most: int, mode: str = "edge") -> Float[Array, "block k n"]:
    """The columns in equal blocks of up to so many, the last one filled up."""
    count = -(-rows.shape[1] // most)
    filled = jnp.pad(rows, [(0, 0), (0, -rows.shape[1] % count)], mode)
    return filled.reshape(len(rows), count, -1).swapaxes(0, 1)


def in_blocks(function: Callable[[Array], Array], targets: Float[Array, "t T"], most: int) -> Array:
    """A function of each column, applied to up to so many at a time."""
    if targets.shape[1] <= most:
        return function(targets)
    sums = lax.map(unstored(function), blocks(targets, most)).swapaxes(0, 1)
    return sums.reshape(len(sums), -1)[:, : targets.shape[1]]


def by_source(kernel: Kernel, targets: Array, sources: Array, load: Array) -> Float[Array, "k T"]:
    """`over_all` with no reduction in its loop."""
    most, components = max(BLOCK["cpu"] // 2 // targets.shape[1], 1), list(targets)
    each = blocks(sources, most)[..., None], blocks(load, most, "constant")[..., None]
    terms = unstored(lambda sources, load: kernel(components, list(sources), list(load)))
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(terms, each[0][0], each[1][0]))
    totals, _ = lax.scan(lambda total, block: (_added(total, terms(*block)), None), zeros, each)
    return jnp.stack(totals).sum(axis=1)


def unstored(function: Callable) -> Callable:
    """So that reverse mode keeps nothing for each pair."""
    return jax.checkpoint(function, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


def _added(a: _Terms, b: _Terms) -> _Terms:
    return tuple(x + y for x, y in zip(a, b))
