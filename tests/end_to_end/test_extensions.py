"""A user's own model and engine."""

from dataclasses import dataclass
from types import MappingProxyType

import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import subduck
from subduck import engines
from subduck.engines.duckdb import DuckDBEngine
from subduck.models import Model
from subduck.models.loglink import CountModel
from subduck.models.rowwise import exp, sigmoid, softplus, square, where
from subduck.trees.dialects import BaseDialect, Dialect

from references import distances, matrices
from tables import SMALL, store
from warehouses import TABLE


@dataclass(frozen=True)
class NegativeBinomial(CountModel):
    shape: float = 1.0
    title = "negative binomial regression"

    def row_loss(self, eta, y):
        return (y + self.shape) * softplus(eta - np.log(self.shape)) - y * eta

    def row_derivatives(self, eta, y):
        share = sigmoid(eta - np.log(self.shape))
        expected = (y + self.shape) * share
        return expected - y, expected * (1 - share)


@dataclass(frozen=True)
class Squared(subduck.Gaussian):
    """It predicts through no link that a file can name."""

    def row_response(self, eta):
        return square(eta)


def test_formulas_written_once_fit_on_every_engine(engine):
    fit = subduck.fit("c ~ x + g", "mixed", con=engine.con, model=NegativeBinomial(2.0), tolerance=0.01, **SMALL)
    reference = sm.GLM(*matrices("c ~ x + g", TABLE), family=sm.families.NegativeBinomial(alpha=0.5)).fit()
    assert np.abs(distances(fit, reference)).max() < 0.05


def test_a_formula_that_branches_is_told_what_to_use():
    class Branching(NegativeBinomial):
        def row_response(self, eta):
            return exp(eta) if eta < 5 else where(eta < 5, 0, eta)

    with pytest.raises(TypeError, match=r"rowwise\.where"):
        subduck.fit("c ~ x", TABLE[:500], model=Branching()).to_sql()


def test_a_saved_fit_predicts_without_its_class(tmp_path):
    fit = subduck.fit("c ~ x + g", TABLE, model=NegativeBinomial(2.0), **SMALL)
    fit.save(tmp_path / "fit.json")
    subduck.load(tmp_path / "fit.json").save(tmp_path / "fit.json")
    bare, whole = (subduck.load(tmp_path / "fit.json", models=own) for own in ([], [NegativeBinomial]))
    assert whole.model == NegativeBinomial(2.0)
    for found in (bare, whole):
        assert (str(found.summary()), found.to_sql()) == (str(fit.summary()), fit.to_sql())
        pd.testing.assert_frame_equal(found.predict(TABLE, interval=True), fit.predict(TABLE, interval=True))
        evaluation = found.evaluate(TABLE)
        assert evaluation.rmse == pytest.approx(np.sqrt(np.mean((fit.predict(TABLE) - TABLE.c) ** 2)))
        assert evaluation.deviance is None


def test_what_needs_the_class_says_so(tmp_path, con):
    plan = subduck.plan("c ~ x", store(con, TABLE), con=con, model=Squared(), **SMALL)
    plan.save(tmp_path / "plan.json")
    with pytest.raises(subduck.StorageError, match=r"models=\[Squared\]"):
        subduck.load(tmp_path / "plan.json")
    fit = subduck.load(tmp_path / "plan.json", models=[Squared]).run(con=con)
    fit.save(tmp_path / "fit.json")
    bare = subduck.load(tmp_path / "fit.json")
    np.testing.assert_allclose(bare.predict(TABLE, kind="link") ** 2, fit.predict(TABLE))
    with pytest.raises(subduck.StorageError, match=r"models=\[Squared\]"):
        bare.predict(TABLE)


def test_a_registered_engine_serves_its_own_connections(monkeypatch):
    monkeypatch.setattr(engines.registry, "_ENGINES", list(engines.registry._ENGINES))

    class Pool:
        con = duckdb.connect()

    class PondDialect(Dialect):
        aliases = ("pond",)

    with pytest.raises(subduck.ArgumentError, match="or a SparkSession, or a psycopg"):
        subduck.fit("y ~ x", "t", con=Pool())

    @engines.register
    class PoolEngine(DuckDBEngine):
        dialect, connections = PondDialect(), "a Pool"

        @classmethod
        def accepts(cls, data, con):
            return isinstance(con, Pool)

        def __init__(self, data, con, writing):
            super().__init__(data, con.con, writing)

    fit = subduck.fit("y ~ x", store(Pool.con, TABLE), con=Pool(), **SMALL)
    pd.testing.assert_series_equal(fit.params, subduck.fit("y ~ x", "t", con=Pool.con, **SMALL).params)
    assert fit.to_sql("pond") == fit.to_sql("duckdb")


def test_a_dialect_that_forgets_an_override_fails():
    class Forgetful(BaseDialect):
        name = "trino"

    with pytest.raises(TypeError, match=r"abstract.*label_hash.*uniform"):
        Forgetful()


def test_ibis_finds_a_registered_engine(monkeypatch):
    monkeypatch.setattr(engines.registry, "_ENGINES", list(engines.registry._ENGINES))
    backend = type("Backend", (), {"__module__": "ibis.backends.pond", "name": "pond", "water": duckdb.connect()})()
    with pytest.raises(subduck.ArgumentError, match="The Ibis backend is pond, but subduck runs on"):
        subduck.fit("y ~ x", "t", con=backend)

    @engines.register
    class PondEngine(DuckDBEngine):
        ibis_backends = MappingProxyType({"pond": "water"})

    assert subduck.fit("y ~ x", store(backend.water, TABLE), con=backend, **SMALL).nobs == len(TABLE)


@pytest.mark.parametrize(
    ("builtin", "formula", "method"),
    [
        (subduck.Logistic(event=0), "y ~ x", "mross"),
        (subduck.Logistic(), "y ~ x", subduck.OSMAC(likelihood="conditional")),
        (subduck.Softmax(reference=2), "k ~ x", "corrected"),
        (subduck.Multinomial("cumulative"), "k ~ x", "corrected"),
    ],
    ids=str,
)
def test_a_plain_model_has_the_abilities_whose_methods_it_has(builtin, formula, method):
    members = {name: getattr(builtin, name) for name in dir(builtin) if not name.startswith("_")}
    plain = type("Plain", (Model,), members)()
    ours, theirs = (subduck.fit(formula, TABLE, model=model, method=method, **SMALL) for model in (builtin, plain))
    pd.testing.assert_series_equal(theirs.params, ours.params)
    pd.testing.assert_frame_equal(theirs.predict(TABLE, interval=True), ours.predict(TABLE, interval=True))
