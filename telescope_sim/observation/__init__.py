"""Counts with their times and attitudes: what simulation makes and imaging takes."""

from telescope_sim.observation.observation import Observation

__all__ = ["Observation"]
