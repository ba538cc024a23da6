"""One question has one answer, however it is asked, and that answer is an independent fit's."""

import itertools
import re
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, replace

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import subduck
from subduck.costs import Costs
from subduck.settings import forcing

import questions
import ways
from references import FAMILIES
from tables import slicing, with_small_quantile_samples
from warehouses import DuckDB

# The first seeds run in CI, and all under --thorough. A batch is one test.
TABLES, BATCH = 1_500, 10
WAYS_PER_TABLE = 4
# Errors within this share of the unclustered ones are rounding in any package.
NEGLIGIBLE = 1e-6
# These warnings are judged from the same windows as a quantile's errors, so they are no steadier than those are.
QUANTILE_CAUTIONS = ("near the quantile", "could jump")
STEADY_NOISE = 0.05


@dataclass(frozen=True)
class Answer:
    fit: subduck.Fit | None
    refusal: subduck.SubduckError | None
    warned: tuple[warnings.WarningMessage, ...]

    @property
    def sampling_errors(self):
        return pd.Series(np.sqrt(np.diag(self.fit.cov_params("full_fit"))), self.fit.params.index)

    @property
    def errors(self):
        """Those that it states for the fit to all rows."""
        return np.sqrt((self.fit.bse**2 - self.sampling_errors**2).clip(0))

    def kinds_of_warning(self, ignored=()):
        """A gap that a small sample leaves open is part of the answer, and is checked as such."""
        texts = (str(own.message) for own in self.warned if own.category is not subduck.ToleranceWarning)
        return {re.sub(r"[\d,]+|'.*", "", text)[:24] for text in texts if not any(word in text for word in ignored)}


def fit_of(question):
    if not question.splits:
        return subduck.fit(question.formula, **(question.source or {"data": question.table}), **question.options)
    *earlier, last = (question.table[start:end] for start, end in itertools.pairwise([0, *question.splits, None]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", subduck.SubduckWarning)
        fit = subduck.fit(question.formula, earlier[0], **question.options)
        for batch in earlier[1:]:
            fit = subduck.loads(fit.to_json()).update(batch)
    return fit.update(last)


def ask(question):
    costs = with_small_quantile_samples(len(question.table)) if question.route == "sampled" else Costs()
    in_slices = nullcontext() if question.block_rows is None else slicing(question.block_rows, costs)
    with warnings.catch_warnings(record=True) as caught, forcing(route=question.route, costs=costs), in_slices:
        warnings.simplefilter("always", subduck.SubduckWarning)
        try:
            fit = fit_of(question)
        except (subduck.DataError, subduck.FormulaError, subduck.ConvergenceError) as error:
            return Answer(None, error, ())
    warned = tuple(own for own in caught if issubclass(own.category, subduck.SubduckWarning))
    return Answer(fit, None, warned)


def whole(question):
    return replace(question, options=question.options | ways.WHOLE)


def knots_of(fit):
    found = (re.search(r"knots=\[(.*?)\]", code) for code in fit.transforms.values())
    return np.array([float(knot) for own in found if own for knot in own[1].split(",") if knot])


def comparable(base, other, way, question):
    """Return the terms to compare. A continuous column's knots are approximate, and its coefficients move with them."""
    ours, theirs = knots_of(base.fit), knots_of(other.fit)
    if way.has_same_knots or np.array_equal(ours, theirs):
        np.testing.assert_array_equal(ours, theirs)
        return base.fit.params.index
    z = question.table.z[question.is_complete]
    theirs_z = way.question.table.z[way.question.is_complete]
    ranks = [
        [(own <= knot + 1e-9 * abs(knot)).mean() for knot in knots] for own, knots in ((z, ours), (theirs_z, theirs))
    ]
    if way.has_same_rows and z.nunique() > 100:
        np.testing.assert_allclose(*ranks, atol=0.005)
    names = base.fit.params.index
    return names[~names.get_level_values(-1).str.contains(r"bs\(|Intercept")]


def assert_same_numbers(base, other, terms, units, *, correction=1.0, slack=2e-3):
    units = pd.Series([units.get(name, 1.0) for name in terms.get_level_values(-1)], terms, float).dropna()
    terms = units.index
    pd.testing.assert_series_equal(base.fit.params[terms].isna(), other.fit.params[terms].isna())
    distances = (other.fit.params[terms] * units - base.fit.params[terms]).abs()
    errors = base.errors[terms]
    sampling = np.hypot(base.sampling_errors[terms], other.sampling_errors[terms] * units)
    allowed = 5 * sampling + slack * errors + 1e-9 * base.fit.params[terms].abs()
    assert not (distances > allowed).any(), f"coefficients, in their allowance:\n{distances / allowed}"
    if correction is None or any(own.category is subduck.ToleranceWarning for own in other.warned):
        return
    noise = 5 * np.hypot(base.fit.bse_noise, other.fit.bse_noise)
    if other.fit.route == "absorbed":
        # It sums its covariance at its own estimate. An error that rests on a few residuals moves as they do.
        noise += (other.sampling_errors / other.errors).max()
    changes = (other.errors[terms] * units * correction / errors - 1).abs()[errors > NEGLIGIBLE * errors.max()]
    assert not (changes > noise + slack).any(), f"errors, against {noise + slack}:\n{changes}"


def assert_same_answer(question, base, way, other=None):
    other = other or ask(way.question)
    assert type(other.refusal) is type(base.refusal), f"{base.refusal!r} against {other.refusal!r}"
    if base.refusal is not None:
        return
    # A sample may grow until it takes every row.
    assert way.question.route is None or other.fit.route in (way.question.route, "whole")
    ignored = way.other_warnings + (QUANTILE_CAUTIONS if other.fit.bse_noise > STEADY_NOISE else ())
    assert other.kinds_of_warning(ignored) == base.kinds_of_warning(ignored)
    assert list(other.fit.params.index) == list(base.fit.params.index)
    if way.has_same_rows:
        assert (other.fit.nobs, other.fit.ndropped) == (base.fit.nobs, base.fit.ndropped)
        # Within its gap, a lasso may select a term that is on the verge, and that takes a degree of freedom.
        more_terms = (other.fit.params != 0).sum() - (base.fit.params != 0).sum() if "lasso" in question.options else 0
        assert other.fit.df_resid + more_terms == pytest.approx(base.fit.df_resid)
    is_rough = "about" in dict(other.fit.summary().facts)["Covariance"]
    assert other.fit.nclusters == pytest.approx(base.fit.nclusters, rel=0.5 * is_rough)
    terms = comparable(base, other, way, question)
    has_moved_knots = len(terms) < len(base.fit.params)
    assert_same_numbers(base, other, terms, way.units, slack=0.02 if has_moved_knots else 2e-3)


def correction_for_absorbing(question, absorbed, dummies):
    """Return the documented ratio of the errors with a bar to those with dummies. None where none is documented."""
    options = question.options
    rank = dummies.params.notna().sum()
    rows, kept_rows = dummies.df_resid + rank, absorbed.df_resid + rank
    if options["model"] == "binomial" and "cov_type" not in options:
        rows = kept_rows = (question.table.y + question.table.failures)[question.is_complete].sum()
    # Dropped levels change N, K and G. Two ways' negative eigenvalues are cut in a space that has the dummies too.
    if absorbed.nobs != dummies.nobs or dummies.ndropped > (~question.is_complete).sum() or len(dummies.nclusters) > 1:
        return None
    if dummies.cov_type == "model":
        return 1.0 if dummies.model.has_dispersion else np.sqrt((rows - 1) / (rows - rank))
    if dummies.cov_type == "robust":
        return np.sqrt(rows / (rows - rank))
    nested = len(absorbed.fixef("unit")) - 1 if options.get("cluster") == "unit" else 0
    return None if question.trouble == "singletons" else np.sqrt((kept_rows - rank) / (kept_rows - rank + nested))


def assert_dummies_agree(question, base):
    terms = (*(f"C({factor})" for factor in question.absorbed), *question.terms)
    # A bar drops the levels whose effect is infinite.
    options = question.options | {"separation": "drop"}
    other = ask(whole(replace(question, terms=terms, absorbed=(), options=options)))
    if question.trouble == "separated level" and "separation" not in question.options:
        other = ask(whole(replace(question, terms=terms, absorbed=())))
    assert type(other.refusal) is type(base.refusal), f"{base.refusal!r} against {other.refusal!r}"
    if base.refusal is not None:
        return
    assert other.fit.nobs + other.fit.ndropped == base.fit.nobs + base.fit.ndropped == len(question.table)
    only_one_way = ("with an infinite coefficient", "The two-way")
    assert other.kinds_of_warning(only_one_way) == base.kinds_of_warning(only_one_way)
    if other.fit.transforms == base.fit.transforms:
        correction = correction_for_absorbing(question, base.fit, other.fit)
        assert_same_numbers(base, other, base.fit.params.index, {}, correction=correction)


def assert_statsmodels_agrees(question, base):
    """Of the coefficients, on the complete rows, with formulaic's columns."""
    options, table = question.options, question.table[question.is_complete]
    if (
        base.refusal
        or question.trouble
        or options["model"] not in FAMILIES
        or "lump" in question.formula
        or "lasso" in options
    ):
        return
    weights = table.y + table.failures if "failures" in table else table.get("w", pd.Series(1, table.index))
    table = table.assign(w=weights, y=table.y / weights if "failures" in table else table.y)[weights > 0]
    if options.get("weight_type", "frequency") == "frequency":
        if (table.w % 1).any():
            return
        table = table.loc[table.index.repeat(table.w.astype(int))].assign(w=1).reset_index(drop=True)
    dummies = [f"C({factor})" for factor in question.absorbed]
    terms = " + ".join([*dummies, *question.terms])
    if "bs(" in terms:
        terms = terms.replace(question.terms[1], base.fit.transforms[question.terms[1]])
    design = formulaic.model_matrix(terms, table).astype(float)
    offset = np.log(table.exposure) if "offset" in options else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = sm.GLM(table.y, design, FAMILIES[options["model"]], offset=offset, var_weights=table.w)
        try:
            reference = model.fit(tol=1e-9, tol_criterion="params", maxiter=40)
            has_converged = reference.converged
        except ValueError:  # its IRLS has no line search, and may diverge
            options = {"maxiter": 200, "disp": False, "max_start_irls": 0, "scale": 1.0}
            rough = model.fit(np.zeros(design.shape[1]), method="lbfgs", **options)
            reference = model.fit(rough.params.to_numpy(), method="newton", **options)
            has_converged = reference.mle_retvals["converged"]
    if has_converged:
        expected = reference.params[
            ~reference.params.index.str.match(r"C\((unit|month)|Intercept" if dummies else "$^")
        ]
        allowed = 2e-3 * base.errors + 2 * base.sampling_errors + 1e-7
        assert (np.abs(base.fit.params - expected.to_numpy()) <= allowed).all()


def assert_updates_agree(question, rng):
    way = ways.in_updates(question, rng)
    # A batch without a complete row gets a warning, and is not counted at all.
    if not all(batch.any() for batch in np.split(way.question.is_complete.to_numpy(), way.question.splits)):
        return
    for split in way.question.splits:
        rows_so_far = way.question.table[:split]
        so_far = ask(whole(replace(question, table=rows_so_far)))
        # The rows so far may have no fit, or may drop a level that stays dropped.
        if so_far.refusal is not None or so_far.fit.ndropped != rows_so_far.isna().any(axis=1).sum():
            return
    assert_same_answer(question, ask(whole(question)), way)


def as_warning(text):
    """A group keeps only the texts of its warnings."""
    category = subduck.ToleranceWarning if "has a sampling noise of" in text else subduck.DataWarning
    return warnings.WarningMessage(text, category, "", 0)


def assert_groups_agree(question, rng):
    by = questions.choice(rng, ("site % 3", "month % 2", "unit < 4"))
    options = question.options | questions.choice(rng, ({}, {"exact": True}))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", subduck.SubduckWarning)
        fits = subduck.fit_many(question.formula, question.table, by=by, **options)
    for key in [*fits, *fits.failures]:
        fit = fits.get(key)
        warned = map(as_warning, fit._log.warnings if fit else ())
        alone = ask(whole(replace(question, options=question.options | {"where": f"({by}) = {key}"})))
        assert_same_answer(question, alone, ways.Way(question), Answer(fit, fits.failures.get(key), tuple(warned)))


def check_table(seed, folder):
    question = questions.draw(seed)
    base = ask(whole(question))
    yield "statsmodels", lambda: assert_statsmodels_agrees(question, base)
    if question.absorbed:
        yield "dummies", lambda: assert_dummies_agree(question, base)
    else:
        yield "forced to sample", lambda: assert_same_answer(question, base, ways.forced_to_sample(question))
    yield (
        "in slices",
        lambda: assert_same_answer(question, base, ways.in_slices(question, folder.parent / f"{seed}.parquet")),
    )
    in_parts = assert_updates_agree if seed % 2 or question.options["model"] == "softmax" else assert_groups_agree
    if question.goes_in_parts:
        yield in_parts.__name__, lambda: in_parts(ways.without_learning(question), np.random.default_rng([30, seed]))
    rng = np.random.default_rng([26, seed])
    applying = ((own.__name__, own(question, rng, folder)) for own in ways.WAYS)
    found = [(name, way) for name, way in applying if way is not None]
    # The ways that suit few questions are always taken.
    order = sorted(rng.permutation(len(found)), key=lambda at: found[at][0] not in ("as_copies", "as_single_trials"))
    for name, way in (found[at] for at in order[:WAYS_PER_TABLE]):
        yield f"{name} {way.question.options}", lambda way=way: assert_same_answer(question, base, way)


def failures(seed, checks):
    for name, check in checks:
        try:
            check()
        except AssertionError as error:
            yield f"seed {seed}, {name}, {questions.draw(seed)}: {error}"


def batches(config, quick):
    count = TABLES if config.getoption("--thorough") else quick
    later = range(questions.LATER_SEEDS, questions.LATER_SEEDS + count // 4, BATCH)
    return [*range(0, count, BATCH), *later]


def pytest_generate_tests(metafunc):
    if "first_seed" in metafunc.fixturenames:
        metafunc.parametrize("first_seed", batches(metafunc.config, 40))


@pytest.mark.statistical
def test_equivalent_questions_have_one_answer(first_seed, tmp_path_factory):
    seeds = range(first_seed, first_seed + BATCH)
    found = [text for seed in seeds for text in failures(seed, check_table(seed, tmp_path_factory.mktemp("lake")))]
    assert not found, "\n\n".join(found)


@pytest.mark.slow
def test_far_rows_that_an_absorbed_fit_must_pass_are_no_separation(con):
    question = questions.draw(47)
    way = ways.on_engine(question, np.random.default_rng([27, 47]), DuckDB(con), "t")
    base = ask(whole(question))
    assert base.refusal is None
    assert_same_answer(question, base, way)


def test_a_sample_that_grows_to_all_rows_takes_every_one(tmp_path):
    question = questions.draw(886)
    way = ways.in_slices(question, tmp_path / "rows.parquet")
    assert ask(way.question).fit.route == "whole"
    assert_same_answer(question, ask(whole(question)), way)


def test_alpha_is_found_from_a_sample_that_misjudges_the_curvature():
    question = questions.draw(10192)
    base = ask(whole(question))
    assert ask(ways.forced_to_sample(question).question).fit.model.alpha == pytest.approx(
        base.fit.model.alpha, rel=1e-3
    )


def test_every_engine_gives_that_answer(engine, request):
    is_slow = engine.dialect == "spark"
    count = (30 if is_slow else 300) if request.config.getoption("--thorough") else (2 if is_slow else 8)
    found = []
    for seed in range(count):
        question = questions.draw(seed)
        way = ways.on_engine(question, np.random.default_rng([27, seed]), engine, f"question{seed}")
        check = lambda question=question, way=way: assert_same_answer(question, ask(whole(question)), way)  # noqa: E731
        found += failures(seed, [(f"{engine.dialect} {way.question.options}", check)])
        engine.execute(f"DROP {'VIEW' if is_slow else 'TABLE'} question{seed}")
    assert not found, "\n\n".join(found)
