"""The route of a table whose predictors have few distinct rows: one GROUP BY gives the exact fit.

`choice.py` says whether to try it, `table.py` fetches the cells, and `solve.py` fits them.
"""
