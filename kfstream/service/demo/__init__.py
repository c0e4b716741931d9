"""A broker, a simulated plant and the daemon, to be watched together."""
