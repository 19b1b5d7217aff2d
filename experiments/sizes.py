"""The three sizes of every experiment."""

from typing import NamedTuple


class Size(NamedTuple):
    name: str
    box: float
    segments: int
    periods: int
    steps_per_period: int
    fractions: tuple[float, ...]
    # The settings of each network: the paper's table holds for its own box only.
    networks: tuple[dict[str, float], ...]
    spring_stiffnesses: tuple[float, ...]
    runs: int
    network_runs: int
    network_draws: int


STIFFNESSES = (1e-3, 1.0)

SMOKE = Size(
    "smoke",
    box=18,
    segments=6,
    periods=4,
    steps_per_period=30,
    fractions=(0.04,),
    networks=({"volume_fraction": 0.04},),
    spring_stiffnesses=(3.6,),
    runs=2,
    network_runs=1,
    network_draws=2,
)

REDUCED = Size(
    "reduced",
    box=48.5,
    segments=15,
    periods=8,
    steps_per_period=150,
    fractions=(0.0378, 0.1133, 0.1888),
    networks=({"volume_fraction": 0.075}, {"volume_fraction": 0.184}),
    spring_stiffnesses=(0, 0.36, 3.6),
    runs=10,
    network_runs=5,
    network_draws=100,
)

PUBLISHED = Size(
    "published",
    box=87.309,
    segments=15,
    periods=20,
    steps_per_period=300,
    # 200, 400, 800, 1,200, 1,600 and 2,000 filaments. The paper names all but the second and the fifth.
    fractions=(0.01888, 0.03776, 0.07553, 0.11329, 0.15105, 0.18881),
    networks=tuple(
        {"nodes": nodes, "connection_probability": probability}
        for nodes, probability in ((50, 1), (125, 0.35), (170, 0.28), (225, 0.22), (280, 0.17))
    ),
    spring_stiffnesses=(0, 0.36, 3.6),
    runs=10,
    network_runs=5,
    network_draws=1000,
)

SIZES = {size.name: size for size in (SMOKE, REDUCED, PUBLISHED)}
