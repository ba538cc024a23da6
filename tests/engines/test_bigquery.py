"""The BigQuery preview, with the real client in front of ZetaSQL. BigQuery itself is never run."""

import numpy as np
import pandas as pd
import pytest

import subduck
from subduck.engines.bigquery import BigQueryDialect, BigQueryEngine
from subduck.self_test import checks
from subduck.self_test.table import table_frame, table_query
from subduck.trees import nodes as sql

import bigquery_relay
from references import assert_equals, glm
from tables import exact

pytestmark = [pytest.mark.servers, pytest.mark.xdist_group("bigquery")]

# The evaluator is slow, so these tests keep to the first rows of the self-test's table.
ROWS = table_frame()[:600]
DATA = f"SELECT * FROM ({table_query(BigQueryEngine.dialect)}) WHERE id < 600"
SIZES = {"size": 200, "pilot_size": 200, "row_id": "id"}


@pytest.fixture(scope="module")
def relay():
    with bigquery_relay.listening() as found:
        yield found


@pytest.fixture(scope="module")
def client(relay):
    """A client whose first fit has run the whole self-test."""
    make_client, statements = relay
    client = make_client()
    fit = subduck.fit("y ~ x", DATA, con=client)
    reference = glm("y ~ x", ROWS)
    assert_equals(fit, reference.params, reference.bse)
    assert len(statements) > 30 + len(fit.statements)
    assert all("id < 600" in statement.sql for statement in fit.statements)
    return client


def test_only_the_first_fit_runs_the_self_test(relay, client):
    _, statements = relay
    statements.clear()
    fit = subduck.fit("y ~ z", DATA, con=client)
    assert statements == [statement.sql for statement in fit.statements]


def test_a_connection_that_fails_it_is_refused_each_time(relay, monkeypatch):
    make_client, statements = relay
    monkeypatch.setattr(BigQueryDialect, "is_nan", lambda self, value: sql.compare(value, "=", float("nan")))
    for name in set(checks.CHECKS) - {"missing values"}:
        monkeypatch.delitem(checks.CHECKS, name)
    untried = make_client()
    for call in (subduck.fit, subduck.plan):
        statements.clear()
        with pytest.raises(subduck.EngineError, match=r"(?s)failed the self-test.*FAILED +missing values"):
            call("y ~ x", DATA, con=untried)
        assert all(text.endswith("LIMIT 0") for text in statements if "id < 600" in text)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("g ~ x + flag", {"model": "softmax"}),
        ("z ~ bs(x, df=4) + C(w):C(day)", {"model": "gamma", "cov_type": "HC1"}),
        ("c ~ poly(x, 2) + lump(g, 2)", {"model": "negative_binomial", "cluster": ["h", "floor(z * 10)"]}),
    ],
)
@pytest.mark.filterwarnings("ignore:The two-way")
def test_other_models_and_terms(client, formula, options):
    fit = subduck.fit(formula, DATA, con=client, exact=True, **SIZES, **options)
    whole = exact(formula, ROWS, **options)
    assert_equals(fit, whole.params, whole.bse)


def test_plans_and_effects(client):
    plan = subduck.plan("y ~ x + g", DATA, con=client, method="mross", **SIZES)
    fit = plan.finish(plan.scan_sql(), con=client)
    pd.testing.assert_series_equal(fit.params, plan.run().params, rtol=1e-9)
    pd.testing.assert_frame_equal(fit.marginal_effects(DATA, con=client), fit.marginal_effects(ROWS), rtol=1e-6)


def test_percent_signs_reach_the_engine(client):
    fit = subduck.fit("y ~ x", DATA, con=client, where="ENDS_WITH(g, '100%%')")
    np.testing.assert_allclose(fit.params, glm("y ~ x", ROWS[ROWS.g.str.endswith("100%%")]).params, atol=1e-7)


def test_what_it_cannot_do_is_refused_by_name(relay, client, tmp_path):
    _, statements = relay
    statements.clear()
    with pytest.raises(subduck.ArgumentError, match=r"BigQuery cannot be lent a table.*C\(g\)"):
        subduck.fit("y ~ x | h", DATA, con=client)
    assert all(text.endswith("LIMIT 0") for text in statements)
    fit = exact("y ~ x", ROWS)
    with pytest.raises(subduck.ArgumentError, match="cannot write Parquet"):
        fit.write_coefficients(tmp_path / "out.parquet", con=client)
    with pytest.raises(subduck.ArgumentError, match="no fixed order"):
        fit.predict(DATA, con=client)
