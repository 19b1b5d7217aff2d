"""Ragged filaments on the host, described by the ends of their segments."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.transform import Rotation

from jaxswim.dynamics.system import Start
from jaxswim.mechanics.filament import SPACING

Vertices = Float[np.ndarray, "3 vertex"]
PerSegment = Float[np.ndarray, "3 segment"]


def dots(a: Float[np.ndarray, "3 n"], b: Float[np.ndarray, "3 n"]) -> Float[np.ndarray, " n"]:
    return np.einsum("kn,kn->n", a, b)


class Chains:
    """Segments listed filament by filament, with N + 1 vertices for a filament of N.

    Only the directions between vertices, and each filament's mean, are used. So any vertices stand for
    exactly inextensible filaments, and a minimiser can move them freely.
    """

    def __init__(self, lengths: Sequence[int] | Int[np.ndarray, " M"]):
        self.lengths = np.asarray(lengths, int)
        self.heads = np.cumsum(self.lengths) - self.lengths
        self.filament = np.repeat(np.arange(len(self.lengths)), self.lengths)
        self.index = np.arange(len(self.filament)) - self.heads[self.filament]
        self.joined = self.index[1:] > 0  # whether each segment shares a joint with the next
        self.before = np.arange(len(self.filament)) + self.filament  # the vertex on the head side
        self.owner = np.repeat(np.arange(len(self.lengths)), self.lengths + 1)
        self.first_vertices = self.before[self.heads]
        # Each vertex's arclength from the middle of its filament.
        count = np.arange(len(self.owner)) - self.first_vertices[self.owner]
        self.arclength = SPACING * (count - self.lengths[self.owner] / 2)

    def straight(self, middle: Float[np.ndarray, "M 3"], direction: Float[np.ndarray, "M 3"]) -> Vertices:
        return np.ascontiguousarray(middle[self.owner].T + self.arclength * direction[self.owner].T)

    def mean(self, values: PerSegment) -> PerSegment:
        """Over each segment's filament."""
        return np.repeat(np.add.reduceat(values, self.heads, axis=1) / self.lengths, self.lengths, axis=1)

    def shape(self, vertices: Vertices) -> tuple[PerSegment, PerSegment, Float[np.ndarray, " segment"]]:
        """The segments' centres and tangents, and the distances between their vertices."""
        before, after = vertices.take(self.before, axis=1), vertices.take(self.before + 1, axis=1)
        edge = after - before
        size = np.sqrt(dots(edge, edge))
        tangent = edge / size
        offset = SPACING * (np.cumsum(tangent, axis=1) - tangent / 2)
        return offset + self.mean((before + after) / 2 - offset), tangent, size

    def centres(self, vertices: Vertices) -> PerSegment:
        return self.shape(vertices)[0]

    def vertices(self, centre: PerSegment, tangent: PerSegment) -> Vertices:
        vertices = np.empty((3, len(self.owner)))
        vertices[:, self.before + 1] = centre + SPACING / 2 * tangent
        vertices[:, self.before] = centre - SPACING / 2 * tangent
        return vertices

    def pull_back(
        self, by_centre: PerSegment, by_tangent: PerSegment, tangent: PerSegment, size: np.ndarray
    ) -> Vertices:
        """The gradient with respect to the vertices, from those with respect to centres and tangents."""
        mean = self.mean(by_centre)
        rest = by_centre - mean
        # The rest sums to zero on each filament, so one running sum serves them all.
        turn = by_tangent - SPACING * (np.cumsum(rest, axis=1) - rest / 2)
        turn = (turn - dots(turn, tangent) * tangent) / size
        gradient = np.zeros((3, len(self.owner)))
        for total, shift, lever in zip(gradient, mean / 2, turn):
            total[self.before] = shift - lever
            total[self.before + 1] += shift + lever
        return gradient

    def start(self, vertices: Vertices) -> Start:
        """With twist-free frames: each is the one before, turned by the least rotation between tangents."""
        centre, tangent, _ = self.shape(vertices)
        x, y, z = tangent[:, self.heads]
        frame = Rotation.from_euler("ZY", np.c_[np.arctan2(y, x), -np.arctan2(z, np.hypot(x, y))])
        frames, last = [frame.as_quat()], tangent[:, self.heads].T
        for n in range(1, self.lengths.max()):
            this = tangent[:, self.heads + np.minimum(n, self.lengths - 1)].T
            frame = Rotation.from_quat(np.c_[np.cross(last, this), 1 + dots(last.T, this.T)]) * frame
            frames.append(frame.as_quat())
            last = this
        return Start(centre[:, self.heads].T, np.roll(np.stack(frames, axis=1), 1, axis=-1))
