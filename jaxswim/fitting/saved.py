"""A fit's checkpoints."""

from pathlib import Path

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxswim.errors import InputError
from jaxswim.fitting.descent import Position
from jaxswim.formats import checkpoints

FORMAT = 2
# How nearly a first loss must repeat, by format. In format 1 the default steps were fixed ones.
_LOSS = {1: 0.05, 2: 1e-4}
_SUBFOLDER = "fit-checkpoints"


class Saved:
    """`problem` holds named arrays that tell this fit from another."""

    def __init__(self, folder: Path, problem: dict[str, ArrayLike]):
        self._folder, self._problem = folder, problem

    def save(self, position: Position, table: np.ndarray) -> None:
        named = self._problem | _by_name(position) | {"table": table, "fit_format": FORMAT}
        arrays = {name: np.asarray(value) for name, value in named.items()}
        checkpoints.save_arrays(self._folder / _SUBFOLDER, len(table) - 1, arrays)

    def restore(self, like: Position) -> tuple[Position, np.ndarray] | None:
        saved = checkpoints.latest_arrays(self._folder / _SUBFOLDER)
        if saved is None:
            return None
        if saved["fit_format"] > FORMAT:
            raise InputError(f"{self._folder} was written by a newer jaxswim: upgrade to go on with this fit")
        share = {"loss": _LOSS[int(saved["fit_format"])]}
        differing = [
            n for n, value in self._problem.items() if not _agree(saved[n], value, share.get(n, 1e-4))
        ]
        wanted = _by_name(like)
        stored = {name: value for name, value in saved.items() if name.startswith("position.")}
        if not differing and jax.tree.map(np.shape, stored) != jax.tree.map(np.shape, wanted):
            differing = ["optimiser or measures"]
        if differing:
            raise InputError(
                f"{self._folder} holds a fit that differs in its {', '.join(differing)}. Only the number of "
                "iterations may change: choose another checkpoint folder for a new fit"
            )
        return jax.tree.unflatten(jax.tree.structure(like), [saved[name] for name in wanted]), saved["table"]


def _by_name(position: Position) -> dict[str, ArrayLike]:
    return {
        "position." + jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(position)
    }


def _agree(saved: np.ndarray, value: ArrayLike, share: float) -> bool:
    # Another machine's solver may stop elsewhere within its tolerance.
    return saved.shape == np.shape(value) and np.allclose(saved, value, rtol=share, atol=0)
