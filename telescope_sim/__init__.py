"""From a sky to counts: instruments, schedules, sources and the forward model."""

from telescope_sim.errors import InputError
from telescope_sim.instrument.channel import Band
from telescope_sim.instrument.collimator import ResponseTable, Slats
from telescope_sim.instrument.detector import Detector
from telescope_sim.instrument.instrument import Instrument
from telescope_sim.instrument.materials import EfficiencyCurve, EnergyResolution, Layer
from telescope_sim.instrument.tracing import trace_photons
from telescope_sim.modulation.matrix import ModulationMatrix
from telescope_sim.observation import Observation
from telescope_sim.schedule.orbit import Orbit
from telescope_sim.schedule.schedule import Schedule
from telescope_sim.simulate import Simulation, simulate
from telescope_sim.sky.grid import Grid
from telescope_sim.sky.image import ImageSource
from telescope_sim.sky.sky import Sky
from telescope_sim.sky.sources import DiskSource, GaussianSource, PointSource, RingSource
from telescope_sim.sky.spectra import BlackBody, CutoffPowerLaw, PowerLaw, TabulatedSpectrum
from telescope_sim.variation import Burst, Flare, LightCurve, Step, Wave

__all__ = [
    "Band",
    "BlackBody",
    "Burst",
    "CutoffPowerLaw",
    "Detector",
    "DiskSource",
    "EfficiencyCurve",
    "EnergyResolution",
    "Flare",
    "GaussianSource",
    "Grid",
    "ImageSource",
    "InputError",
    "Instrument",
    "Layer",
    "LightCurve",
    "ModulationMatrix",
    "Observation",
    "Orbit",
    "PointSource",
    "PowerLaw",
    "ResponseTable",
    "RingSource",
    "Schedule",
    "Simulation",
    "Sky",
    "Slats",
    "Step",
    "TabulatedSpectrum",
    "Wave",
    "simulate",
    "trace_photons",
]
