"""The daemon: brokers, the store, metrics and HTTP."""
