"""Stills and films of the filaments in 3D."""

import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from PIL import Image, ImageDraw

from jaxswim.analysis.flow import frame_number
from jaxswim.checks import FINITE, number
from jaxswim.errors import InputError
from jaxswim.formats import disk
from jaxswim.plotting.rendering import camera, render
from jaxswim.plotting.scene import AZIMUTH, CUT_AWAY_RADIUS, ELEVATION, Scene
from jaxswim.plotting.style import axes, check_choice, styled
from jaxswim.system.trajectory import Trajectory

LARGEST_SIDE = 4096
_SAMPLES = 2  # along each side of a pixel, for smooth outlines


@styled
def snapshot(
    run: Trajectory,
    frame: int = -1,
    *,
    near: float | None = None,
    azimuth: float = AZIMUTH,
    elevation: float = ELEVATION,
    size: tuple[int, int] = (640, 480),
    ax: Axes | None = None,
) -> Axes:
    """One frame in 3D. The swimmer shows through filaments that hide it.

    Parameters
    ----------
    run
        A `Trajectory`.
    frame
        Which one.
    near
        Show only the filaments within so many radii of the swimmer or, with none, of filament 0.
    azimuth, elevation
        Of the camera, in degrees.
    size
        The width and the height, in pixels.
    ax
        The axes to draw on and return. By default, a new figure's.

    Example
    -------
    >>> run = js.load("first")  # after: jaxswim run small --out first
    >>> ax = js.plot.snapshot(run, near=5)
    """
    picture = _photographer(Scene(run, near), azimuth, elevation, size)
    frame = frame_number(run, frame)
    ax = axes(ax)
    ax.imshow(picture(frame))
    ax.set_axis_off()
    return ax


def film(
    run: Trajectory,
    path: str | Path,
    *,
    near: float | None = None,
    azimuth: float = AZIMUTH,
    elevation: float = ELEVATION,
    size: tuple[int, int] = (640, 480),
    fps: float = 10,
    overwrite: bool = False,
) -> Path:
    """Write every frame, as `snapshot` draws it, and return the file's path.

    Parameters
    ----------
    run
        A `Trajectory`. More `frames_per_period` make a smoother film.
    path
        A .gif or .mp4 file.
    near, azimuth, elevation, size
        As in `snapshot`.
    fps
        Frames a second, up to 50.
    overwrite
        Whether to replace a file that is there.

    Example
    -------
    >>> run = js.load("first")  # after: jaxswim run small --out first
    >>> path = js.plot.film(run, "swim.gif", near=5, size=(320, 240))
    """
    path, scene = Path(path), Scene(run, near)
    check_choice("a film's suffix", path.suffix.lower(), _WRITERS)
    fps = number("fps", fps, 0.01, 50)
    check_target(path, overwrite)
    picture = _photographer(scene, azimuth, elevation, size)

    def frames() -> Iterator[Image.Image]:
        for frame, time in enumerate(scene.time):
            image, height = picture(frame), max(size[1] / 28, 9)
            ImageDraw.Draw(image).text((height, height / 2), f"t = {time:.2f} T", "black", font_size=height)
            yield image

    draft = disk.draft_of(path)
    try:
        _WRITERS[path.suffix.lower()](draft, frames(), size, fps)
        disk.publish(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    return path


def check_target(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists: choose another name, or pass overwrite=True")
    if not path.parent.is_dir():
        raise InputError(f"can't write {path}: there is no folder {path.parent}")


def _photographer(
    scene: Scene, azimuth: float, elevation: float, size: tuple[int, int]
) -> Callable[[int], Image.Image]:
    """Pictures of any frame, all at one scale."""
    if np.shape(size) != (2,) or not all(side in range(16, LARGEST_SIDE + 1) for side in size):
        raise InputError(f"size must be a width and a height of 16 to {LARGEST_SIDE} pixels, not {size}")
    turn = camera(FINITE.one("azimuth", azimuth), FINITE.one("elevation", elevation))
    fine = (_SAMPLES * int(size[0]), _SAMPLES * int(size[1]))
    if scene.near is None:
        reach = np.abs(scene.corners @ turn.T).max(axis=0) + 2 + scene.radius.max()
    else:
        reach = np.full(3, CUT_AWAY_RADIUS * scene.length)
    scale = min(fine / reach[:2]) / 2
    return lambda frame: Image.fromarray(render(scene.sticks(frame), turn, scale, fine, reach[2])).reduce(
        _SAMPLES
    )


def _gif(path: Path, frames: Iterator[Image.Image], size: tuple[int, int], fps: float) -> None:
    def with_palette(image: Image.Image) -> Image.Image:
        # Choosing the colours is the slow part, and a sample of the pixels does for that.
        sample = image.resize((min(image.width, 200), min(image.height, 150)), Image.Resampling.NEAREST)
        return image.quantize(palette=sample.quantize(), dither=Image.Dither.NONE)

    frames = map(with_palette, frames)
    next(frames).save(path, "GIF", save_all=True, append_images=frames, duration=1000 / fps, loop=0)


def _mp4(path: Path, frames: Iterator[Image.Image], size: tuple[int, int], fps: float) -> None:
    try:
        from imageio_ffmpeg import get_ffmpeg_exe
    except ImportError:
        raise InputError('MP4 needs the plot extra, pip install ".[plot]"; or write a .gif') from None

    # imageio's own writer forks, which can hang under JAX, and does not look at how ffmpeg ended.
    source = f"-v error -y -f rawvideo -pix_fmt rgb24 -s {int(size[0])}x{int(size[1])} -r {fps} -i -"
    target = "-vf pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white -c:v libx264 -crf 20 -pix_fmt yuv420p -f mp4"
    command = [get_ffmpeg_exe(), *source.split(), *target.split(), path.absolute()]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as ffmpeg:
        assert ffmpeg.stdin is not None
        ffmpeg.stdin.writelines(frame.tobytes() for frame in frames)
    if ffmpeg.returncode:
        raise OSError(f"ffmpeg could not write the film, and ended with status {ffmpeg.returncode}")


_WRITERS = {".gif": _gif, ".mp4": _mp4}
