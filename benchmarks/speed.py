"""What the benchmarks time with."""

import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import scipy.fft


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def unit() -> float:
    """Three forward and three inverse real FFTs of 288³ doubles: one product in the published method."""
    field = np.random.default_rng(0).random((288, 288, 288))

    def transforms() -> None:
        for _ in range(3):
            scipy.fft.irfftn(scipy.fft.rfftn(field, workers=2), field.shape, workers=2)

    return seconds(transforms)


def apart(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def warm_seconds(function: Callable[..., Any], *args: Any, repeats: int = 5) -> float:
    import jax

    jax.block_until_ready(function(*args))
    return seconds(lambda: jax.block_until_ready(function(*args)), repeats)
