"""Most of the suite's time is compilation, so it is done in haste, and kept.

The settings are in the environment, so that the commands that tests start share them, and so the cache.
Set XLA_FLAGS, even to nothing, to compile as jaxswim does for its users.
"""

import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

# These save a third of the compiling, and hardly slow a small system. An unknown flag ends the process.
HASTY = [
    "--xla_backend_optimization_level=1",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion",
    "--xla_backend_extra_options=-fast-isel=true,-enable-misched=false,"
    "xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer,xla_cpu_disable_tiled_emitter",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if jax.__version_info__ < (0, 11):
    HASTY += ["--xla_cpu_use_fusion_emitters=false"]  # as `js.jit` chooses, for the tests' own programs too


# The slow tests that every change must pass: stored formats, FilSim, and a gradient in each kind of fluid.
ESSENTIAL = [
    "test_stored_formats.py",
    "test_checkpoints.py",
    "test_promises.py::TestStored",
    "test_filsim.py",
    "test_a_lone_swimmers_derivatives[mobility3-reverse]",
    "test_a_periodic_gradient_at_the_default_accuracy",
    "test_derivatives_for_the_height_and_the_shear_match_differences",
]


# pytest asks an expected array for its `flat`, which JAX's arrays refuse.
_approx = pytest.approx
pytest.approx = lambda expected, *bounds, **named: _approx(
    jax.device_get(expected) if isinstance(expected, jax.Array) else expected, *bounds, **named
)


def share(name, value):
    """Give JAX a setting, here and in new processes, unless the environment has it."""
    if name.upper() not in os.environ:
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)


jax.config.update("jax_enable_x64", True)
share("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".pytest_cache" / "jax"))
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = " ".join(HASTY)
    share("jax_traceback_in_locations_limit", 0)

# Each of xdist's workers keeps to its own cores, or XLA's threads would spend time waiting for one another.
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    cores, number = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw"))
    os.sched_setaffinity(0, cores[number :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])] or cores)

# Likewise LAPACK's, in those workers and in the commands that tests start.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Tracing makes millions of objects that last, and the collector would walk them again and again.
gc.set_threshold(100_000, 20, 100)

UNTIMED = {"deadline": None, "suppress_health_check": [HealthCheck.too_slow]}
settings.register_profile("seeded", derandomize=True, max_examples=25, database=None, **UNTIMED)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line("markers", "brief: runs so few steps that its programs are not worth optimising")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("slow") and any(name in item.nodeid for name in ESSENTIAL):
            item.add_marker("essential")
    gc.freeze()


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_protocol(item):
    """A brief test compiles in half the time again. Its steps take six times as long, and round otherwise."""
    before = jax.config.read("jax_disable_most_optimizations")
    if item.get_closest_marker("brief") and os.getenv("XLA_FLAGS") == " ".join(HASTY):
        jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """A step takes hundreds of memory maps, and Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


def pytest_sessionfinish():
    # pytest ends with several full collections, and xdist interrupts a worker that takes five seconds to end.
    gc.freeze()
