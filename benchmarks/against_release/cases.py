"""The published systems. The tree seeds them, and both sides read the same start."""

from pathlib import Path
from typing import Any

from sides import TREE, Bench, library, measure

NETWORK = {"nodes": 280, "connection_probability": 0.17, "spring_stiffness": 3.6}
FRACTIONS = {"suspension": 0.0755, "dense": 0.189}


def seed(case: str, key: str, path: str) -> None:
    import numpy as np

    js = library()
    if case == "network":
        system, start = js.network(js.Swimmer(), **NETWORK, key=int(key))
    else:
        system, start = js.suspension(js.Swimmer(), volume_fraction=FRACTIONS[case], key=int(key))
    ends = np.empty((0, 4), int) if system.springs is None else system.springs.ends
    np.savez(path, lengths=system.lengths, ends=ends, head=start.head, quaternion=start.quaternion)


def seeded_case(path: str) -> tuple[Any, Any]:
    import numpy as np

    js, saved = library(), np.load(path)
    springs = js.Springs(saved["ends"], NETWORK["spring_stiffness"]) if len(saved["ends"]) else None
    system = js.System(js.Swimmer(), saved["lengths"], springs=springs, box=87.309)
    return system, js.Start(saved["head"], saved["quaternion"])


def start_of(bench: Bench, case: str, key: int) -> Path:
    if not (path := bench.kept / f"{case}{key}.npz").exists():
        measure(TREE, bench.scratch, seed, case, key, path)
    return path
