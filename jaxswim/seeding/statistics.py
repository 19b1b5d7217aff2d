"""What was seeded, in numbers."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxswim.checks import whole
from jaxswim.errors import InputError
from jaxswim.geometry.domain import Domain
from jaxswim.mechanics.filament import SPACING
from jaxswim.seeding.contacts import searched, separations, tree
from jaxswim.seeding.inputs import SEGMENT_VOLUME
from jaxswim.seeding.swimmers import unit_length
from jaxswim.system.system import Start, System
from jaxswim.system.trajectory import Trajectory


class NetworkStatistics(NamedTuple):
    """Of the passive filaments. L is the swimmer's length."""

    volume_fraction: float
    filaments: int
    springs: int
    lengths: Float[np.ndarray, " filament"]  # in L
    connectivity: Int[np.ndarray, " node"]  # the ends that meet at each node
    nodes: Float[np.ndarray, "node 3"]  # the mean of those ends' centres, in the box
    distance: Float[np.ndarray, " bin"]  # in L, up to half the box's shortest side
    pair_distribution: Float[np.ndarray, " bin"]  # g(r), which is 1 for nodes placed independently


def volume_fraction(system: System) -> float:
    """φ, counting each passive segment as a sphere. It is zero in unbounded fluid.

    Parameters
    ----------
    system
        A `System`. Its swimmers, heads and spheres don't count.

    Example
    -------
    >>> system, start = js.suspension(js.Swimmer(), volume_fraction=0.04, box=38.8, key=1)
    >>> print(f"{js.volume_fraction(system):.4f}")  # of whole filaments
    0.0398
    """
    segments = np.asarray(system.lengths)[len(system.swimmer_of) :].sum()
    return float(segments * SEGMENT_VOLUME / system.domain.volume)


def network_statistics(system: System, start: Start | Trajectory, bins: int = 40) -> NetworkStatistics:
    """A network's `lengths`, its `connectivity` and its nodes' `pair_distribution`, with lengths in L.

    Parameters
    ----------
    system
        One with springs, from which the nodes are found, and a box.
    start
        Its `Start`, or a run for its first frame.
    bins
        Of the pair distribution, up to half the box's shortest side.

    Example
    -------
    >>> drawn = js.network(js.Swimmer(), nodes=50, connection_probability=1, key=1, relax=False)
    >>> len(js.network_statistics(*drawn).nodes)
    50
    """
    if system.springs is None or system.box is None or math.isinf(system.box[2]):
        raise InputError("network statistics need springs and a periodic box, as js.network gives")
    lengths, length = np.asarray(system.lengths), unit_length(system.swimmers, system.scales)
    if isinstance(start, Start):
        centre = np.asarray(start.position, float)[np.arange(start.quaternion.shape[1]) < lengths[:, None]]
    else:
        centre = np.asarray(start.position[0])[np.asarray(start.filament) >= 0]
    ends = np.asarray(system.springs.ends)
    ends, heads = ends[ends[:, 0] >= 0], np.cumsum(lengths) - lengths
    passive = (np.arange(len(lengths)) >= len(system.swimmer_of)) & (lengths > 0)
    tips = np.concatenate([heads[passive], heads[passive] + lengths[passive] - 1])
    meetings = _meetings(heads[ends[:, ::2]] + ends[:, 1::2], tips)

    nodes, box = np.zeros((len(meetings), 3)), searched(system.box, system.wall)
    for node, met in zip(nodes, meetings):
        offset = separations(centre[met].T, np.outer([1, 0], np.arange(len(met))), box)
        node[:] = (centre[met[0]] + offset.mean(axis=1)) % box
    distance, pair_distribution = _pair_distribution(nodes, system.domain, whole("bins", bins, 1, 10_000))
    return NetworkStatistics(
        volume_fraction=volume_fraction(system),
        filaments=int(passive.sum()),
        springs=len(ends),
        lengths=lengths[passive] * SPACING / length,
        connectivity=np.array([len(met) for met in meetings], int),
        nodes=nodes,
        distance=distance / length,
        pair_distribution=pair_distribution,
    )


def _meetings(springs: Int[np.ndarray, "spring 2"], tips: Int[np.ndarray, " end"]) -> list[list[int]]:
    """The segments at each node: groups that are all linked to one another, then the ends left over.

    Connected components would not do, as a filament of one segment belongs to two nodes.
    """
    linked, meetings = defaultdict(list), []
    for a, b in springs.tolist():
        linked[a].append(b)
        linked[b].append(a)
    for a, b in springs.tolist():
        if b not in linked[a]:
            continue
        met = [a]
        for other in list(linked[a]):
            if other not in met and all(other in linked[member] for member in met):
                for member in met:
                    linked[member].remove(other)
                    linked[other].remove(member)
                met.append(other)
        meetings.append(met)
    loose = np.bincount(tips)
    used = np.bincount(np.array([end for met in meetings for end in met], int), minlength=len(loose))
    loose = np.maximum(loose - used[: len(loose)], 0)
    return meetings + [[end] for end in np.repeat(np.arange(len(loose)), loose).tolist()]


def _pair_distribution(
    nodes: Float[np.ndarray, "node 3"], domain: Domain, bins: int
) -> tuple[np.ndarray, np.ndarray]:
    assert domain.box is not None
    edges, found = (
        np.linspace(0, min(domain.periods) / 2, bins + 1),
        tree(nodes, searched(domain.box, domain.wall)),
    )
    counted, ball = np.diff(found.count_neighbors(found, edges)), 4 / 3 * math.pi * edges**3
    if (gap := domain.gap) is not None:  # the part of it that is between the walls, on average
        ball = np.where(
            edges < gap, ball * (1 - 3 * edges / (8 * gap)), math.pi * gap * (edges**2 - gap**2 / 6)
        )
    expected = max(len(nodes) * (len(nodes) - 1), 1) * np.diff(ball) / domain.volume
    return (edges[1:] + edges[:-1]) / 2, counted / expected
