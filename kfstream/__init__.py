"""Kalman filters for sensor streams."""

__version__ = "0.1.0"
