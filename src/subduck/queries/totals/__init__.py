"""Sums of a multiplier times the design's columns, which is what every pass computes.

`quantities.py` says what can be summed. A `Summation` writes the GROUP BY for some of them, and reads its result as
`Totals`. A factor is never expanded into dummies: rows are grouped by its cells (`slots.py`), and each group's sums
are put in their parameters' places afterwards.
"""
