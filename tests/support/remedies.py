"""A table with a column of dates, which a formula refuses, and a way to follow the remedy that the error gives."""

import re

import duckdb
import pandas as pd
import pytest

import subduck

from references import glm
from warehouses import TABLE

DATED = TABLE.assign(day=pd.Timestamp("1970-01-01") + pd.to_timedelta(TABLE.id % 9, "D"))
BY_DAY = glm("y ~ I(id % 9)", TABLE).params


def with_remedy(formula, data, **options):
    """Fit again as the error says, with its line run as printed."""
    with pytest.raises(subduck.SubduckError, match="pass this as the data") as raised:
        subduck.fit(formula, data, **options)
    column, line = re.search(r"column '(\w+)' in its place, pass this as the data: (.*)", str(raised.value)).groups()
    mended = line if line.startswith("SELECT") else eval(line, {"duckdb": duckdb, "data": data, "DATED": DATED})
    return subduck.fit(f"y ~ {column}", mended, size=20_000, **options)
