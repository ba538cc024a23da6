"""Coverage, the honesty of the gap, and the order of the methods. --thorough runs every seed."""

import numpy as np
import pandas as pd
import pytest

import subduck
from subduck import OSMAC, Multinomial

import designs
import tables
from references import assert_covers, class_probabilities, covered, distances, glm, rms
from tables import exact, store

pytestmark = pytest.mark.statistical

FLIGHTS = "I(arr_delay > 15) ~ dep_delay + log(distance) + hour + C(origin) + C(carrier)"


@pytest.fixture(scope="module")
def flights_reference(flights):
    return glm(FLIGHTS, flights.dropna(subset=["arr_delay", "dep_delay"]))


@pytest.fixture
def stored_flights(con, flights):
    return store(con, flights[["arr_delay", "dep_delay", "distance", "hour", "origin", "carrier"]])


def test_flights_succeed_for_every_seed(con, stored_flights, flights_reference, seeds):
    fits = [subduck.fit(FLIGHTS, "t", con=con, size=10_000, pilot_size=10_000, seed=seed) for seed in seeds(8, 50)]
    mean = np.mean([rms(distances(fit, flights_reference)) for fit in fits])
    print(f"mean distance {mean:.3f}, scans {np.mean([fit.scans for fit in fits]):.2f}")
    assert mean <= 0.3
    assert (fits[0].nobs, fits[0].ndropped) == (327_346, 9_430)


def test_flights_at_a_tiny_tolerance_and_at_the_default(con, stored_flights, flights_reference):
    assert np.abs(distances(subduck.fit(FLIGHTS, "t", con=con, tolerance=1e-4), flights_reference)).max() < 1e-3
    fit = subduck.fit(FLIGHTS, "t", con=con)
    np.testing.assert_allclose(fit.bse / np.hypot(1, fit.gap), flights_reference.bse, rtol=0.05)


@pytest.mark.parametrize("scans", [1, 2])
def test_corrected_covers_both_targets_and_its_gap_is_honest(con, seeds, scans):
    population, full_fit, claimed, actual = [], [], [], []
    for seed in seeds(12, 300):
        table = designs.mross_case(1, 40_000, np.random.default_rng(seed))
        full = exact("y ~ .", store(con, table), con=con)
        # Here one scan leaves a gap near 0.6, and two leave one near 0.08.
        fit = subduck.fit(
            "y ~ .", "t", con=con, size=1_500, pilot_size=1_500, tolerance=None if scans == 1 else 0.25, seed=seed
        )
        if fit.scans == scans:
            population.append(covered(fit, [0, *[0.5] * 20], "population"))
            full_fit.append(covered(fit, full.params, "full_fit"))
            claimed.append(fit.gap**2)
            actual.append(rms(distances(fit, full)) ** 2)
    assert len(actual) >= 0.9 * len(seeds(12, 300))
    assert_covers(population)
    assert_covers(full_fit)
    print(f"gap^2 {np.mean(claimed):.4f}, true {np.mean(actual):.4f}, fits {len(actual)}")
    error = np.std(np.subtract(claimed, actual)) / np.sqrt(len(actual))
    assert abs(np.mean(claimed) - np.mean(actual)) < (0.25 * np.mean(actual) if len(actual) >= 250 else 3.3 * error)


METHODS = {
    "uniform": "uniform",
    "osmac A": "osmac",
    "osmac L": OSMAC("L"),
    "replacement": OSMAC("L", sampling="replacement"),
    "conditional": OSMAC("L", likelihood="conditional"),
    "mross L": "mross",
    "mross A": subduck.MROSS("A"),
    "corrected": "corrected",
}


@pytest.mark.parametrize("method", METHODS)
def test_each_method_covers_on_case_1(con, seeds, method):
    table = designs.mross_case(1, 100_000, np.random.default_rng(0))
    full = exact("y ~ .", store(con, table), con=con)
    options = {"con": con, "method": METHODS[method], "size": 2_000, "pilot_size": 1_000, "tolerance": None}
    assert_covers(
        [covered(subduck.fit("y ~ .", "t", seed=seed, **options), full.params, "full_fit") for seed in seeds(6, 100)]
    )


def test_mross_is_honest_about_rows_beyond_the_hinge(con, seeds):
    options = {"con": con, "model": "squared_hinge"}
    full = exact("y ~ .", store(con, designs.mross_case(1, 100_000, np.random.default_rng(0))), **options)
    fits = [
        subduck.fit("y ~ .", "t", method="mross", size=2_000, pilot_size=1_000, seed=s, **options)
        for s in seeds(12, 40)
    ]
    claimed, actual = np.mean([fit.gap**2 for fit in fits]), rms([distances(fit, full) for fit in fits]) ** 2
    assert 0.6 < claimed / actual < 1.6
    assert "MROSS seldom samples" in str(fits[0].summary())


def test_the_methods_keep_their_order(con):
    full = exact("y ~ .", store(con, designs.mross_case(1, 100_000, np.random.default_rng(0))), con=con)
    options = {"con": con, "size": 2_000, "pilot_size": 1_000, "tolerance": None}
    errors = [
        np.mean(
            [
                ((subduck.fit("y ~ .", "t", method=method, seed=seed, **options).params - full.params) ** 2).sum()
                for seed in range(8)
            ]
        )
        for method in ("corrected", "mross", OSMAC("L"), "uniform")
    ]
    assert errors == sorted(errors)


@pytest.mark.parametrize("method", ["corrected", "osmac"])
@pytest.mark.parametrize("link", ["baseline", "cumulative", "adjacent", "continuation"])
def test_each_link_covers(con, seeds, link, method):
    model = Multinomial(link, parallel=["x0", "x1"] if link != "cumulative" else True)
    slopes = np.array([0.6, -0.4, 0.3])
    truth = [-1, 0, 1, *slopes] if link == "cumulative" else [-1, 0.3, 0, 0.3, 1, 0.3, 0.6, -0.4]
    population, full_fit = [], []
    for seed in seeds(6, 150):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal((20_000, 3))
        y = designs.draw_classes(rng, class_probabilities(link, (x @ slopes)[:, None] + [-1, 0, 1]))
        full = exact("y ~ .", store(con, designs.frame(x, y)), con=con, model=model)
        fit = subduck.fit(
            "y ~ .", "t", con=con, model=model, method=method, size=1_000, pilot_size=400, tolerance=None, seed=seed
        )
        population.append(covered(fit, truth, "population"))
        full_fit.append(covered(fit, full.params, "full_fit"))
    assert_covers(population)
    assert_covers(full_fit)


@pytest.mark.parametrize("method", ["corrected", "osmac"])
@pytest.mark.parametrize("model", ["poisson", "gamma", "gaussian", "overdispersed"])
def test_numeric_models_cover_with_weights_and_offsets(con, seeds, model, method):
    truth, population, full_fit = np.array([0.2, 0.5, -0.3, 0.1, 0.0]), [], []
    options = {"con": con, "weights": "w", "weight_type": "frequency", "offset": "o", "model": model}
    options |= {"model": "poisson", "cov_type": "robust"} if model == "overdispersed" else {}
    # Five coefficients need this many seeds to put 93% three Monte Carlo errors below 95%.
    for seed in seeds(6, 350):
        rng = np.random.default_rng(seed)
        x, offset = rng.standard_normal((20_000, 4)), rng.uniform(-1, 1, 20_000)
        eta = truth[0] + x @ truth[1:] + offset
        y = {
            "poisson": rng.poisson(np.exp(eta)),
            "overdispersed": rng.poisson(rng.gamma(1, np.exp(eta))),
            "gamma": rng.gamma(3, np.exp(eta) / 3),
            "gaussian": rng.normal(eta, 2),
        }[model]
        # Weights must stand for independent rows, so the population target gets weights of 0 and 1.
        table = designs.frame(x, y).assign(o=offset, w=rng.integers(0, 2, 20_000))
        sizes = {"method": method, "size": 1_000, "pilot_size": 400, "tolerance": None, "seed": seed}
        population.append(covered(subduck.fit("y ~ .", store(con, table), **sizes, **options), truth, "population"))
        store(con, table.assign(w=rng.integers(1, 6, 20_000)))
        full_fit.append(
            covered(subduck.fit("y ~ .", "t", **sizes, **options), exact("y ~ .", "t", **options).params, "full_fit")
        )
    assert_covers(population)
    assert_covers(full_fit)


def test_duplicate_rows_are_drawn_independently(con, seeds):
    rng = np.random.default_rng(0)
    x, z = rng.integers(0, 3, 1_000_000), rng.integers(0, 2, 1_000_000)
    table = pd.DataFrame({"x": x, "z": z, "y": tables.bernoulli(rng, x - 1.0 + 0.5 * z)})
    cells = table.value_counts().reset_index()
    reference = glm("y ~ x + z", cells, freq_weights=cells["count"].to_numpy())
    store(con, table)
    for method in ("corrected", "uniform"):
        fits = [
            subduck.fit("y ~ x + z", "t", con=con, method=method, tolerance=None, seed=seed, **tables.SMALL)
            for seed in seeds(12, 200)
        ]
        assert all(abs(len(fit.sample) - 4_000) < 500 for fit in fits)
        assert_covers([covered(fit, reference.params, "full_fit") for fit in fits])
