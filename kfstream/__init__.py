"""Kalman filters for sensor streams."""
