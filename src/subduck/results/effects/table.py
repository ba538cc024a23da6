"""The rows that effects are averaged over, and the values at which a column can be set."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from subduck import limits
from subduck.engines import Engine, Origin
from subduck.errors import AliasingWarning, ArgumentError, DataError, DataWarning, LimitError, listing, nearest, warn
from subduck.formula.calls import may_jump
from subduck.formula.coding import order_levels
from subduck.formula.design import Design
from subduck.formula.scope import table_scope
from subduck.formula.transforms import Lump
from subduck.formula.variables import Variable, label_variable
from subduck.numerics.arrays import Floats
from subduck.queries.averages import Averaging
from subduck.queries.scenarios import Scenario, column_of, slope_of
from subduck.queries.source import Source
from subduck.queries.survey import Population, commonest_levels_query
from subduck.results.applying import count_rows, opened
from subduck.results.effects.absorbed import Projector
from subduck.results.effects.combinations import parameters_of
from subduck.results.effects.prepared import Prepared
from subduck.results.estimate import Estimate
from subduck.results.segments import Segments, in_segments
from subduck.trees.nodes import Level

Result = TypeVar("Result")


def chosen_columns(prepared: Prepared, variables: object) -> list[str]:
    """Return the columns that these names stand for, or all that the terms read."""
    formula = prepared.estimate.design.formula
    known = list(dict.fromkeys(column for variable in formula.variables for column in variable.columns))
    if not known:
        raise ArgumentError(f"The formula {formula.text!r} has no variable, and so no effect.")
    if variables is None:
        return known
    by_name = {variable.name: variable.columns[0] for variable in formula.variables if variable.bare}
    by_name |= {name: column for column in known for name in (column, prepared.label(column))}
    chosen = list(variables) if isinstance(variables, Iterable) and not isinstance(variables, str) else [variables]
    for name in chosen or [""]:
        if not isinstance(name, str) or name not in by_name:
            parts = [code for code, variable in prepared.columns.items() if name in variable.columns]
            advice = f"Name what the formula makes of it: {listing(parts)}." if parts else nearest(str(name), by_name)
            raise ArgumentError(f"{name!r} is not a column among the formula's terms. {advice}")
    return list(dict.fromkeys(by_name[str(name)] for name in chosen))


@dataclass(frozen=True)
class Averages:
    """The mean response under each scenario. There is a response for each segment, and within it for each class."""

    segments: Sequence[tuple[Any, ...]]
    values: Floats  # (scenarios, responses)
    # (scenarios, responses, d + 1). The last entry is the change by one standard error of any absorbed effects.
    gradients: Floats


@dataclass(frozen=True)
class AveragedTable:
    fitted: Estimate  # in terms of the table's own columns
    prepared: Prepared
    engine: Engine
    source: Source  # with the prepared columns
    segments: Segments
    is_weighted: bool

    @property
    def estimate(self) -> Estimate:
        return self.prepared.estimate

    @property
    def design(self) -> Design:
        return self.estimate.design

    def is_flag(self, column: str) -> bool:
        has_factor = any(column_of(factor.variable) == column for factor in self.design.factors)
        is_boolean = self.design.formula.schema[column].kind == "boolean"
        return not has_factor and (is_boolean or column in (self.estimate.flags or ()))

    def levels(self, column: str) -> tuple[Sequence[Level], Level] | None:
        """Return a column's levels and the reference among them, or None if the column is a number."""
        schema = self.design.formula.schema
        factors = [factor for factor in self.design.factors if column_of(factor.variable) == column]
        if factors:
            factor = max(factors, key=lambda factor: factor.variable.bare)
            lump = factor.variable.transform
            values = {str(level): level for level in lump.levels or ()} if isinstance(lump, Lump) else {}
            levels = [values.get(str(level), level) for level in factor.levels]
            return levels, levels[factor.reference_code]
        if self.is_flag(column):
            return ([False, True], False) if schema[column].kind == "boolean" else ([0, 1], 0)
        if schema[column].kind != "text" or schema[column].spells:
            return None
        # The formula only uses this column in comparisons, so the fit does not know its levels.
        variable = label_variable(column, schema)
        query = commonest_levels_query(self.source, Population(), variable, limits.LEVELS + 1)
        (found,) = self.engine.fetch(query, "effects").values()
        if not 0 < len(found) <= limits.LEVELS:
            raise DataError(f"{column} has no levels here, or over {limits.LEVELS:,}. Leave it out with variables=.")
        ordered = order_levels(variable, found.tolist(), schema)
        return ordered, ordered[0]

    def _averages(self, source: Source, scenarios: Sequence[Scenario], noise: Mapping[str, float] | None) -> Averages:
        estimate = self.estimate
        design = self.design
        averaging = Averaging(
            design=design,
            model=estimate.model,
            scenarios=scenarios,
            is_weighted=self.is_weighted,
            segment_keys=self.segments.keys(source),
            segments=self.segments.expected,
            moves_effects=noise is not None,
        )
        if averaging.values > limits.HESSIAN_VALUES:
            raise LimitError(
                f"These effects would fetch {averaging.values:,} numbers, over the limit of {limits.HESSIAN_VALUES:,}. "
                "Ask for fewer at a time with variables=, and leave out factors with very many levels."
            )
        result = self.engine.fetch(averaging.query(source, estimate.coefficients), "effects")
        rows, _ = count_rows(design, pd.DataFrame(averaging.rows_by_problem(result)), "averaged")
        trials = design.formula.weights if estimate.model.counts_trials else None
        if trials is not None and not self.is_weighted and rows > 1:
            warn(
                f"The data does not have the trials ({trials.name}), so its rows count equally. For the mean over "
                f"trials, pass the columns {listing(trials.columns)} too.",
                DataWarning,
            )
        result = averaging.of_usable_rows(result)
        labels, places = self.segments.found_in(result, source)
        values, gradients = averaging.read(result, estimate.coefficients, places)
        if noise is not None:
            gradients[..., -1] *= np.array([noise.get(repr(label), np.nan) for label in labels])[:, None]
        order = estimate.shown_order if averaging.responses > 1 else [0]
        shape = len(scenarios), len(labels) * len(order)
        return Averages(labels, values[:, :, order].reshape(shape), gradients[:, :, order].reshape(*shape, -1))

    def averages(self, scenarios: Sequence[Scenario]) -> Averages:
        """Return the averages, with the classes in the order that is shown. Any absorbed effects are held still."""
        return self._averages(self.source, scenarios, None)

    def averages_with_effects(self, scenarios: Sequence[Scenario], cov_type: str) -> Averages:
        """Return the averages, with gradients that allow for the errors of the absorbed effects."""
        projector = Projector(self.engine, self.source, self.fitted, self.segments, self.is_weighted)
        projections = projector.projections(cov_type)
        with projector.lending(projections.by_factor) as source:
            return self._averages(source, scenarios, projections.noise)

    def warn_of_doubts(self, columns: Sequence[str], slopes: Sequence[str]) -> None:
        estimate = self.estimate
        formula = self.design.formula
        scope = table_scope(self.source.schema, self.source.dialect)

        def is_step(variable: Variable, column: str) -> bool:
            if variable in formula.factors or may_jump(variable.code, column):
                return True
            return all(slope_of(scope, part, column) is None for part in variable.parts)

        def has_steps(column: str) -> bool:
            terms = list(formula.variables)
            if formula.offset is not None:
                terms.append(formula.offset)
            return any(is_step(variable, column) for variable in terms if column in variable.columns)

        if stepped := list(filter(has_steps, slopes)):
            warn(
                f"The slopes of {listing(map(self.prepared.label, stepped))} leave out the jumps that a comparison, a "
                "floor or a factor can make. plot_effect shows them.",
                DataWarning,
            )
        if aliased := [column for column in columns if estimate.aliased[parameters_of(self.design, column)].any()]:
            warn(
                f"The effects of {listing(map(self.prepared.label, aliased))} take aliased coefficients as zero, which "
                "is arbitrary. Drop the aliased terms, or merge the levels of empty cells.",
                AliasingWarning,
            )
        if estimate.flags is None and slopes:
            warn(
                "This fit was saved without its flags, so a column of 0 and 1 gets a slope. Fit it again.", DataWarning
            )


def over_table(
    fitted: Estimate,
    prepared: Prepared,
    origin: Origin,
    work: Callable[[AveragedTable], Result],
    *,
    by: Sequence[str] = (),
    with_outcome: bool = False,
) -> Result:
    """Open the data, and do some work on its rows."""
    fitted.check_precision()
    formula = fitted.design.formula
    has_trials = fitted.model.counts_trials
    # A precision weight says how well a row is measured, and not how many rows it stands for, so the average ignores
    # it. Trials do stand for rows, so they count if the data has them.
    is_weighted = has_trials or formula.weight_type != "precision"
    weights = formula.weights.columns if formula.weights and is_weighted else ()
    optional = set(weights) - set(formula.predictor_columns) if has_trials else set()
    columns = list(formula.schema) if with_outcome else [*formula.predictor_columns, *weights]
    with opened(fitted, origin, columns, optional=optional, labels=by) as (engine, source):
        has_weights = bool(weights) and source.schema.keys() >= optional

        def on_table(read: Source, segments: Segments) -> Result:
            return work(AveragedTable(fitted, prepared, engine, prepared.source(read), segments, has_weights))

        return in_segments(engine, source, formula, by, on_table)


def with_errors(estimate: Estimate, values: Floats, gradients: Floats, target: str) -> tuple[Floats, Floats]:
    """Return the values and their standard errors, each flattened response by response."""
    variances = ((gradients[..., :-1] @ estimate.raw_root(target)) ** 2).sum(axis=-1)
    if target == "population":
        variances += gradients[..., -1] ** 2
    return values.T.ravel(), np.sqrt(variances).T.ravel()


def with_classes(estimate: Estimate, labels: Sequence[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """Return the labels for each class in turn, if the model has a response for each."""
    if not estimate.model.has_equations:
        return list(labels)
    return [(estimate.design.classes[at], *label) for at in estimate.shown_order for label in labels]
