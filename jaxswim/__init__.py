"""Differentiable simulation of microswimmers among flexible filaments."""

import typing

from jaxswim.analysis.correlations import correlation_time, force_speed_correlation, orientation_correlation
from jaxswim.analysis.flow import flow, mean_flow, plane
from jaxswim.analysis.measures import (
    amplitude,
    amplitude_out_of_plane,
    dissipated_power,
    efficiency,
    force_series,
    speed_fluctuation,
    speed_series,
    spin_rates,
    swim_force,
    swim_speed,
)
from jaxswim.analysis.period import beat_period
from jaxswim.analysis.pumping import flux
from jaxswim.analysis.replay import speed_from_gait
from jaxswim.errors import InputError, SimulationError
from jaxswim.fitting.design import design_gait
from jaxswim.fitting.drag_ratio import fit_drag_ratio
from jaxswim.fitting.fit import Fit, fit
from jaxswim.fitting.motors import fit_motors
from jaxswim.fitting.recorded_gait import fit_gait
from jaxswim.fitting.rft import fit_rft
from jaxswim.formats.recordings import Recording, read_recording
from jaxswim.formats.swimmer_file import load_laboratory, load_swimmer, save_swimmer
from jaxswim.formats.vtk import export_vtk
from jaxswim.formats.zarr_store import to_xarray
from jaxswim.geometry.segments import Segments
from jaxswim.mechanics.barrier import Barrier
from jaxswim.mechanics.binding import Binding
from jaxswim.mechanics.body_forces import BodyForce, BodyLoad, Weight
from jaxswim.mechanics.breaststroke import Breaststroke
from jaxswim.mechanics.controller import Controller, Senses
from jaxswim.mechanics.dynein import Dynein
from jaxswim.mechanics.external import Gravity, PointLoad
from jaxswim.mechanics.forces import Force
from jaxswim.mechanics.fourier import FourierGait
from jaxswim.mechanics.gaits import Gait, TravellingWave
from jaxswim.mechanics.helical import HelicalWave, Helix
from jaxswim.mechanics.laboratory import Laboratory
from jaxswim.mechanics.motor import Motor
from jaxswim.mechanics.scales import Scales
from jaxswim.mechanics.spheres import Spheres
from jaxswim.mechanics.springs import Springs
from jaxswim.mechanics.surface import Surface
from jaxswim.mechanics.swimmer import Swimmer
from jaxswim.mechanics.tether import Tether
from jaxswim.mechanics.thermal import Thermal
from jaxswim.mobility.ambient import Poiseuille, Shear
from jaxswim.mobility.base import Mobility
from jaxswim.mobility.fcm import FCM
from jaxswim.mobility.local import RFT, Drag
from jaxswim.mobility.plain import PlainFCM
from jaxswim.mobility.rpy import RPY
from jaxswim.recordings.classical import ClassicalRFT
from jaxswim.recordings.replay import replay_recording
from jaxswim.runs.folder import load
from jaxswim.seeding.anchors import clamp, hinge, hinge_to_walls
from jaxswim.seeding.carpets import carpet
from jaxswim.seeding.networks import network
from jaxswim.seeding.positions import from_positions
from jaxswim.seeding.statistics import network_statistics, volume_fraction
from jaxswim.seeding.suspensions import suspension
from jaxswim.seeding.swimmers import alone
from jaxswim.simulation.compiler import jit
from jaxswim.simulation.ensemble import ensemble
from jaxswim.simulation.rheology import moduli
from jaxswim.simulation.scan import scan
from jaxswim.simulation.simulate import simulate
from jaxswim.simulation.stacking import stack
from jaxswim.system import describe as _describe  # noqa: F401  (it registers how systems and runs print)
from jaxswim.system.system import Start, System
from jaxswim.system.trajectory import Trajectory

__all__ = [
    "FCM",
    "RFT",
    "RPY",
    "Barrier",
    "Binding",
    "BodyForce",
    "BodyLoad",
    "Breaststroke",
    "ClassicalRFT",
    "Controller",
    "Drag",
    "Dynein",
    "Fit",
    "Force",
    "FourierGait",
    "Gait",
    "Gravity",
    "HelicalWave",
    "Helix",
    "InputError",
    "Laboratory",
    "Mobility",
    "Motor",
    "PlainFCM",
    "PointLoad",
    "Poiseuille",
    "Recording",
    "Scales",
    "Segments",
    "Senses",
    "Shear",
    "SimulationError",
    "Spheres",
    "Springs",
    "Start",
    "Surface",
    "Swimmer",
    "System",
    "Tether",
    "Thermal",
    "Trajectory",
    "TravellingWave",
    "Weight",
    "alone",
    "amplitude",
    "amplitude_out_of_plane",
    "beat_period",
    "carpet",
    "clamp",
    "correlation_time",
    "design_gait",
    "dissipated_power",
    "efficiency",
    "ensemble",
    "export_vtk",
    "fit",
    "fit_drag_ratio",
    "fit_gait",
    "fit_motors",
    "fit_rft",
    "flow",
    "flux",
    "force_series",
    "force_speed_correlation",
    "from_positions",
    "hinge",
    "hinge_to_walls",
    "jit",
    "load",
    "load_laboratory",
    "load_swimmer",
    "mean_flow",
    "moduli",
    "network",
    "network_statistics",
    "orientation_correlation",
    "plane",
    "read_recording",
    "replay_recording",
    "save_swimmer",
    "scan",
    "simulate",
    "speed_fluctuation",
    "speed_from_gait",
    "speed_series",
    "spin_rates",
    "stack",
    "suspension",
    "swim_force",
    "swim_speed",
    "to_xarray",
    "volume_fraction",
]

# `js.plot` loads late, as it needs matplotlib.
if typing.TYPE_CHECKING:
    from jaxswim import plotting as plot  # noqa: F401
else:

    def __getattr__(name):
        if name != "plot":
            raise AttributeError(f"module 'jaxswim' has no attribute {name!r}")
        import jaxswim.plotting

        return jaxswim.plotting
