"""`subduck.check` passes on real engines, and fails on dialects that are broken on purpose."""

import re

import duckdb
import pytest
import sqlglot
from sqlglot import exp

import subduck
from subduck import engines
from subduck.cli import main
from subduck.engines.dbapi import DbApiEngine
from subduck.engines.snowflake import SnowflakeDialect
from subduck.formula.schema import ColumnType
from subduck.self_test.checks import CHECKS
from subduck.self_test.reference import reference_fit
from subduck.self_test.table import table_frame
from subduck.trees import nodes as sql
from subduck.trees.dialects import AdaptedDialect, DuckDBDialect

from references import glm

KINDS = {"DOUBLE": "number", "BOOLEAN": "boolean", "VARCHAR": "text", "DATE": "temporal"}


def test_every_engine_passes(engine):
    report = subduck.check(engine.con)
    assert report, report
    assert report.passed == tuple(CHECKS)


def test_its_references_equal_statsmodels():
    rows = table_frame()
    for family, outcome, options in (
        ("logistic", "y", {}),
        ("gaussian", "c", {}),
        ("poisson", "c", {"cov_type": "cluster", "cov_kwds": {"groups": rows.h}}),
    ):
        expected = glm(f"{outcome} ~ x + z", rows, family, **options)
        found = reference_fit(family, rows[outcome], [rows.x, rows.z], clusters=rows.h if options else None)
        assert found.coefficients == pytest.approx(expected.params, rel=1e-6)
        assert found.errors == pytest.approx(expected.bse, rel=1e-5)


@pytest.mark.slow
def test_it_reads_and_writes_no_table(tmp_path, capsys):
    duckdb.connect(path := str(tmp_path / "empty.duckdb")).close()
    before = (tmp_path / "empty.duckdb").read_bytes()
    assert main(["check", "--con", path]) == 0
    assert capsys.readouterr().out.startswith("DuckDB passed 9 of 9 checks.")
    assert (tmp_path / "empty.duckdb").read_bytes() == before


def test_a_connection_that_does_not_work_is_an_error(con):
    con.close()
    with pytest.raises(subduck.EngineError):
        subduck.check(con)


@pytest.fixture
def speaking(monkeypatch, con):
    """Registers an engine that runs a dialect through DuckDB's DB-API, and returns the text to pass as `con`."""
    monkeypatch.setattr(engines.registry, "_ENGINES", list(engines.registry._ENGINES))
    con.execute("SET threads = 1; SELECT setseed(0.5)")

    def register(own_dialect, translate=lambda text: text):
        @engines.register
        class Pond(DbApiEngine):
            dialect = own_dialect
            connections = title = "pond"
            errors = (duckdb.Error,)

            @classmethod
            def accepts(cls, data, given):
                return isinstance(given, str) and given == "pond"

            def _connect(self, given):
                return con.cursor()

            def _execute(self, cursor, text):
                cursor.execute(translate(text))

            def _column_type(self, described):
                name = str(described[1])
                return ColumnType(KINDS.get(name, "integer"), name, floating=name == "DOUBLE")

        return "pond"

    return register


def test_a_sound_dialect_passes_on_the_base_for_db_api(speaking):
    report = subduck.check(speaking(DuckDBDialect()))
    assert report, report
    assert report.skipped == ("absorbed effects",)


class SignedTakenAsUnsigned(DuckDBDialect):
    def uniform(self, row_id, seed):
        return sql.sub(super().uniform(row_id, seed), 0.5)


class UnsignedTakenAsSigned(DuckDBDialect):
    def uniform(self, row_id, seed):
        return sql.add(super().uniform(row_id, seed), 0.5)


class SeedIgnored(DuckDBDialect):
    def uniform(self, row_id, seed):
        return super().uniform(row_id, 1)


class NaNUnequalToItself(DuckDBDialect):
    def is_nan(self, value):
        return sql.compare(value, "<>", value)


class NaNTakenAsFinite(DuckDBDialect):
    def is_finite(self, value):
        return sql.compare(sql.call("ABS", value), "<>", float("inf"))


class DrawnTwice(AdaptedDialect, DuckDBDialect):
    """As a planner does that pastes a volatile column into each of its uses."""

    def _respelt(self, node):
        if isinstance(node, exp.Column) and node.name == "sample_and_totals_apart":
            return exp.Paren(this=sql.compare(sql.call("RANDOM"), "<", sql.name("row_rate")))
        return node


class CaseIgnored(DuckDBDialect):
    def exact_text(self, value, collated):
        return exp.Collate(this=sql.cast(value, "TEXT"), expression=exp.Var(this="NOCASE"))


class ClustersMerged(DuckDBDialect):
    def label_hash(self, value, stored):
        return sql.lowest_bits(super().label_hash(value, stored), 6)


class OverflowRaises(DuckDBDialect):
    def exponential(self, exponent):
        overflow = sql.compare(exponent, ">", 709.0), sql.call("ERROR", sql.text("overflow"))
        return sql.case(overflow, default=super().exponential(exponent))


class FloorTruncates(AdaptedDialect, DuckDBDialect):
    def _respelt(self, node):
        is_floor = isinstance(node, exp.Anonymous) and node.name == "FLOOR"
        return sql.call("TRUNC", *node.expressions) if is_floor else node


# Each with a check that must notice it.
BREAKS = {
    SignedTakenAsUnsigned: "draws",
    UnsignedTakenAsSigned: "draws",
    SeedIgnored: "draws",
    NaNUnequalToItself: "missing values",
    NaNTakenAsFinite: "missing values",
    DrawnTwice: "one scan",
    CaseIgnored: "text and dates",
    ClustersMerged: "weights and clusters",
    OverflowRaises: "extreme values",
    FloorTruncates: "arithmetic",
}


@pytest.mark.slow
@pytest.mark.parametrize(("dialect", "check"), BREAKS.items())
def test_a_broken_dialect_fails(speaking, dialect, check):
    report = subduck.check(speaking(dialect()))
    assert not report
    assert check in report.failed, report
    assert check not in report.passed


def test_the_command_then_fails(speaking, capsys):
    assert main(["check", "--con", speaking(SeedIgnored())]) == 1
    printed = capsys.readouterr()
    assert re.search(r"FAILED +draws\. Rows drawn by both seeds", printed.out)
    assert "pond failed the self-test" in printed.err


@pytest.mark.slow
def test_snowflakes_statements_parse_and_their_arithmetic_holds(speaking):
    """A translation to DuckDB proves nothing of what Snowflake accepts."""

    def as_in_duckdb(node):
        if isinstance(node, exp.Collate):
            return node.this
        if isinstance(node, exp.Rand):
            return sqlglot.parse_one("CAST((RANDOM() - 0.5) * 1.8e19 AS BIGINT)", "duckdb")
        if isinstance(node, exp.Anonymous) and node.name == "HASH":
            return sql.cast(sql.sub(sql.cast(node.copy(), "INT128"), 2**63), "BIGINT")
        if isinstance(node, exp.ToChar):
            return sql.cast(node.this, "TEXT")
        return node

    def translate(text):
        return sql.rewritten(sqlglot.parse_one(text, "snowflake"), as_in_duckdb).sql("duckdb")

    report = subduck.check(speaking(SnowflakeDialect(), translate))
    assert report, report
