"""The route is a value. It is chosen by the table, a test can force it, and every route gives the same fit."""

import numpy as np
import pytest

import subduck
from subduck.settings import forcing

import tables
from references import glm

FORMULA = "y ~ x + g"
CONTINUOUS = tables.mixed(40_000)
ROUNDED = CONTINUOUS.assign(x=CONTINUOUS.x.round(), store=np.arange(40_000) % 60)


@pytest.mark.parametrize(
    ("route", "formula", "table"),
    [
        ("cells", FORMULA, ROUNDED),
        ("whole", FORMULA, CONTINUOUS.head(2_000)),
        ("sampled", FORMULA, CONTINUOUS),
        ("absorbed", "y ~ x | g", CONTINUOUS),
    ],
    ids=["cells", "whole", "sampled", "absorbed"],
)
def test_a_fit_tells_its_route_and_keeps_it(route, formula, table, tmp_path):
    fit = subduck.fit(formula, table)
    fit.save(tmp_path / "fit.json")
    assert fit.route == subduck.load(tmp_path / "fit.json").route == route


@pytest.mark.parametrize("rows", [4_000, 40_000])
@pytest.mark.parametrize("cov_type", ["model", "HC0", "cluster"])
@pytest.mark.parametrize("route", ["cells", "whole", "sampled"])
def test_any_route_can_be_forced_and_equals_statsmodels(route, cov_type, rows):
    table = ROUNDED.head(rows)
    errors = {"cluster": "store"} if cov_type == "cluster" else {"cov_type": cov_type}
    with forcing(route=route):
        fit = subduck.fit(FORMULA, table, exact=True, **errors)
    groups = {"groups": table.store} if cov_type == "cluster" else None
    reference = glm(FORMULA, table, "logistic", cov_type.replace("model", "nonrobust"), groups)
    assert (fit.route, fit.nobs) == (route, rows)
    assert ((fit.params - reference.params).abs() < 1e-3 * reference.bse).all()
    np.testing.assert_allclose(fit.bse, reference.bse, rtol=1e-3)


def test_forcing_ends_with_its_block():
    with forcing(route="whole"):
        assert subduck.plan(FORMULA, ROUNDED).run().route == "whole"
    assert subduck.fit(FORMULA, ROUNDED).route == "cells"


def test_a_forced_route_that_cannot_serve_is_refused():
    with forcing(route="cells"), pytest.raises(subduck.ArgumentError, match="'cells' was forced"):
        subduck.fit(FORMULA, ROUNDED, method="osmac")


def test_cells_that_will_not_do_give_way_to_another_route():
    # The first rows have few cells, and the others have one each.
    table = tables.simple(1_200_000).assign(x=lambda table: table.x.where(table.index > 30_000, 1.0))
    fit = subduck.fit("y ~ x", table)
    assert "cells" in [statement.step for statement in fit.statements]
    assert fit.route == "sampled"
