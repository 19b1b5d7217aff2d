"""A small picture of a run's last frame, as SVG. Its size is bounded, whatever the run's."""

import numpy as np
from jaxtyping import Float

from jaxswim.printing import is_numbers
from jaxswim.system.trajectory import Trajectory

Points = Float[np.ndarray, "point 3"]

_WIDTH, _HEIGHT, _MARGIN = 240, 180, 8  # pixels
_MOST_FILAMENTS, _MOST_POINTS, _MOST_STEPS = 100, 32, 200
_SWIMMER, _HEAD, _PATH, _GREY = "#D55E00", "#7A2E00", "#0072B2", "#808890"


def draw(run: Trajectory) -> str:
    """Empty for a batch, and for a run that is traced, has no frames or is not finite."""
    if not (is_numbers(run.position) and is_numbers(run.filament)):
        return ""
    if run.position.ndim != 3 or not len(run.position):
        return ""
    filaments, count = _nearest(run)
    swimmers = [points for number, points in filaments.items() if number < len(run.system.swimmer_of)]
    others = [points for number, points in filaments.items() if number >= len(run.system.swimmer_of)]
    paths = [_thinned(np.asarray(track.position), _MOST_STEPS).mean(axis=1) for track in run.swimmers[:1]]
    if not filaments or not np.isfinite(shown := np.concatenate([*filaments.values(), *paths])).all():
        return ""

    # Look along the axis that hides the least of the swimmers. A tie goes to y, across the usual beat.
    depth = (1, 2, 0)[np.ptp(np.concatenate(swimmers or others), axis=0)[[1, 2, 0]].argmin()]
    plane = [axis for axis in range(3) if axis != depth]
    centres, radii = _bodies(run, shown[0])
    shown = np.concatenate([shown, centres - radii[:, None], centres + radii[:, None]])
    low, high = shown[:, plane].min(axis=0) - 1, shown[:, plane].max(axis=0) + 1
    size = np.array([_WIDTH, _HEIGHT])
    scale = ((size - 2 * _MARGIN) / (high - low)).min()

    def line(points: Points, style: str = "") -> str:
        pixels = size / 2 + (points[:, plane] - (low + high) / 2) * [scale, -scale]
        # A line of one point is not drawn, while one of no length is a dot.
        pixels = np.repeat(pixels, 2, axis=0) if len(pixels) == 1 else pixels
        return f'<polyline points="{" ".join(f"{x:.1f},{y:.1f}" for x, y in pixels)}" {style}/>'

    def disc(body: int) -> str:
        colour = _HEAD if body < len(run.system.places.heads) else _GREY
        return line(centres[body, None], f'stroke="{colour}" stroke-width="{2 * radii[body] * scale:.1f}"')

    thick = max(2 * scale, 1.5)
    faint = f'stroke="{_GREY}" stroke-opacity="{0.4 if len(others) > 10 else 0.8}"'
    caption = f"The last frame, {(high - low)[0]:.0f} radii across, in {'–'.join('xyz'[n] for n in plane)}"
    if count > len(filaments):
        caption += f"<br>The nearest {len(filaments)} of {count:,} filaments"
    return (
        f'<div style="font-size:smaller;text-align:center"><svg width="{_WIDTH}" height="{_HEIGHT}" '
        f'role="img" aria-label="The last frame" fill="none" stroke-width="{thick:.1f}" '
        'stroke-linecap="round" stroke-linejoin="round">'
        f'<g {faint} stroke-width="{max(scale, 1):.1f}">{"".join(map(line, others))}</g>'
        f'<g stroke="{_SWIMMER}">{"".join(map(line, swimmers))}</g>'
        f'<g stroke="{_HEAD}">{"".join(line(points[:1]) for points in swimmers)}</g>'
        f"{''.join(map(disc, range(len(radii))))}"
        f'<g stroke="{_PATH}" stroke-width="1.5">{"".join(map(line, paths))}</g>'
        f"</svg><br>{caption}</div>"
    )


def _nearest(run: Trajectory) -> tuple[dict[int, Points], int]:
    """The filaments around the first, each as its nearest image, and how many there are in all."""
    filament = np.asarray(run.filament)
    position = np.asarray(run.position)[-1, filament >= 0]
    numbers, first, lengths = np.unique(filament[filament >= 0], return_index=True, return_counts=True)
    middle = position[first + lengths // 2]
    apart = middle - middle[:1]
    shift = apart - run.domain(-1).nearest(apart.T).T
    chosen = np.argsort(np.linalg.norm(apart - shift, axis=1), kind="stable")[:_MOST_FILAMENTS]
    points = {int(numbers[n]): _thinned(position[first[n] :][: lengths[n]]) - shift[n] for n in chosen}
    return points, len(numbers)


def _bodies(run: Trajectory, focus: np.ndarray) -> tuple[Points, np.ndarray]:
    """The first few, each as its image nearest to a point."""
    if run.body_position is None:
        return np.empty((0, 3)), np.empty(0)
    offset = np.asarray(run.body_position)[-1, :_MOST_FILAMENTS] - focus
    return focus + run.domain(-1).nearest(offset.T).T, np.asarray(run.system.body_radius)[: len(offset)]


def _thinned(rows: np.ndarray, most: int = _MOST_POINTS) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).round().astype(int)]
