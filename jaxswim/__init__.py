"""Differentiable simulation of microswimmers among flexible filaments."""

from jaxswim.dynamics.system import Start, System
from jaxswim.dynamics.trajectory import Trajectory
from jaxswim.errors import InputError, SimulationError
from jaxswim.geometry.segments import Segments
from jaxswim.mechanics.barrier import Barrier
from jaxswim.mechanics.forces import Force
from jaxswim.mechanics.gaits import Gait, TravellingWave
from jaxswim.mechanics.springs import Springs
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.fcm import FCM
from jaxswim.mobility.local import RFT, Drag
from jaxswim.mobility.plain import PlainFCM
from jaxswim.runs.simulate import simulate
from jaxswim.seeding.networks import network
from jaxswim.seeding.positions import from_positions
from jaxswim.seeding.statistics import network_statistics, volume_fraction
from jaxswim.seeding.suspensions import suspension
from jaxswim.seeding.swimmers import alone

__all__ = [
    "FCM",
    "RFT",
    "Barrier",
    "Drag",
    "Force",
    "Gait",
    "InputError",
    "Mobility",
    "PlainFCM",
    "Segments",
    "SimulationError",
    "Springs",
    "Start",
    "Swimmer",
    "System",
    "Trajectory",
    "TravellingWave",
    "alone",
    "from_positions",
    "network",
    "network_statistics",
    "simulate",
    "suspension",
    "volume_fraction",
]
