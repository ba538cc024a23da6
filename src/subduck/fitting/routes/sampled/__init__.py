"""The route of a large table: a pilot, then scans that sample. `scans.py` has its loop."""
