"""Seeded plants made from a config's models, and what their sensors would send."""

from kfstream.offline.simulation.plant import SimulatedPlant
from kfstream.offline.simulation.scenario import Reading, Scenario, readings

__all__ = ["Reading", "Scenario", "SimulatedPlant", "readings"]
