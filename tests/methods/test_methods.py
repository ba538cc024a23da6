"""Probabilities against the papers' formulas, and what each method does with its sample."""

import duckdb
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from scipy.special import expit, softmax

import subduck
from subduck import MROSS, OSMAC, Multinomial, Softmax
from subduck.numerics.sampling import Calibration, hadamard_sketch, thin_to_draws

import tables
from references import assert_within_own_error, class_probabilities, distances, glm, margin_loss, matrices, rms
from tables import PAIRS, SMALL, exact, store

FORMULA = "y ~ x + z + g"


@pytest.fixture
def stored(con, mixed):
    store(con, mixed)
    return con


def scores(con, plan):
    return con.sql(plan.scores_sql()).df().sort_values("row_id", ignore_index=True)


def slope_and_bend(model, z):
    if model == "logistic":
        return expit(-z), expit(z) * expit(-z)
    if model == "dwd":
        return np.where(z >= 0.5, z**-2.0, 4), np.where(z >= 0.5, 2 * z**-3.0, 0)
    return 2 * np.clip(1 - z, 0, None), 2.0 * (z < 1)


def expected_probabilities(plan, score, size, shrinkage=0.0):
    """min(1, c * score + uniform share), with c such that the pilot expects `size` rows."""
    pilot, base = plan._saved.scan.pilot.rows, shrinkage * size / len(score)
    counts = len(score) * pilot.weights / pilot.weights.sum()
    slope = scipy.optimize.brentq(
        lambda c: counts @ np.minimum(1, c * score[pilot.ids] + base) - size, 0, 1e4, xtol=1e-16, rtol=1e-14
    )
    return np.minimum(1, slope * score + base)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2_000, 24_000])
@pytest.mark.parametrize(
    "method",
    [OSMAC("A"), OSMAC("L", shrinkage=0), OSMAC("LCC"), OSMAC(hessian="full"), MROSS("L", 1.5), MROSS("A", 1.5)],
    ids=str,
)
@pytest.mark.parametrize("model", tables.BINARY)
def test_probabilities_follow_the_papers(stored, mixed, model, method, size):
    plan = subduck.plan(FORMULA, "t", con=stored, model=model, method=method, size=size, pilot_size=1_000)
    y, x = (np.asarray(part) for part in matrices(FORMULA, mixed))
    z = (2 * y - 1) * (x @ plan.pilot_params.to_numpy())
    slope, bend = slope_and_bend(model, z)
    pilot, weights = plan._saved.scan.pilot.rows, np.ones(len(y))
    if getattr(method, "hessian", "") != "full":
        weights = np.bincount(pilot.ids, pilot.weights, len(y))
    hessian = (x.T * bend * weights) @ x / len(y)
    lengths = {"A": np.linalg.norm(x @ np.linalg.inv(hessian), axis=1), "L": np.linalg.norm(x, axis=1), "LCC": 1}
    score, found = slope * lengths[method.criterion], scores(stored, plan)
    np.testing.assert_allclose(found.score, score, rtol=1e-9, atol=1e-12)
    if isinstance(method, MROSS):
        assert list(found.region) == list(np.where(z > 1.5, np.where(y == 1, "plus", "minus"), "middle"))
        score = score * (z <= 1.5)
    if (score > 0).sum() > 1.1 * size:
        expected = expected_probabilities(plan, score, size, getattr(method, "shrinkage", 0))
        np.testing.assert_allclose(found.probability, expected, rtol=1e-9, atol=1e-12)
        assert found.probability.sum() == pytest.approx(size, rel=0.12)


@pytest.mark.parametrize("model", [Softmax(), Softmax(reference=2), Softmax("sum")], ids=str)
@pytest.mark.parametrize("criterion", ["A", "L", "MSPE"])
def test_softmax_scores_follow_the_paper(stored, mixed, model, criterion):
    plan = subduck.plan("k ~ x + z", "t", con=stored, model=model, method=OSMAC(criterion), size=2_000, pilot_size=500)
    x, pilot = matrices("k ~ x + z", mixed)[1].to_numpy(), plan._saved.scan.pilot.rows
    kept = list(plan.pilot_params.index.get_level_values(0).unique())
    logits = np.zeros((len(x), 4))
    logits[:, kept] = x @ plan.pilot_params.to_numpy().reshape(-1, 3).T
    shares = softmax(logits, axis=1)
    gradients = ((np.eye(4)[mixed.k] - shares)[:, kept, None] * x[:, None]).reshape(len(x), -1)
    information = omega = 0
    for row, weight in zip(pilot.ids, pilot.weights, strict=True):
        phi = np.diag(shares[row]) - np.outer(shares[row], shares[row])
        information += weight * np.kron(phi[np.ix_(kept, kept)], np.outer(x[row], x[row])) / len(x)
        omega += weight * np.kron(phi[kept] @ phi[:, kept], np.outer(x[row], x[row])) / pilot.weights.sum()
    moves = gradients if criterion == "L" else gradients @ np.linalg.pinv(information, rcond=1e-10)
    expected = np.sqrt(((moves @ omega if criterion == "MSPE" else moves) * moves).sum(axis=1))
    np.testing.assert_allclose(scores(stored, plan).score, expected, rtol=1e-8)


def test_mspe_depends_on_no_constraint(stored):
    found = [
        scores(
            stored, subduck.plan("k ~ x + g", "t", con=stored, model=model, method=OSMAC("MSPE"), **SMALL)
        ).probability
        for model in (Softmax(), Softmax(reference=2), Softmax("sum"), Multinomial())
    ]
    for other in found[1:]:
        np.testing.assert_allclose(other, found[0], rtol=1e-8)


@pytest.mark.parametrize("link", ["cumulative", "adjacent", "continuation"])
def test_criterion_l_is_the_gradients_length_under_partial_odds(stored, mixed, link):
    model = Multinomial(link, parallel=["x"], specific={1: ["b"]})
    plan = subduck.plan("k ~ x + b", "t", con=stored, model=model, method=OSMAC("L"), **SMALL)
    labels, start = plan.pilot_params.index, plan.pilot_params.to_numpy()
    enters = np.array([[equation in (j, "shared") for j in range(3)] for equation, _ in labels])
    columns = matrices("k ~ x + b", mixed)[1][labels.get_level_values("term")].to_numpy()

    def log_shares(parameters):
        return np.log(class_probabilities(link, (columns * parameters) @ enters)[np.arange(len(mixed)), mixed.k])

    gradients = [(log_shares(start + step) - log_shares(start - step)) / 2e-6 for step in 1e-6 * np.eye(len(start))]
    np.testing.assert_allclose(scores(stored, plan).score, np.linalg.norm(gradients, axis=0), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("hessian", "spread"), [("uniform", 0.1), ("hadamard", 0.1), ("pilot", 0.2)])
def test_approximate_hessians_approach_the_full_one(stored, hessian, spread):
    def found(**options):
        model, method = Multinomial("continuation", parallel=["x"]), OSMAC(**options)
        return scores(
            stored, subduck.plan("k ~ x + C(h)", "t", con=stored, model=model, method=method, weights="w", **SMALL)
        ).score

    ratios = np.log(found(hessian=hessian, hessian_size=None if hessian == "pilot" else 8_000) / found(hessian="full"))
    assert 1e-3 < np.sqrt(np.mean(ratios**2)) < spread


@pytest.mark.slow
def test_the_projection_keeps_squared_lengths_on_average(stored):
    def found(seed, **options):
        plan = subduck.plan(FORMULA, "t", con=stored, method=OSMAC(**options), seed=seed, **SMALL)
        return (scores(stored, plan).score ** 2).mean()

    ratios = [found(seed, projection=5) / found(seed) for seed in range(12)]
    assert abs(np.mean(ratios) - 1) < 3.5 * np.sqrt(2 / 5 / 12)
    assert np.std(ratios) > 0.01


@pytest.mark.parametrize("method", [OSMAC("A"), MROSS("A", 1.5), OSMAC("MSPE", projection=3)], ids=str)
def test_thinning_selects_the_rows_that_the_exact_score_would(stored, method):
    plan = subduck.plan("y ~ x + z + g*b", "t", con=stored, method=method, **SMALL)
    seed = plan._saved.scan.settings.sql_seed("scan")
    trial = f"hash(hash(row_id, {seed}))::DOUBLE / 2 ** 64 < probability"
    expected = stored.sql(f"SELECT * FROM ({plan.scores_sql()}) WHERE {trial} ORDER BY row_id").df()
    sample = plan.run().sample
    np.testing.assert_array_equal(sample.x, expected.x)
    np.testing.assert_allclose(sample.probability, expected.probability, rtol=1e-10)


@pytest.mark.parametrize("criterion", ["L", "A"])
@pytest.mark.parametrize("model", ["logistic", "dwd"])
def test_mross_solves_equation_3_2(stored, mixed, model, criterion):
    plan = subduck.plan(
        FORMULA, "t", con=stored, model=model, method=MROSS(criterion, 1.3), size=2_000, pilot_size=1_000
    )
    fit = plan.run()
    y, x = (np.asarray(part) for part in matrices(FORMULA, mixed))
    sign, in_pilot = 2 * y - 1, np.isin(np.arange(len(y)), plan._saved.scan.pilot.rows.ids)

    def psi(x, sign, t):
        return -(slope_and_bend(model, sign * (x @ t))[0] * sign)[:, None] * x

    start, estimate = plan.pilot_params.to_numpy(), fit.params.to_numpy()
    settled = sign * (x @ start) > 1.3
    g = np.column_stack([np.ones(len(y)), sign, psi(x, sign, start)])
    drawn = fit._rows.ids[~in_pilot[fit._rows.ids]]
    inverse = 1 / scores(stored, plan).probability.to_numpy()[drawn]
    excess = inverse @ g[drawn] - g[~settled & ~in_pilot].sum(axis=0)
    weights = inverse * (1 - g[drawn] @ np.linalg.lstsq((g[drawn].T * inverse) @ g[drawn], excess)[0])
    total = weights @ psi(x[drawn], sign[drawn], estimate) + psi(x[in_pilot], sign[in_pilot], estimate).sum(axis=0)
    for region, side in (("minus", -1), ("plus", 1)):
        members = settled & ~in_pilot & (sign == side)
        assert fit.centroids.loc[region, "count"] == members.sum()
        if members.any():
            np.testing.assert_allclose(fit.centroids.loc[region].iloc[1:], x[members].mean(axis=0), atol=1e-10)
            total += members.sum() * psi(x[members].mean(axis=0)[None], np.array([side]), estimate)[0]
    assert np.abs(total).max() < 1e-3


def test_mross_with_empty_regions_and_a_singular_g(mixed):
    # With a factor alone, y and the constant are combinations of the gradient's entries.
    fit = subduck.fit("y ~ C(b)", mixed, method="mross", **SMALL)
    assert fit.centroids["count"].tolist() == [0, 0]
    assert_within_own_error(fit, glm("y ~ C(b)", mixed).params)


def test_mross_with_negative_weights(stored, mixed, monkeypatch):
    lowest, original = [], Calibration.__init__
    monkeypatch.setattr(
        Calibration, "__init__", lambda self, *a: (original(self, *a), lowest.append(self.adjustment.min()))[0]
    )
    reference = glm("y ~ x*g + z", mixed)
    for seed in range(10):
        fit = subduck.fit("y ~ x*g + z", "t", con=stored, method="mross", size=100, pilot_size=500, seed=seed)
        assert_within_own_error(fit, reference.params, most=6)
    assert min(lowest) < -1


def test_osmac_pools_the_pilot_and_uses_the_sandwich(stored, mixed):
    plan = subduck.plan(FORMULA, "t", con=stored, method="osmac", size=3_000, pilot_size=1_000)
    fit, pilot = plan.run(), plan._saved.scan.pilot.rows
    y, x = (np.asarray(part)[np.concatenate([fit._rows.ids, pilot.ids])] for part in matrices(FORMULA, mixed))
    p = np.concatenate([fit.sample.probability, pilot.probability])
    weights, mu = np.repeat([0.75, 0.25], [len(fit.sample), len(pilot)]) / p, expit(x @ fit.params.to_numpy())
    assert np.abs((weights * (y - mu)) @ x).max() < 1e-3
    bread = np.linalg.inv((x.T * weights * mu * (1 - mu)) @ x)
    expected = bread @ (x.T * (1 - p) * (weights * (y - mu)) ** 2) @ x @ bread
    np.testing.assert_allclose(fit.cov_params("full_fit"), expected, rtol=1e-6)


def test_sampling_with_replacement_makes_exactly_size_draws(stored):
    for seed in range(5):
        fit = subduck.fit(
            FORMULA, "t", con=stored, method=OSMAC(sampling="replacement"), size=15_000, pilot_size=300, seed=seed
        )
        assert len(fit.sample) == 15_000
        assert fit.sample.duplicated().sum() > 2_000
        assert fit.sample.weight.sum() == pytest.approx(40_000, rel=0.04)
        assert not any("ORDER BY" in statement.sql for statement in fit.statements)


def test_thinned_poisson_counts_are_multinomial():
    rng, means = np.random.default_rng(0), np.array([0.2, 1.0, 3.0, 8.0, 20.0])
    counts = []
    for _ in range(4_000):
        present = np.flatnonzero(rng.random(5) < -np.expm1(-means))
        counts.append(np.bincount(present[thin_to_draws(means[present], 10, rng)[0]], minlength=5))
    shares = means / means.sum()
    assert scipy.stats.chisquare(np.sum(counts, axis=0), 40_000 * shares).pvalue > 1e-3
    np.testing.assert_allclose(np.var(counts, axis=0), 10 * shares * (1 - shares), rtol=0.25)


def test_the_whole_hadamard_transform_keeps_the_gram_matrix():
    rng = np.random.default_rng(0)
    buckets = rng.standard_normal((64, 3))
    sketch = hadamard_sketch(buckets, 64, rng)
    np.testing.assert_allclose(sketch.T @ sketch, buckets.T @ buckets, atol=1e-10)


def test_a_case_control_pilot_balances_the_classes():
    table = tables.simple(intercept=-4)
    shares = [
        subduck.plan("y ~ x", table, method=OSMAC(pilot=pilot), **SMALL)._saved.scan.pilot.rows.y.mean()
        for pilot in ("uniform", "case-control", "auto")
    ]
    np.testing.assert_allclose(shares, [table.y.mean(), 0.5, 0.5], atol=0.03)


def test_trim_resists_outliers_and_says_so():
    table = tables.simple(100_000)
    table.loc[:299, ["x", "y"]] = (25.0, 0)
    options = {"size": 3_000, "pilot_size": 300}
    slopes = [
        subduck.fit("y ~ x", table, method=OSMAC(trim=0.99), seed=seed, **options).params["x"] for seed in range(7)
    ]
    assert abs(np.median(slopes) - 1) < 0.3 < abs(glm("y ~ x", table).params["x"] - 1)
    assert "no longer targets the fit to all rows" in " ".join(
        str(subduck.fit("y ~ x", table, method=OSMAC(trim=0.99), **options).summary()).split()
    )


@pytest.mark.slow
@pytest.mark.parametrize(("model", "method"), PAIRS)
def test_every_pair_lands_within_its_own_error(stored, model, method):
    options = {"con": stored, "model": model, "weights": "w", "weight_type": "frequency", "offset": "z / 10"}
    formula = f"{tables.MODELS[model]} ~ x*g + log(z) + C(h)"
    fit, full = (
        subduck.fit(formula, "t", method=method, tolerance=None, **SMALL, **options),
        exact(formula, "t", **options),
    )
    assert_within_own_error(fit, full.params)
    full_data_errors = np.sqrt(fit.bse**2 - np.diag(fit.cov_params("full_fit")))
    assert rms(np.log(full_data_errors / full.bse)) < 0.1
    assert fit.scans == 1
    assert len(fit.sample) == pytest.approx(4_000, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("model", tables.MODELS)
def test_a_tiny_tolerance_gives_the_exact_fit(stored, model):
    formula = f"{tables.MODELS[model]} ~ x + log(z) + g"
    fit, full = (
        subduck.fit(formula, "t", con=stored, model=model, tolerance=1e-5, **SMALL),
        exact(formula, "t", con=stored, model=model),
    )
    assert fit.gap <= 1e-5
    assert np.abs(distances(fit, full)).max() < 1e-4
    assert fit.dispersion == pytest.approx(full.dispersion, rel=1e-4)


@pytest.mark.slow
def test_many_factors_are_summed_in_parts(con):
    rng = np.random.default_rng(0)
    table = tables.simple(80_000).assign(
        **{name: rng.integers(0, n, 80_000) for name, n in zip("abc", (60, 50, 45), strict=True)}
    )
    formula, name = "y ~ x + C(a) + C(b) + C(c):x", store(con, table)
    full = exact(formula, name, con=con)
    fit = subduck.fit(formula, name, con=con, size=15_000, pilot_size=15_000, tolerance=1e-3)
    assert "copy_number_numbers" in fit.statements[-1].sql
    assert np.abs(distances(fit, full)).max() < 5e-3
    assert_within_own_error(
        subduck.fit(formula, name, con=con, method=MROSS("A", 2), size=8_000, pilot_size=8_000), full.params
    )


def test_a_seed_selects_the_same_rows_at_any_thread_count(tmp_path):
    table = tables.simple(400_000)
    for part in range(3):
        table[part::3].to_parquet(tmp_path / f"{part}.parquet", row_group_size=20_000)
    for data in (tmp_path, "t", "SELECT * FROM t"):
        samples = []
        for threads in (1, 4):
            with duckdb.connect(config={"threads": threads}) as con:
                store(con, table)
                samples.append(subduck.fit("y ~ x", data, con=con, seed=3, tolerance=None, **SMALL).sample.x)
        np.testing.assert_array_equal(*samples)


def test_different_seeds_are_independent(stored):
    samples = [
        set(subduck.fit("y ~ x", "t", con=stored, method="uniform", seed=seed, **SMALL).sample.x) for seed in range(8)
    ]
    overlaps = np.array([len(a & b) for at, a in enumerate(samples) for b in samples[:at]])
    assert np.abs(overlaps - 400).max() < 4.2 * 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"model": "softmax", "method": "mross"}, "works with Logistic, DWD and SquaredHinge"),
        (lambda: {"model": "dwd", "method": OSMAC("MSPE")}, "needs class probabilities"),
        (lambda: {"model": "cumulative", "method": OSMAC(likelihood="conditional")}, "works with Logistic, Softmax"),
        (lambda: {"model": "gaussian", "method": OSMAC(pilot="case-control")}, "needs classes"),
        (lambda: {"model": "dwd", "cov_type": "model"}, "needs a likelihood"),
        (lambda: {"method": "uniform", "tolerance": 0.1}, "has no tolerance"),
        (lambda: {"method": OSMAC("L", hessian="full")}, "uses no Hessian"),
        (lambda: {"method": OSMAC(hessian_size=100)}, "hessian_size goes with"),
        (lambda: {"method": OSMAC(trim=0.01)}, "such as 0.99"),
        (lambda: {"method": OSMAC(projection=50)}, "saves nothing"),
        (lambda: {"method": OSMAC(trim=0.99), "size": 10**5}, "works on a sample"),
        (lambda: {"size": 3}, "too small"),
        (lambda: {"size": -1}, "whole number"),
        (lambda: {"seed": 0.5}, "whole number"),
        (lambda: {"tolerance": 0}, "above 0"),
        (lambda: {"missing": "skip"}, "not known"),
    ],
)
def test_senseless_options_are_refused(mixed, options, message):
    with pytest.raises(subduck.ArgumentError, match=message):
        subduck.fit("y ~ x", mixed, **options())


def test_margin_loss_reference_has_these_slopes():
    z = np.linspace(-2, 3, 40)
    for model in tables.BINARY:
        expected = (margin_loss(model, z - 1e-6) - margin_loss(model, z + 1e-6)) / 2e-6
        np.testing.assert_allclose(slope_and_bend(model, z)[0], expected, atol=1e-6)
