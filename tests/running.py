"""What the tests of scenarios, folders and sweeps share."""

import json
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import numpy as np

from jaxswim.cli import main
from jaxswim.formats.zarr_store import Store

DATA = Path(__file__).parent / "data"

# Crowded enough for contacts, and quick to compile.
TINY = """
seed = 3

[swimmer]
segments = 6
sperm_number = 3
curvature = 4

[environment]
kind = "suspension"
volume_fraction = 0.06
stiffness = 0.1

[fluid]
model = "rft"
box = 14

[time]
periods = 2
steps_per_period = 40

[output]
frames_per_period = 4
"""


def tiny(folder):
    path = folder / "tiny.toml"
    path.write_text(TINY)
    return path


def unpack(name, folder):
    with tarfile.open(DATA / f"{name}.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # new in Python 3.11.4
        archive.extractall(folder)
    return folder


def filsim(folder):
    """Unpack FilSim's output. data/README.md says where it is from."""
    return unpack("filsim", folder)


def arguments(*words, **settings):
    """A command line. Keywords become --set, with __ for the dot."""
    changes = [
        word for key, value in settings.items() for word in ("--set", f"{key.replace('__', '.')}={value}")
    ]
    return [*map(str, words), *changes]


def command(*words, **settings):
    """Run the command in this process, and return its exit status."""
    return main(arguments(*words, **settings))


def launch(*words, **settings):
    line = [sys.executable, "-m", "jaxswim", *arguments(*words, **settings)]
    return subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def wait_for(condition, process=None):
    """Look less often if looking is costly, as the process may have to share this core."""
    deadline, spent = time.monotonic() + 600, time.thread_time()
    while not condition():
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(min(max(0.002, 9 * (time.thread_time() - spent)), 0.05))
        spent = time.thread_time()


def summary(folder):
    """All of it that does not depend on the clock."""
    numbers = json.loads((folder / "summary.json").read_text())
    del numbers["seconds_per_step"]
    return numbers


def assert_same_run(folder, other):
    arrays, others = (Store(path / "trajectory.zarr").read() for path in (folder, other))
    assert arrays.keys() == others.keys()
    for name, array in arrays.items():
        np.testing.assert_array_equal(array, others[name], err_msg=name, strict=True)
    assert summary(folder) == summary(other)
