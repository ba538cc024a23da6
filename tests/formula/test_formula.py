import formulaic
import numpy as np
import pandas as pd
import pytest

import subduck

import tables
from references import distances, glm
from tables import exact

GRID = [
    "x",
    "1",
    "0 + x",
    "x - 1",
    "x + z + g",
    "0 + g",
    "0 + x + g",
    "g + C(h)",
    "b + C(b):x",
    "x*z",
    "x:z",
    "g*x",
    "g:x",
    "x + g:x",
    "g*C(h)",
    "g:C(h)",
    "0 + g:C(h)",
    "C(h)*g*x",
    "g/x",
    "(x + z + g)**2",
    "b*g",
    "log(z) + np.log(z + 1)",
    "np.log1p(z) + exp(x / 3) + np.sqrt(z) + np.abs(x)",
    "I(x**2) + I(x / z) + I(-x * 2 + z)",
    "{x + z}",
    "I(z**0.5 + h**-1.0)",
    "I(h // 3) + I(x % 2)",
    "I(x > 0) + I((z < 1) & ~b)",
    "I(g == 'a') + C(x > 0)",
    "np.log10(z) + np.log2(h)",
    "C(g, contr.treatment(base='c'))",
    "C(h, contr.treatment(10))*x",
    "C(g, Treatment('e'))",
    "C(h / 2)",
    "C(h // 2)",
    "C(g, levels=['e', 'a', 'c', 'b', 'd'])",
    "`x`:`z` + Q('h')",
    "np.maximum(x, 0) + np.minimum(z, h) + np.clip(x, -1, 1) + np.clip(z, None, 2) + np.power(z, 1.5)",
    "np.sin(2 * np.pi * z) + np.cos(x) + np.floor(x) + np.where(x > 0, z, 0) + np.where(w, x, 1)",
    "C(np.floor(z / 3)) + C(np.minimum(h, 2))",
    "bs(x, knots=[-1, 0, 0.5])",
    "bs(np.log(z), knots=[0, 0, 1], degree=2, lower_bound=-6, upper_bound=4)",
    "bs(x, df=5) + bs(z, 4, degree=1) + bs(p, df=2, degree=0):x",
    "0 + bs(x, df=5, include_intercept=True)",
    "bs(x, df=5, include_intercept=True)",
    "bs(x, df=4)*g",
    "g:bs(x, df=3):poly(z, 2)",
    "poly(x, 3) + poly(z, degree=2, raw=True)",
    "center(x)*scale(z) + I(center(x)**2) + scale(p, center=False) + scale(h, 1, 2)",
]


@pytest.fixture(scope="module")
def table():
    return tables.mixed(1_900)


@pytest.mark.parametrize("terms", GRID)
def test_columns_and_names_equal_formulaics(table, terms):
    expected = formulaic.model_matrix(terms, table)
    fit = exact(f"p ~ {terms}", table, model="gaussian")
    assert list(fit.params.index) == list(expected.columns)
    found = fit._estimate.design.matrix(fit._rows).to_array()
    # What a transform learns is rounded to 13 digits.
    np.testing.assert_allclose(found, expected.astype(float), rtol=1e-12, atol=1e-11 if fit.transforms else 1e-14)


def test_dot_leaves_out_the_outcome_weights_and_offset(table):
    some = table[["x", "z", "g", "w", "p"]].rename(columns={"p": "my p"})
    assert list(exact("I(`my p` > 1) ~ . - g", some).params.index) == ["Intercept", "x", "z", "w"]
    assert list(exact("I(`my p` > 1) ~ . - g", some, weights="w", offset="z / 9").params.index) == ["Intercept", "x"]


def test_similar_awkward_names_stay_apart(table):
    renamed = table.rename(columns={"x": "a b", "z": "a_b", "w": "a-b", "h": "\u00aa"})
    fit = exact("y ~ I(`a b` - a_b * `a-b`) + log(`\u00aa`)", renamed)
    assert list(fit.params.index[1:]) == ["I(`a b` - a_b * `a-b`)", "log(`\u00aa`)"]
    assert np.abs(distances(fit, glm("y ~ I(x - z * w) + log(h)", table))).max() < 1e-6


def test_functions_work_without_the_np_prefix(table):
    ours = exact("y ~ log1p(z) + sqrt(z) + abs(x) + I(g in ['a', 'b'])", table)
    theirs = glm("y ~ np.log1p(z) + np.sqrt(z) + np.abs(x) + I((g == 'a') | (g == 'b'))", table)
    assert np.abs(distances(ours, theirs)).max() < 1e-6


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ xx", "no column 'xx'. Did you mean 'x'"),
        ("y ~ log(X)", "Did you mean 'x'"),
        ("y ~ cr(x, 4)", "cr.* is not supported"),
        ("y ~ log(poly(x, 2))", "term of its own"),
        ("y ~ C(bs(x, 4))", "term of its own"),
        ("y ~ g:offset(x)", "term of its own"),
        ("y ~ offset(x, z)", "takes 1 argument"),
        ("bs(x, 4) ~ z", "only be a term"),
        ("y ~ bs(x, df=2)", "df must be a whole number from 3"),
        ("y ~ bs(x, df=4, knots=[0])", "Give one"),
        ("y ~ bs(x, knots=z)", "written out"),
        ("y ~ bs(x, knots=[99])", "Move the knots"),
        ("y ~ bs(x, 4, extrapolation='extend')", "'clip'"),
        ("y ~ bs(g, 4)", "is text"),
        ("y ~ bs(scale(x), 4)", "before the data's distribution is known"),
        ("y ~ C(center(x) > 0)", "before the data's distribution is known"),
        ("y ~ poly(h, 3)", "too few values"),
        ("y ~ scale(0 * x)", "constant"),
        ("y ~ lump(g)", "how many"),
        ("y ~ lump(x, 3)", "whole numbers"),
        ("y ~ lump(b, 1)", "whole numbers"),
        ("y ~ maximum(log(x), 0)", "undefined"),
        ("y ~ pi", "no column 'pi'"),
        ("cbind(y, c) ~ x", "model='binomial'"),
        ("y ~ log(z, 10)", "not supported"),
        ("y ~ C(g, contr.sum)", "treatment coding"),
        ("y ~ C(g, contr.treatment('q'))", "reference level 'q'"),
        ("y ~ C(g, levels=['a', 'b'])", "leaves out the levels 'c', 'd', 'e'"),
        ("y ~ x | g | h", r"may have one \|"),
        ("y + k ~ x", "one outcome"),
        ("x + z", "one outcome"),
        ("y ~ 0", "no terms"),
        ("y ~ 2:x", "constant"),
        ("y ~ x +", "cannot be parsed"),
        ("y ~ log(g)", "is text"),
        ("y ~ I(x > 0 & z > 1)", "brackets"),
        (None, "must be text"),
    ],
)
def test_what_is_not_honoured_is_refused_by_name(table, formula, message):
    with pytest.raises(subduck.SubduckError, match=message):
        subduck.fit(formula, table)


@pytest.mark.parametrize(
    "formula", ["y ~ {attack}", "{attack} ~ .", "y ~ C(g, levels={attack})", "y ~ I(x + {attack}) + ."]
)
def test_a_formula_never_runs_python(table, tmp_path, formula):
    marker = tmp_path / "ran"
    with pytest.raises(subduck.FormulaError):
        subduck.fit(formula.format(attack=f"open('{marker}', 'w')"), table)
    assert not marker.exists()


@pytest.mark.parametrize(
    "terms",
    [
        "*".join(f"a{j}" for j in range(40)),
        f"({'+'.join(f'a{j}' for j in range(40))})**9",
        "(x + z)**40",
        "x + " * 20_000 + "x",
        "log1p(" * 30 + "z" + ")" * 30,
    ],
    ids=["product", "power", "high power", "length", "nesting"],
)
def test_an_exploding_formula_is_refused_at_once(table, terms):
    with pytest.raises(subduck.LimitError, match="limit"):
        subduck.fit(f"y ~ {terms}", table)


def test_a_dotted_name_may_start_with_pi(table):
    fit = exact("p ~ I(pi.max * pi)", table.assign(**{"pi.max": table.x}), model="gaussian")
    np.testing.assert_allclose(fit.params, np.polyfit(table.x * np.pi, table.p, 1)[::-1], rtol=1e-8)


@pytest.mark.slow
def test_a_thousand_parameters_and_five_hundred_numbers(con):
    rng = np.random.default_rng(0)
    rows = 30_000
    wide = (
        pd.DataFrame(rng.standard_normal((rows, 500))).add_prefix("x").assign(g=rng.integers(0, 500, rows).astype(str))
    )
    wide = wide.assign(g="level " + wide.g, y=wide.x0 + rng.standard_normal(rows))
    fit = subduck.fit("y ~ .", tables.store(con, wide), con=con, model="gaussian", size=12_000, pilot_size=12_000)
    design = np.column_stack([np.ones(rows), wide.iloc[:, :500], pd.get_dummies(wide.g).iloc[:, 1:]])
    expected = np.linalg.solve(design.T @ design, design.T @ wide.y)
    assert len(fit.params) == 1_000
    assert len(fit.sample) < rows
    assert np.sqrt(np.mean(((fit.params - expected) / fit.bse) ** 2)) < 0.4
