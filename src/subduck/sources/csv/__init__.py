"""CSV files as a typed table. `reading.py` is the way in."""
