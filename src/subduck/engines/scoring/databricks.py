"""Databricks SQL."""

from __future__ import annotations

from subduck.engines.spark import SparkDialect
from subduck.trees.nodes import Expr


class DatabricksDialect(SparkDialect):
    name = "databricks"

    def exact_text(self, value: Expr, collated: bool) -> Expr:
        # The fit was made elsewhere, so it has not seen whether this table's text has a collation.
        return super().exact_text(value, collated=True)
