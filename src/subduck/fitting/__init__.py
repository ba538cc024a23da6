"""From a table to a Fit. `route.py` chooses one of `routes/`, and `finish.py` ends them all."""
