"""Work on logs: replaying, simulating and reporting."""
