"""Files, lakes and frames as a table that DuckDB can read. For paths, `opening.py` is the way in."""
