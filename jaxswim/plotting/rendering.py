"""Lit pictures of sticks, by a depth buffer in NumPy: no screen or graphics driver is needed."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, UInt8
from scipy.ndimage import gaussian_filter

from jaxswim.plotting.scene import Sticks

_LIGHT = np.array([-0.35, 0.55, 0.76], np.float32)
_GHOST = 0.7  # the swimmer's opacity where filaments hide it
_SHADE = np.array([0.5, 0.38, 0.26], np.float32)  # the red, green and blue that deep shade takes away
_FOG = 0.6  # how far the back of the scene fades into the page
_BATCH = 1 << 18  # pixels tried at once
_NOTHING = np.iinfo(np.int64).min


def camera(azimuth: float, elevation: float) -> Float[np.ndarray, "3 3"]:
    """Rows: right, up, and towards the viewer. At zero degrees z is up and a new swimmer heads right."""
    a, e = np.radians([azimuth, elevation])
    right, towards = [-np.cos(a), np.sin(a), 0], [np.sin(a) * np.cos(e), np.cos(a) * np.cos(e), np.sin(e)]
    return np.array([right, np.cross(towards, right), towards])


def render(
    sticks: Sticks, turn: Float[np.ndarray, "3 3"], scale: float, size: tuple[int, int], depth: float
) -> UInt8[np.ndarray, "height width 3"]:
    """An orthographic view with `scale` pixels to a radius, fading towards `depth` behind the middle."""
    middle = np.array([*size, 0]) / 2
    start, end = ((points @ turn.T * scale + middle).astype(np.float32) for points in sticks[:2])
    radius = (sticks.radius * scale).astype(np.float32)

    def layer(which: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pixels that some sticks cover, with each one's height and colour."""
        pixel, nearest = _nearest(start[which], end[which], radius[which], size)
        nearest = which[nearest]
        y, x = np.array(np.divmod(pixel, size[0]), np.float32)
        height, normal = _surface(x, y, start[nearest].T, end[nearest].T, radius[nearest])
        facing = np.maximum(_LIGHT @ np.array(normal), 0)[:, None]
        return pixel, height / scale, sticks.colour[nearest] * (0.5 + 0.55 * facing) + 0.2 * facing**24

    pixel, height, colour = layer(np.arange(len(start)))
    # What lies behind its surroundings is in their shade, which separates crossing filaments.
    colour *= 1 - _SHADE * np.tanh(_sunken(pixel, height, size, min(scale, 30)) / 4)[:, None]
    colour += (1 - colour) * _FOG * np.clip(0.35 - height / depth, 0, 1)[:, None]

    image = np.ones((size[0] * size[1], 3), np.float32)
    image[pixel] = colour
    pixel, _, colour = layer(np.flatnonzero(sticks.swimming))
    image[pixel] += _GHOST * (colour - image[pixel])
    return np.rint(255 * image.clip(0, 1)).astype(np.uint8).reshape(*size[::-1], 3)[::-1]


def _sunken(pixel: np.ndarray, height: np.ndarray, size: tuple[int, int], blur: float) -> np.ndarray:
    """How far each pixel lies below those around it. They are blurred in blocks, as a wide blur is slow."""
    side = max(int(blur / 4), 1)
    rows, columns = -(-size[1] // side), -(-size[0] // side)
    block = pixel // size[0] // side * columns + pixel % size[0] // side
    relief = np.array([np.bincount(block, part, rows * columns) for part in (height, None)], np.float32)
    blurred = gaussian_filter(relief.reshape(2, rows, columns) / side**2, blur / side, axes=(1, 2))
    total, weight = blurred.reshape(2, -1)[:, block]
    return np.maximum(total - weight * height, 0)


def _nearest(
    start: np.ndarray, end: np.ndarray, radius: np.ndarray, size: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The pixels that are covered, and the stick in front at each."""
    low = np.floor(np.minimum(start, end)[:, :2] - radius[:, None]).clip(0, size).astype(np.int32)
    high = np.ceil(np.maximum(start, end)[:, :2] + radius[:, None]).clip(0, size).astype(np.int32)
    # The height and the stick share one integer, so that one maximum finds both.
    buffer = np.full(size[0] * size[1], _NOTHING)
    for n, right, up in _batches(high - low):
        x, y = low[n, 0] + right, low[n, 1] + up
        height, _ = _surface(
            x.astype(np.float32), y.astype(np.float32), start.T[:, n], end.T[:, n], radius[n]
        )
        hit = np.isfinite(height) & (x < size[0]) & (y < size[1])
        key = (64 * height[hit]).astype(np.int64) * len(start) + np.broadcast_to(n, hit.shape)[hit]
        np.maximum.at(buffer, (y * size[0] + x)[hit], key)
    pixel = np.flatnonzero(buffer > _NOTHING)
    return pixel, buffer[pixel] % len(start)


def _batches(extent: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Sticks of about one size, so that large ones cost the rest nothing, and the pixels to try."""
    octave = np.where((extent > 0).all(axis=1), np.frexp(extent.max(axis=1))[1], 0)
    for alike in (np.flatnonzero(octave == size) for size in np.unique(octave[octave > 0])):
        right, up = np.indices(extent[alike].max(axis=0).tolist(), np.int32).reshape(2, -1)
        count = max(_BATCH // len(right), 1)
        for first in range(0, len(alike), count):
            yield alike[first : first + count, None], right, up


def _surface(
    x: np.ndarray, y: np.ndarray, start: np.ndarray, end: np.ndarray, radius: np.ndarray
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """The height and normal of a stick over a pixel's centre, or NaN beside it."""
    dx, dy, dz = (end - start) / radius
    x, y = (x + 0.5 - start[0]) / radius, (y + 0.5 - start[1]) / radius
    flat = np.maximum(dx**2 + dy**2, 1e-12)
    with np.errstate(invalid="ignore"):
        # A stick is a row of spheres. This is the one that reaches highest over the pixel.
        chord = np.sqrt((flat - (x * dy - y * dx) ** 2) / (flat + dz**2))
        along = np.clip((x * dx + y * dy + dz * chord) / flat, 0, 1)
        x, y = x - along * dx, y - along * dy
        z = np.sqrt(1 - x**2 - y**2)
    return start[2] + radius * (along * dz + z), (x, y, z)
