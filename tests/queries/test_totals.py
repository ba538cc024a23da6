"""Totals equal the sums of dense matrices, and those of two sets of rows add up to those of both."""

from functools import partial

import formulaic
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import subduck
from subduck.engines import Origin, Request
from subduck.queries.totals.columns import WorkingColumns
from subduck.queries.totals.quantities import COUNT, EXTREMES, GRADIENT, HESSIAN, MEAT, WEIGHT
from subduck.queries.totals.record import Centre, Totals
from subduck.queries.totals.terms import FittedRow
from subduck.sampling.all_rows import AllRows

import tables

TABLE = tables.mixed(12_000).assign(shop=np.arange(12_000) % 120, week=np.arange(12_000) // 120)
QUANTITIES = (WEIGHT, GRADIENT, HESSIAN, MEAT, EXTREMES)
# The last has too many joint cells for one grouping, and the one before too many sums for one statement.
TERMS = {
    "numbers": "x + z",
    "factors": "x * g + b",
    "several statements": " + ".join(f"I(x * z + {at} * x ** {at % 3})" for at in range(40)),
    "several groupings": "x + C(shop) + C(week) + g",
}


def totals_of(table, design, coefficients):
    schema = design.formula.schema
    with Origin(table, None).open(Request.as_before(schema, schema)) as (engine, source):
        start_statement = partial(FittedRow.usable, source, design, subduck.Logistic(), coefficients)
        rows = AllRows(engine, Centre(coefficients), start_statement, checksum=None)
        return rows.totals(WorkingColumns.raw(design), QUANTITIES, "covariance")


@pytest.mark.filterwarnings("ignore::subduck.AliasingWarning")
@pytest.mark.parametrize("kind", TERMS)
@pytest.mark.slow
def test_the_totals_of_two_parts_add_up_to_the_sums_of_dense_rows(kind):
    formula = f"y ~ {TERMS[kind]}"
    design = subduck.plan(formula, TABLE, weights="h", weight_type="precision")._saved.scan.design
    columns = formulaic.model_matrix(TERMS[kind], TABLE).to_numpy(float)
    coefficients = np.random.default_rng(0).normal(0, 0.1, (1, columns.shape[1])) / np.abs(columns).max(axis=0)
    totals = totals_of(TABLE[:1_000], design, coefficients) + totals_of(TABLE[1_000:], design, coefficients)

    mean, weights = expit(columns @ coefficients[0]), TABLE.h.to_numpy()
    scores = columns * (weights * (mean - TABLE.y.to_numpy()))[:, None]
    expected = {
        COUNT: len(TABLE),
        WEIGHT: weights.sum(),
        GRADIENT: scores.sum(axis=0),
        HESSIAN: columns.T @ (columns * (weights * mean * (1 - mean))[:, None]),
        MEAT: scores.T @ scores,
        EXTREMES: np.abs(columns).max(axis=0),
    }
    for quantity, value in expected.items():
        np.testing.assert_allclose(totals.overall(quantity), value, rtol=1e-9, atol=1e-9, err_msg=quantity.name)


@settings(max_examples=50)
@given(st.lists(st.dictionaries(st.integers(-5, 5), st.integers(0, 100)), min_size=2, max_size=4))
def test_totals_add_key_by_key(parts):
    def as_totals(part):
        values = np.array([part[key] for key in sorted(part)], float)
        return Totals(
            Centre(np.zeros((1, 1))), np.array(sorted(part), int), {WEIGHT: values, EXTREMES: values[:, None]}
        )

    first, *others = map(as_totals, parts)
    together = sum(others, first)
    keys = sorted(set().union(*parts))
    assert together.keys.tolist() == keys
    assert together.by_key[WEIGHT].tolist() == [sum(part.get(key, 0) for part in parts) for key in keys]
    assert together.by_key[EXTREMES][:, 0].tolist() == [max(part.get(key, 0) for part in parts) for key in keys]


def test_totals_at_different_centres_are_not_added():
    here, there = (Totals(Centre(np.array([[value]])), np.arange(1), {WEIGHT: np.ones(1)}) for value in (0.0, 1.0))
    with pytest.raises(ValueError, match="different centres"):
        here + there
