"""Speed beside peers, and longer studies. `python -m benchmarks --help` lists them."""
