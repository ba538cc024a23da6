"""The route of a formula with factors after its bar. `algorithm.py` has its steps."""
