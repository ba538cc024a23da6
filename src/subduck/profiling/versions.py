"""Make sure that the passes which a fit combines read one version of the table."""

from __future__ import annotations

from dataclasses import replace

from subduck.engines import Engine
from subduck.formula.record import Formula
from subduck.formula.variables import column_variable
from subduck.queries.checksum import Checksum
from subduck.queries.source import Source
from subduck.queries.survey import Population
from subduck.results.survey import first_values, ruler_for

# The scales need only be of the right order.
_FIRST_ROWS = 50


def _checksum_for(engine: Engine, source: Source, formula: Formula) -> Checksum:
    """Return a checksum of the formula's columns, with scales from the first rows."""
    numeric = [column for column, found in formula.schema.items() if found.kind in ("number", "integer", "boolean")]
    variables = [column_variable(column, formula.schema) for column in numeric]
    firsts = first_values(engine, source, Population(formula), variables, _FIRST_ROWS) if numeric else []
    scales = {}
    for column, first in zip(numeric, firsts, strict=True):
        ruler = ruler_for(first)
        # A smaller scale would make a change in the last digits count.
        scales[column] = ruler.centre, max(ruler.reach, 1e-2 * abs(ruler.centre))
    return Checksum(columns=tuple(formula.schema), scales=scales)


def with_checksum(engine: Engine, source: Source, formula: Formula) -> Source:
    """Return the source with a checksum, unless it has one or cannot change."""
    if source.is_stable or source.checksum is not None:
        return source
    return replace(source, checksum=_checksum_for(engine, source, formula))


def with_lasting_checksum(engine: Engine, source: Source, formula: Formula) -> Source:
    """Return the source with a checksum that a stored plan can keep. Any table may change before that is run."""
    return replace(source, checksum=_checksum_for(engine, source, formula).of_numbers())
