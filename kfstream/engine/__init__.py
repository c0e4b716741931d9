"""Samples and the time in; estimates, health and drops out. No I/O, and no clock of its own."""
