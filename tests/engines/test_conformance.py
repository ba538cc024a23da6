"""One suite for every engine. docs/architecture.md says which command runs it on each."""

import re

import numpy as np
import pandas as pd
import pytest

import subduck
from subduck import MROSS, OSMAC, Multinomial

import generate_sql
import panels
import tables
from references import assert_equals, assert_within_own_error, distances, glm
from tables import PAIRS, exact
from warehouses import TABLE, days_into_2020

SIZES = {"size": 2_000, "pilot_size": 2_000}
# Corrected has a test of its own below. Uniform's SQL depends only on the kind of outcome.
OTHER_PAIRS = [pair for pair in PAIRS if pair[1] in ("osmac", "mross")] + [("softmax", "uniform"), ("gamma", "uniform")]


def formula_for(model):
    return f"{tables.MODELS[model]} ~ x + log(z) + g + b"


def sampling(engine):
    """The arguments of a fit whose result is held to a statistical bound."""
    return {"con": engine.con, **engine.seeded, **SIZES}


def predicted_in_sql(engine, fit, name):
    return engine.query(f"SELECT {fit.to_select_list(engine.dialect)} FROM {name} ORDER BY id").astype(float)


@pytest.mark.parametrize(("model", "method"), OTHER_PAIRS)
def test_each_pair(engine, model, method):
    fit = subduck.fit(formula_for(model), "mixed", model=model, method=method, **sampling(engine))
    assert_within_own_error(fit, exact(formula_for(model), TABLE, model=model).params)
    assert fit.nobs == len(TABLE)
    assert fit.rows_fetched < 6_000


@pytest.mark.parametrize("model", tables.MODELS)
def test_a_tiny_tolerance_gives_one_answer_and_to_sql_agrees(engine, model):
    options = {"model": model, "weights": "w", "weight_type": "frequency", "offset": "z / 10"}
    fit = subduck.fit(
        formula_for(model), "mixed", con=engine.con, tolerance=2e-6, size=5_000, pilot_size=5_000, **options
    )
    # Half of 1e-6 from the exact fit on each engine puts any two within 1e-6.
    np.testing.assert_allclose(fit.params, exact(formula_for(model), TABLE, **options).params, rtol=0, atol=5e-7)
    expected = np.array(fit.predict(TABLE)).reshape(len(TABLE), -1)
    np.testing.assert_allclose(predicted_in_sql(engine, fit, "mixed"), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        ("logistic", OSMAC("L", sampling="replacement", likelihood="conditional")),
        ("dwd", MROSS("A", 1.2)),
        ("softmax", OSMAC("MSPE", hessian="full")),
        (Multinomial("continuation", parallel=["x"]), OSMAC(hessian="hadamard", hessian_size=500, projection=3)),
        ("logistic", OSMAC(hessian="uniform", hessian_size=500, trim=0.9999)),
    ],
)
def test_the_other_options(engine, model, method):
    formula = f"{tables.MODELS.get(model, 'k')} ~ x + C(h)"
    plan = subduck.plan(formula, "mixed", model=model, method=method, **sampling(engine))
    assert_within_own_error(plan.run(), exact(formula, TABLE, model=model).params)
    total = engine.query(f"SELECT sum(probability) AS total FROM ({plan.scores_sql()}) AS scores").total[0]
    assert total == pytest.approx(1 if getattr(method, "sampling", "") == "replacement" else 2_000, rel=0.1)


def test_awkward_names_and_levels(engine):
    labels = ["O'Hare", 'say "x"', "back\\slash\\", "100%s", "a';--", "${env:HOME}", "", "Åre", "a", "A"]
    names = {"x": 'my "x" 100%', "z": "select", "w": "row_id", "g": "1st.Level"}
    if engine.dialect == "trino":  # whose tables have only lower-case names
        names["g"] = "1st.level"
    table = TABLE.assign(g=np.array(labels)[TABLE.id % 10], y=np.where(TABLE.y, "yes'", "no\\"))
    engine.store(table.rename(columns=names), "awkward")
    fit = subduck.fit(
        "y ~ " + " + ".join(f"`{name}`" for name in names.values()), "awkward", con=engine.con, tolerance=0.01, **SIZES
    )
    assert np.abs(distances(fit, glm("y ~ x + z + w + g", table.assign(y=TABLE.y)))).max() < 0.05
    np.testing.assert_allclose(
        predicted_in_sql(engine, fit, "awkward").prediction, fit.predict(table.rename(columns=names)), atol=1e-10
    )


def test_null_nan_and_infinity(engine):
    def holed(column, every):
        return column.astype(object).where(TABLE.id % every != 0, np.nan).where(TABLE.id % every != 1, None)

    table = TABLE.assign(
        y=holed(TABLE.y * 1.0, 97),
        x=holed(TABLE.x, 31),
        z=holed(TABLE.z, 41),
        h=holed(TABLE.h * 1.0, 43),
        g=TABLE.g.astype(object).where(TABLE.id % 59 > 0, None),
        p=TABLE.p.where(TABLE.id != 1_003, np.inf),
    )
    engine.store(table, "holes")
    formula, complete = "y ~ x + I(z > 2) + g + C(h)", table.dropna().infer_objects()
    fit = subduck.fit(formula, "holes", con=engine.con, tolerance=0.01, **SIZES)
    assert np.abs(distances(fit, glm(formula, complete))).max() < 0.05
    assert (fit.nobs, fit.ndropped) == (len(complete), len(table) - len(complete))
    assert (
        predicted_in_sql(engine, fit, "holes").prediction.isna().sum()
        == table[["x", "z", "g", "h"]].isna().any(axis=1).sum()
    )
    for term, count in (
        ("p", 1),
        ("I(floor(p) // 2)", 1),
        ("log(id)", 1),
        ("I(1 / (id - 5)) + sqrt(id - 1) + I((id - 1) ** 0.5) + exp(800 * (id == 9))", 0),
    ):
        with pytest.raises(subduck.DataError, match=f"infinite or undefined in {count or ''}"):
            subduck.fit(f"b ~ {term}", "holes", con=engine.con, **SIZES)


def test_extreme_predictors(engine):
    table = TABLE.copy()
    table.loc[:3, ["x", "y", "k", "c"]] = [[800.0, 1, 3, 0], [-800.0, 0, 0, 0], [5_000.0, 1, 3, 0], [-5_000.0, 0, 0, 0]]
    engine.store(table, "extreme")
    for model in ("logistic", "softmax", "cumulative", "adjacent", "continuation", "poisson"):
        options = {"model": model, "where": "x < 700" if model == "poisson" else None}
        formula = f"{tables.MODELS[model]} ~ x"
        fit = subduck.fit(formula, "extreme", tolerance=None, **sampling(engine), **options)
        assert_within_own_error(fit, exact(formula, table, **options).params)
        expected = np.array(fit.predict(table)).reshape(len(table), -1)
        np.testing.assert_allclose(predicted_in_sql(engine, fit, "extreme"), expected, rtol=1e-10, atol=1e-10)


def test_rare_levels_and_separation(engine):
    rare = TABLE.id % 1_000 == 3
    table = TABLE.assign(
        g=TABLE.g.where(~rare, "A rare one"), flag=(TABLE.id % 1_000 == 7) * 1, pure=(TABLE.y == 0) & (TABLE.id < 900)
    )
    engine.store(table, "rare")
    fit = subduck.fit("y ~ x + g + flag", "rare", **sampling(engine))
    assert np.abs(distances(fit, glm("y ~ x + g + flag", table))).max() < 0.8
    with pytest.raises(subduck.SeparationError, match="'pure'"):
        subduck.fit("y ~ x + pure", "rare", con=engine.con, **SIZES)


def test_seeds_repeat_and_are_independent(engine):
    samples = [
        set(subduck.fit("y ~ x", "mixed", method="uniform", seed=seed, **sampling(engine)).sample.x)
        for seed in (0, 1, 2, 3, 0)
    ]
    assert samples.pop() == samples[0]
    overlaps = np.array([len(a & b) for at, a in enumerate(samples) for b in samples[:at]])
    assert np.abs(overlaps - 250).max() < 4 * np.sqrt(250)


def test_selects_staging_and_writing(engine):
    plan = subduck.plan("y ~ x + g", "mixed", where="z > 0.5 AND g <> 'e'", tolerance=None, **sampling(engine))
    engine.execute(f"CREATE TABLE staged AS {plan.scan_sql()}")
    fit = plan.finish("staged")
    pd.testing.assert_series_equal(fit.params, plan.run().params, rtol=1e-9)
    selected = subduck.fit("y ~ x + g", "SELECT * FROM mixed WHERE z > 0.5", where="g <> 'e'", **sampling(engine))
    for found in (fit, selected):
        assert_within_own_error(found, glm("y ~ x + g", TABLE.query("z > 0.5 and g != 'e'")).params, most=6)
    with pytest.warns(subduck.DataWarning, match="never saw"):
        fit.write_predictions("mixed", "scored", con=engine.con)
    known = TABLE[TABLE.g != "e"]
    written = engine.query("SELECT prediction FROM scored WHERE g <> 'e' ORDER BY id").prediction
    np.testing.assert_allclose(written, fit.predict(known), atol=1e-10)
    fetched = fit.predict("mixed", con=engine.con, where="g <> 'e'", keep="id").sort_values("id").prediction
    np.testing.assert_allclose(fetched, written, atol=1e-10)
    with pytest.raises(subduck.EngineError, match=r"(?i)exists"):
        fit.write_coefficients("scored", con=engine.con)
    fit.write_coefficients("scored", con=engine.con, overwrite=True)
    np.testing.assert_allclose(
        engine.query("SELECT * FROM scored").set_index("term").estimate[fit.params.index], fit.params
    )
    with pytest.raises(subduck.SourceError, match="nope"):
        subduck.fit("y ~ x", "nope", con=engine.con)


@pytest.mark.parametrize("model", ["logistic", "softmax", "gamma", "binomial", "tweedie", "negative_binomial"])
def test_evaluate(engine, model):
    fit = exact(formula_for(model), TABLE, model=model, weights="w", offset="z / 10" if model != "gamma" else None)
    there, here = fit.evaluate("mixed", con=engine.con), fit.evaluate(TABLE)
    for measure in ("nobs", "log_loss", "accuracy", "auc", "deviance", "log_likelihood", "r2"):
        assert getattr(there, measure) == pytest.approx(getattr(here, measure))


@pytest.mark.filterwarnings("ignore:.* rows were left out")
def test_transforms_dropped_levels_and_effects(engine):
    formula = (
        "y ~ bs(log(z), df=4) + poly(x, 2) * b + lump(g, 3) + scale(clip(sin(pi * p), -0.5, 1)) + C(floor(id / 15990))"
    )
    table = TABLE.assign(y=TABLE.y * (TABLE.id < 15_990))
    engine.store(table, "transformed")
    with pytest.warns(subduck.DataWarning, match="Dropped 10 rows"):
        fit = subduck.fit(formula, "transformed", con=engine.con, separation="drop", exact=True, **SIZES)
        whole = exact(formula, table, separation="drop")
    assert_equals(fit, whole.params, whole.bse)
    np.testing.assert_allclose(
        predicted_in_sql(engine, fit, "transformed").prediction[:-10], fit.predict(table[:-10]), atol=1e-10
    )
    for own in (fit, exact("k ~ x * g + I(z > 1):b", table, model="softmax", weights="w")):
        columns = ["x", "g", "b", *["z", "p"] * (own is fit)]
        there = own.marginal_effects("transformed", con=engine.con, variables=columns)
        pd.testing.assert_frame_equal(there, own.marginal_effects(table, variables=columns), rtol=1e-6)


def test_a_scan_of_more_columns_than_spark_can_group_by(engine):
    # With waves as long as the range of x, the columns would be all but dependent.
    terms = [f"np.sin({7 * at} * x + z)" for at in range(1, 62)]
    formula = "p ~ " + " + ".join(terms)
    fit = subduck.fit(formula, "mixed", model="ols", tolerance=None, **sampling(engine))
    assert_within_own_error(fit, glm(formula, TABLE, "gaussian").params)


def shape(script):
    """The text without its fitted constants, which differ between machines and versions of an engine."""
    return re.sub(r"\s+", "", re.sub(r"-?\d+(\.\d+)?e[-+]?\d+|(?<=SELECT)\s+\d+(?= AS plan_id)", "#", script))


def test_the_scripts_in_sql_run_and_are_current(engine):
    folder = generate_sql.FOLDER / engine.dialect
    assert (folder / "table.sql").read_text() == generate_sql.table_script(engine.dialect)
    engine.execute((folder / "table.sql").read_text())
    for method in generate_sql.ENGINES[engine.dialect]:
        script = (folder / f"{method}.sql").read_text()
        assert shape(script) == shape(generate_sql.method_script(engine.con, engine.dialect, method)), "run `make sql`"
        *_, profile, pilot, scores, scan = (engine.query(text) for text in script.split(";\n")[:-1])
        assert profile.row_count.sum() == len(scores) == scan.row_count.sum() == 100_000
        # Trino's draws have no seed, so the pilot's planned size and its luck are checked apart.
        rows_stood_for = (1 / pilot.rate).sum()
        assert len(pilot) * 100_000 / rows_stood_for == pytest.approx(2_000, rel=0.1)
        assert rows_stood_for == pytest.approx(100_000, rel=4.5 / 2_000**0.5)
        assert (scan.row_key >= 0).sum() == pytest.approx(scores.probability.sum(), abs=4 * 2_000**0.5)


def test_a_scan_that_sums_the_hessian(engine, summed_hessian):
    fit = subduck.fit("p ~ x * g", "mixed", con=engine.con, model="gamma", weights="w", **engine.seeded)
    rows = TABLE[TABLE.w > 0]
    assert summed_hessian(fit)
    assert_within_own_error(fit, glm("p ~ x * g", rows, "gamma", freq_weights=rows.w.to_numpy()).params)


@pytest.mark.parametrize("cluster", ["id", ["h", "id // 50"]], ids=str)
@pytest.mark.filterwarnings("ignore:With as few as")
def test_clustered_errors(engine, cluster):
    formula = "c ~ x + log(z) + g + b"
    options = {"model": "poisson", "weights": "w", "weight_type": "sampling", "cluster": cluster}
    whole = exact(formula, TABLE, **options)
    summed = subduck.fit(formula, "mixed", con=engine.con, exact=True, **SIZES, **options)
    assert_equals(summed, whole.params, whole.bse)
    assert summed.nclusters == whole.nclusters
    plan = subduck.plan(formula, "mixed", con=engine.con, size=6_000, pilot_size=6_000, **engine.seeded, **options)
    finished = plan.finish(engine.query(plan.scan_sql()))
    assert_within_own_error(finished, whole.params)
    np.testing.assert_allclose(finished.bse, whole.bse, rtol=0.02 + 4 * finished.bse_noise)
    np.testing.assert_allclose(finished.nclusters, whole.nclusters, rtol=0.08 * (cluster == "id"))


@pytest.mark.parametrize(("model", "cov_type"), [("gamma", "model"), ("cumulative", "HC1"), ("dwd", "HC0")])
def test_exact_fits(engine, model, cov_type):
    options = {"model": model, "weights": "w", "weight_type": "precision", "offset": "z / 10", "cov_type": cov_type}
    whole = exact(formula_for(model), TABLE, **options)
    fit = subduck.fit(formula_for(model), "mixed", con=engine.con, exact=True, **SIZES, **options)
    assert_equals(fit, whole.params, whole.bse)


def test_clusters_of_every_type_are_told_apart(engine):
    text = {"postgres": "TEXT", "clickhouse": "String", "spark": "STRING"}.get(engine.dialect, "VARCHAR")
    large = f"CAST('{10**20}' AS DECIMAL(25, 0))"
    labels = {
        # Its halves cancel in a hash that folds them.
        "folded": "(id % 40) * 4294967297",
        "long": f"CAST(id % 40 - 20 AS DECIMAL(30, 0)) + CAST(sign(id % 40 - 20) AS INT) * {large}",
        "dated": days_into_2020(engine, "id % 40"),
        "cased": f"concat(CASE WHEN id % 2 = 0 THEN 'a' ELSE 'A' END, CAST(id % 40 - id % 2 AS {text}))",
        "signed": "CAST(id % 40 AS REAL) * CASE WHEN id % 80 = 0 THEN -1 ELSE 1 END",
    }
    data = f"SELECT x, y, {', '.join(f'{value} AS {name}_id' for name, value in labels.items())} FROM mixed"
    reference = glm("y ~ x", TABLE, cov_type="cluster", cov_kwds={"groups": TABLE.id % 40})
    for name in labels:
        fit = subduck.fit("y ~ x", data, con=engine.con, cluster=f"{name}_id", size=20_000)
        assert fit.nclusters == [40], name
        assert_equals(fit, reference.params, reference.bse)


def test_absorbed_factors(engine):
    table = panels.zipf(8_000, 1_200).assign(id=range(8_000), late=lambda rows: rows.month > 5)
    table["unit"] = [f"{'uU'[unit % 2]}'{unit // 2}%s\\${{x}}" for unit in table.unit]
    table["day"] = table.day.astype(object).where(table.id % 50 > 0, None)
    name, complete = engine.store(table, "absorbed"), table.dropna().infer_objects()
    for formula, model, errors in (
        ("c ~ x + g | unit", "poisson", {"cluster": ["day"]}),
        ("v ~ x | unit^late + day", "gaussian", {"cov_type": "robust"}),
    ):
        fit = subduck.fit(formula, name, con=engine.con, model=model, exact=True, **errors)
        reference = panels.with_dummies(formula, complete, model, **errors)
        assert_equals(fit, reference.params, reference.bse)
        assert (fit.nobs, fit.ndropped) == (len(reference.table), len(table) - len(reference.table))
    expected = reference.eta.reindex(table.index)
    with pytest.warns(subduck.DataWarning, match="never saw, or dropped"):
        fit.write_predictions(name, "absorbed_scored", con=engine.con)
        assert fit.evaluate(name, con=engine.con).nobs == fit.nobs
    np.testing.assert_allclose(
        engine.query("SELECT * FROM absorbed_scored ORDER BY id").prediction.astype(float), expected, atol=1e-9
    )
    np.testing.assert_allclose(predicted_in_sql(engine, fit, name).prediction, expected, atol=1e-9)


def test_the_padding_of_fixed_width_text_is_no_part_of_a_level(engine):
    types = {"clickhouse": "FixedString(4)"}
    rows = f"SELECT id, p, x, CAST(g AS {types.get(engine.dialect, 'CHAR(4)')}) AS g FROM mixed WHERE id < 2000"
    if engine.dialect == "spark":  # which pads only the columns of a table
        engine.execute("CREATE TABLE padded (id BIGINT, p DOUBLE, x DOUBLE, g CHAR(4)) USING parquet")
        engine.execute(f"INSERT INTO padded {rows}")
        rows = "SELECT * FROM padded"
    formula = 'p ~ x + I(g == "b")'
    reference = glm(formula, TABLE[:2000], "gaussian")
    fit = subduck.fit(formula, rows, con=engine.con, model="gaussian")
    assert_equals(fit, reference.params, reference.bse)
    from_frame = subduck.fit(formula, TABLE[:2000], model="gaussian")
    predictions = from_frame.predict(rows, con=engine.con, keep="id").sort_values("id").prediction
    np.testing.assert_allclose(predictions, reference.fittedvalues, atol=1e-9)
    # Spark's SQL cannot ask whether a column is padded, so there the fit must have seen it.
    scored = engine.query(
        (fit if engine.dialect == "spark" else from_frame).to_query(rows, engine.dialect)
    ).sort_values("id")
    np.testing.assert_allclose(scored.prediction, reference.fittedvalues, atol=1e-9)


def test_absorbed_dates_and_long_ids(engine):
    rows = f"SELECT id, p, x, {days_into_2020(engine, 'id % 50')} AS day, {2**53} + id % 7 AS own FROM mixed"
    fit = subduck.fit("p ~ x | day^own", rows, con=engine.con, model="gaussian")
    reference = panels.with_dummies("p ~ x | level", TABLE.assign(level=TABLE.id % 350), "gaussian")
    assert_equals(fit, reference.params, reference.bse)
    assert fit.fixef().index[1] == ("2020-01-01", 2**53 + 1)
    predictions = fit.predict(rows, con=engine.con, keep="id").sort_values("id").prediction
    np.testing.assert_allclose(predictions, reference.eta, atol=1e-9)
