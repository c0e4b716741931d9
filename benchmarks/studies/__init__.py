"""Measurements outside the table: parts of the daemon, Kafka, tuning, the quality of health, and long runs."""
