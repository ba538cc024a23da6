import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.svm import LinearSVC
from statsmodels.miscmodels.ordinal_model import OrderedModel

import subduck
from subduck import DWD, Multinomial, Softmax
from subduck.models import NAMED
from subduck.trees import nodes as sql
from subduck.trees.dialects import DUCKDB
from subduck.trees.steps import Steps

import tables
from references import class_probabilities, distances, glm, margin_loss, matrices, minimised
from tables import exact

LINKS = ("baseline", "cumulative", "adjacent", "continuation")


@pytest.fixture(scope="module")
def table():
    return tables.mixed(4_000)


def test_the_shared_tests_have_every_model_with_a_curvature():
    assert NAMED.keys() - tables.MODELS.keys() == {"quantile"}


def predictors_and_outcomes(name, scale, rows=200):
    rng, model = np.random.default_rng(1), NAMED[name]()
    classes = 4 if tables.MODELS[name] == "k" else 2
    eta = rng.uniform(-scale, scale, (model.equations(tuple(range(classes))), rows))
    eta[:, :8] = np.sign(eta[:, :8]) * scale + np.arange(len(eta))[:, None]
    y = rng.integers(0, classes, rows) if model.is_categorical else rng.gamma(2, size=rows)
    return model, np.sort(eta, axis=0) if name == "cumulative" else eta, y.astype(float)


@pytest.mark.parametrize("name", tables.MODELS)
def test_derivatives_match_finite_differences(name):
    model, eta, y = predictors_and_outcomes(name, 3)
    curvature = model.curvature(eta, y)
    for k in range(len(eta)):
        step = 1e-6 * np.eye(len(eta))[:, [k]]
        slope = (model.loss(eta + step, y) - model.loss(eta - step, y)) / 2e-6
        np.testing.assert_allclose(model.gradient(eta, y)[k], slope, rtol=1e-5, atol=1e-7)
        bends = (model.gradient(eta + step, y) - model.gradient(eta - step, y)) / 2e-6
        for m in range(k, len(eta)):
            entry = curvature(k, m)
            np.testing.assert_allclose(0 * y if entry is None else entry, bends[m], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("scale", [3, 40, 800])
@pytest.mark.parametrize("name", tables.MODELS)
def test_sql_equals_numpy(con, name, scale):
    model, eta, y = predictors_and_outcomes(name, scale)
    eta[:, -20:] = eta[::-1, -20:]  # crossed cumulative curves
    con.register("t", pd.DataFrame({"y": y, **{f"e{k}": values for k, values in enumerate(eta)}}))
    steps = Steps(DUCKDB, "start", sql.select([sql.name(c) for c in con.table("t").columns], sql.table("t")))
    names = [sql.name(f"e{k}") for k in range(len(eta))]
    derivatives, curvature = model.derivatives_sql(names, sql.name("y"), steps), model.curvature(eta, y)
    entries = [(k, m) for k in range(len(eta)) for m in range(k, len(eta)) if curvature(k, m) is not None]
    trees = [*derivatives.gradient, *(derivatives.curvature(*entry) for entry in entries), *model.response_sql(names)]
    expected = [*model.gradient(eta, y), *(curvature(*entry) for entry in entries), *model.response(eta)]
    found = np.array(con.execute(DUCKDB.render(steps.finish(sql.select(trees, steps.last)))).fetchall()).T
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("cov_type", ["model", "robust"])
@pytest.mark.parametrize("model", ["logistic", "poisson", "gamma", "gaussian"])
def test_glms_with_weights_and_offsets_match_statsmodels(table, model, cov_type):
    formula = f"{tables.MODELS[model]} ~ x + log(z) + g"
    fit = exact(formula, table, model=model, weights="w", weight_type="frequency", offset="z / 10", cov_type=cov_type)
    repeated = table.loc[table.index.repeat(table.w)].reset_index(drop=True)
    reference = glm(formula, repeated, model, "HC0" if cov_type == "robust" else "nonrobust", offset=repeated.z / 10)
    assert np.abs(distances(fit, reference)).max() < 1e-5
    np.testing.assert_allclose(fit.bse, reference.bse, rtol=1e-6)
    np.testing.assert_allclose(fit.dispersion, reference.scale, rtol=1e-6)
    assert (fit.gap, fit.nobs) == (0, len(table))


@pytest.mark.parametrize(("model", "gamma"), [(DWD(), 0.5), (DWD(gamma=2), 2), ("squared_hinge", None)])
def test_margin_losses_match_scipy(table, model, gamma):
    y, x = matrices("y ~ x + z + g", table)
    name = "dwd" if gamma else model
    expected = minimised(lambda t: margin_loss(name, (2 * y - 1) * (x.to_numpy() @ t), gamma).mean(), np.full(7, 0.1))
    np.testing.assert_allclose(exact("y ~ x + z + g", table, model=model).params, expected, atol=1e-5)


def test_squared_hinge_matches_scikit_learn(table):
    y, x = matrices("y ~ x + z + g", table)
    expected = LinearSVC(C=1e6, dual=False, fit_intercept=False, tol=1e-12).fit(x, y).coef_[0]
    np.testing.assert_allclose(exact("y ~ x + z + g", table, model="squared_hinge").params, expected, atol=1e-6)


def test_softmax_matches_mnlogit(table):
    fit = exact("k ~ x + z + g", table, model="softmax")
    reference = sm.MNLogit(table.k, matrices("k ~ x + z + g", table)[1]).fit(disp=0, tol=1e-12)
    np.testing.assert_allclose(fit.params, reference.params.T.to_numpy().ravel(), atol=1e-6)
    np.testing.assert_allclose(fit.bse, reference.bse.T.to_numpy().ravel(), atol=1e-6)
    np.testing.assert_allclose(fit.predict(table), reference.predict(), atol=1e-8)
    assert fit.params.index[0] == (1, "Intercept")
    assert list(fit.params.loc[3].index) == list(reference.params.index)


def test_constraints_and_references_describe_one_model(table):
    first, other, centred = (
        exact("k ~ x + g", table, model=m) for m in (Softmax(), Softmax(reference=2), Softmax("sum"))
    )
    for fit in (other, centred):
        pd.testing.assert_frame_equal(fit.predict(table), first.predict(table), atol=1e-8)
    np.testing.assert_allclose(other.params.loc[0], -first.params.loc[2], atol=1e-7)
    x, shares = matrices("k ~ x + g", table)[1].to_numpy(), centred.predict(table).to_numpy()
    information = sum(
        np.kron(np.diag(p) - np.outer(p, p), np.outer(row, row)) for p, row in zip(shares, x, strict=True)
    )
    np.testing.assert_allclose(centred.cov_params(), np.linalg.pinv(information, rcond=1e-10), atol=1e-9)
    np.testing.assert_allclose(centred.params.groupby("term").sum(), 0, atol=1e-12)


@pytest.mark.slow
def test_cumulative_matches_ordered_model(table):
    fit = exact("k ~ x + z + g", table, model="cumulative")
    ordered = OrderedModel(table.k, matrices("k ~ x + z + g", table)[1].iloc[:, 1:], distr="logit")
    reference = ordered.fit(method="newton", disp=0, tol=1e-12)
    np.testing.assert_allclose(-fit.params.loc["shared"], reference.params[:6], atol=1e-6)
    np.testing.assert_allclose(
        fit.params[:3], ordered.transform_threshold_params(reference.params.to_numpy())[1:-1], atol=1e-6
    )
    np.testing.assert_allclose(fit.bse.loc["shared"], reference.bse[:6], atol=1e-4)
    np.testing.assert_allclose(fit.bse.iloc[0], reference.bse.iloc[6], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    ("options", "count"),
    [({"parallel": True}, 6), ({"parallel": False}, 12), ({"parallel": ["x"], "specific": {0: ["b"], 2: ["b"]}}, 9)],
)
@pytest.mark.filterwarnings("ignore:The non-parallel cumulative")
def test_links_match_scipy_on_an_independent_likelihood(table, link, options, count):
    fit = exact("k ~ x + log(z) + b", table, model=Multinomial(link, **options))
    x = matrices("k ~ x + log(z) + b", table)[1]
    enters = np.array([[equation in (j, "shared") for j in range(3)] for equation, _ in fit.params.index])
    columns = x[fit.params.index.get_level_values("term")].to_numpy()

    def loss(parameters):
        shares = class_probabilities(link, (columns * parameters) @ enters)[np.arange(len(table)), table.k]
        return -np.log(np.maximum(shares, 1e-12)).mean()

    start = [float(e) - 1 if term == "Intercept" else 0 for e, term in fit.params.index]
    np.testing.assert_allclose(fit.params, minimised(loss, start), atol=2e-6)
    assert len(fit.params) == count


@pytest.mark.parametrize("model", [*(Multinomial(link) for link in LINKS), Softmax(reference=1)])
def test_two_classes_reduce_to_logistic_regression(table, model):
    fit, reference = exact("y ~ x + g", table, model=model), glm("y ~ x + g", table)
    np.testing.assert_allclose(-fit.params, reference.params, atol=1e-8)
    np.testing.assert_allclose(fit.bse, reference.bse, atol=1e-8)


def test_crossing_cumulative_curves_are_counted_in_the_table():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(60_000)
    shares = class_probabilities("cumulative", np.column_stack([-0.5 + 0.6 * x, np.maximum(0.5 + x, -0.5 + 0.6 * x)]))
    table = pd.DataFrame({"x": x, "k": (rng.random((len(x), 1)) > shares.cumsum(axis=1)[:, :2]).sum(axis=1)})
    with pytest.warns(subduck.DataWarning, match="curves cross in") as caught:
        fit = subduck.fit(
            "k ~ x", table, model=Multinomial("cumulative", parallel=False), tolerance=0.01, **tables.SMALL
        )
    with pytest.warns(subduck.DataWarning, match="negative probability"):
        predicted = fit.predict(table).to_numpy()
    assert f"in {(predicted < 0).any(axis=1).sum():,} rows" in str(caught[0].message)
    assert (predicted[np.arange(len(x)), table.k] > 0).all()
    assert "cross" in str(fit.summary())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DWD(gamma=0), "gamma must be"),
        (lambda: Softmax("sum", reference=1), "no reference"),
        (lambda: Softmax(reference=9), "not a value"),
        (lambda: Multinomial("probit"), "not known"),
        (lambda: Multinomial(order=[0, 1, 2]), "List exactly those"),
        (lambda: Multinomial(parallel=["zz"]), "not a term"),
        (lambda: Multinomial(specific={3: ["x"]}), "no equation"),
        (lambda: "tobit", "Use one of 'logistic'"),
    ],
)
def test_bad_models_are_refused(table, make, message):
    with pytest.raises(subduck.SubduckError, match=message):
        subduck.fit("k ~ x + z", table, model=make())
