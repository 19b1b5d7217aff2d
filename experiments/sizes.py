"""The three sizes of every experiment."""

from typing import NamedTuple


class Resolution(NamedTuple):
    box: float
    periods: int
    steps_per_period: int


class Size(NamedTuple):
    name: str
    resolution: Resolution
    segments: int
    fractions: tuple[float, ...]
    helical_fractions: tuple[float, ...]
    networks: tuple[dict[str, float], ...]
    spring_stiffnesses: tuple[float, ...]
    runs: int  # of a suspension
    few_runs: int  # of a network, the round helix or a check
    # Every case gets a share of its runs before any gets more, so the tables are of use early.
    rounds: int
    # What this size stands in for, and the fraction at which the two are compared.
    stands_for: Resolution | None
    checked_fraction: float
    # Networks that are only drawn, for their statistics.
    drawn_networks: tuple[dict[str, float], ...]
    draws: int


SOFT, STIFF = STIFFNESSES = (1e-3, 1.0)

# 200, 400, 800, 1,200, 1,600 and 2,000 filaments. The paper names all but the second and the fifth.
_FRACTIONS = (0.01888, 0.03776, 0.07553, 0.11329, 0.15105, 0.18881)
_NETWORKS = tuple(
    {"nodes": nodes, "connection_probability": probability}
    for nodes, probability in ((50, 1), (125, 0.35), (170, 0.28), (225, 0.22), (280, 0.17))
)

PUBLISHED = Size(
    "published",
    Resolution(box=87.309, periods=20, steps_per_period=300),
    segments=15,
    fractions=_FRACTIONS,
    helical_fractions=_FRACTIONS,
    networks=_NETWORKS,
    spring_stiffnesses=(0, 0.36, 3.6),
    runs=10,
    few_runs=5,
    rounds=1,
    stands_for=None,
    checked_fraction=0.07553,
    drawn_networks=_NETWORKS,
    draws=1000,
)

REDUCED = PUBLISHED._replace(
    name="reduced",
    # As in the paper, a run ends about when the swimmer's head reaches the track of its image's tail.
    resolution=Resolution(box=48.5, periods=8, steps_per_period=150),
    fractions=(0.03776, 0.07553, 0.15105, 0.18881),
    helical_fractions=(0.07553, 0.15105),
    # The paper's numbers of nodes hold for its own box only.
    networks=({"volume_fraction": 0.077}, {"volume_fraction": 0.187}),
    few_runs=4,
    rounds=10,
    stands_for=PUBLISHED.resolution,
    draws=100,
)

SMOKE = Size(
    "smoke",
    Resolution(box=18, periods=4, steps_per_period=30),
    segments=6,
    fractions=(0.04,),
    helical_fractions=(0.04,),
    networks=({"volume_fraction": 0.04},),
    spring_stiffnesses=(3.6,),
    runs=2,
    few_runs=1,
    rounds=1,
    stands_for=None,
    checked_fraction=0.04,
    drawn_networks=({"volume_fraction": 0.04},),
    draws=2,
)

SIZES = {size.name: size for size in (SMOKE, REDUCED, PUBLISHED)}
