"""The tables that need no sweep: networks as drawn, the lone swimmers, and the media's moduli."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

import jaxswim as js
from experiments.sizes import STIFFNESSES, TIGHT, Size
from experiments.sweeps import BACTERIUM, MODELS
from experiments.tables import Row

_SHAPES = 6
_FREQUENCIES = (0.1, 1)


def drawn_networks(size: Size) -> list[Row]:
    """A row for each kind of network, with its means over the draws."""
    swimmer, box = js.Swimmer(segments=size.segments), (size.stands_for or size.extent).box
    rows = []
    for settings in size.drawn_networks:
        drawn = [
            js.network_statistics(*js.network(swimmer, box=box, key=key, relax=False, **settings))  # pyright: ignore
            for key in range(size.draws)
        ]
        ends = np.concatenate([network.connectivity for network in drawn])
        rows.append(
            {
                "volume_fraction": np.mean([network.volume_fraction for network in drawn]),
                "length": np.mean([network.lengths.mean() for network in drawn]),
                "connectivity": ends.mean(),
                "ends": np.bincount(ends) / len(ends),  # the share of nodes with 0, 1, 2… of them
                "distance": drawn[0].distance,
                "pair_distribution": np.mean([network.pair_distribution for network in drawn], axis=0),
            }
        )
    return rows


def lone_beats(size: Size) -> list[Row]:
    """A row for each centreline over the last half period, in L about the centre of mass."""
    swimmer, steps, rows = js.Swimmer(segments=size.segments), size.stepping["time.steps_per_period"], []
    for model, mobility in {"FCM": js.FCM(), "RFT": js.RFT()}.items():
        run = js.simulate(*js.alone(swimmer, mobility=mobility), periods=4, steps_per_period=steps)
        position = np.asarray(run.swimmer.position) / float(swimmer.length)
        centre = position.mean(axis=1, keepdims=True)
        forwards = (centre[-1] - centre[-1 - steps])[0]
        forwards /= np.linalg.norm(forwards)
        # The swimmer starts along x, and bends about y.
        sideways = np.cross([0, 1, 0], forwards)
        measures = {"swim_speed": float(js.swim_speed(run)), "amplitude": float(js.amplitude(run))}
        for shape in (position - centre)[np.linspace(-1 - steps // 2, -1, _SHAPES).astype(int)]:
            rows.append(
                {"model": model, **measures, "forwards": shape @ forwards, "sideways": shape @ sideways}
            )
    return rows


def lone_bacterium(size: Size) -> list[Row]:
    """A row for each fluid, with the speed in L/T and the spins in turns a period."""
    keys = {key.removeprefix("swimmer."): value for key, value in BACTERIUM.items()}
    swimmer = js.Swimmer(
        segments=size.segments,
        sperm_number=keys["sperm_number"],
        gait=js.Helix(keys["helix_radius"], keys["helix_pitch"]),
        head_radius=keys["head_radius"],
        motor=js.Motor(torque=keys["motor_torque"]),
    )
    rows = []
    for model, mobility in zip(MODELS, (js.FCM(), js.RFT())):
        run = js.simulate(*js.alone(swimmer, mobility=mobility, box=size.extent.box), periods=6)
        measures = map(float, (js.swim_speed(run), *js.spin_rates(run)))
        rows.append({"model": model} | dict(zip(("swim_speed", "head_spin", "flagellum_spin"), measures)))
    return rows


def moduli(size: Size) -> list[Row]:
    """A row for each medium that the two swimmers are compared in, seed and frequency, in K_B/L⁴."""
    seeders = {"suspension": js.suspension, "network": functools.partial(js.network, spring_stiffness=TIGHT)}
    rows = []
    for kind, seed, stiffness in itertools.product(size.media, range(1, size.seeds.few + 1), STIFFNESSES):
        medium = seeders[kind]([], stiffness=stiffness, box=size.extent.box, key=seed, **size.media[kind])
        case = {"kind": kind, "environment.stiffness": stiffness, "seed": seed}
        found = js.moduli(medium, _FREQUENCIES)
        columns = {
            name: getattr(found, name).tolist() for name in ("frequency", "storage", "loss", "solvent")
        }
        rows += [case | dict(zip(columns, values)) for values in zip(*columns.values())]
    return rows


def tables(size: Size) -> dict[str, Callable[[Size], list[Row]]]:
    return {
        make.__name__: make
        for make in (drawn_networks, lone_beats, *[lone_bacterium, moduli] * bool(size.media))
    }
