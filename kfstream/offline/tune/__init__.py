"""Noise and parameters by maximum likelihood."""
