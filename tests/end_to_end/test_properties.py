"""Random formulas, types, names and holes: statsmodels' answer or a SubduckError, and nothing else."""

import warnings

import duckdb
import numpy as np
import pandas as pd
import pytest
from hypothesis import event, given
from hypothesis import strategies as st

import subduck

from references import distances, glm, matrices
from tables import mixed, store

TEXT = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="`\0"), min_size=1, max_size=6)
ATOMS = [
    "{x}",
    "{z}",
    "{g}",
    "{b}",
    "C({h})",
    "{h}",
    "np.log({z})",
    "I({x} ** 2)",
    "I({x} > 0)",
    "np.abs({x})",
    "I({x} / {z})",
]
TERMS = st.lists(st.sampled_from(ATOMS), min_size=1, max_size=3, unique=True)
TYPES = {
    "x": ["DOUBLE", "FLOAT", "DECIMAL(9, 3)"],
    "h": ["TINYINT", "BIGINT", "UINTEGER"],
    "g": ["VARCHAR"],
    "z": ["DOUBLE"],
    "b": ["BOOLEAN"],
}
BASE = mixed(6_000)


@pytest.mark.slow
@given(
    terms=st.lists(st.tuples(TERMS, st.sampled_from([":", "*"])), min_size=1, max_size=3),
    intercept=st.booleans(),
    names=st.lists(TEXT, min_size=5, max_size=5, unique_by=str.lower),
    labels=st.lists(TEXT, min_size=5, max_size=5, unique=True),
    types=st.fixed_dictionaries({column: st.sampled_from(options) for column, options in TYPES.items()}),
    holes=st.dictionaries(st.sampled_from([*TYPES, "outcome"]), st.integers(2, 40), max_size=3),
    model=st.sampled_from([("logistic", "y"), ("poisson", "c"), ("gaussian", "p")]),
    size=st.sampled_from([1_500, 10_000]),
)
def test_fits_agree_with_statsmodels(terms, intercept, names, labels, types, holes, model, size):
    template = ("" if intercept else "0 + ") + " + ".join(operator.join(atoms) for atoms, operator in terms)
    with duckdb.connect(config={"threads": 1}) as con:
        store(con, BASE.assign(g=BASE.g.map(dict(zip("abcde", labels, strict=True))), outcome=BASE[model[1]]))
        typed = {**types, "outcome": "DOUBLE"}
        columns = [
            f"if(hash(rowid, '{c}') % {holes.get(c, 2**60)} = 0, NULL, {c})::{kind} AS {c}" for c, kind in typed.items()
        ]
        con.execute(f"CREATE TABLE plain AS SELECT {', '.join(columns)} FROM t")
        renamed = {column: "n" + name for column, name in zip(TYPES, names, strict=True)}
        quoted = (f'{column} AS "{name.replace(chr(34), chr(34) * 2)}"' for column, name in renamed.items())
        con.execute(f"CREATE TABLE odd AS SELECT outcome, {', '.join(quoted)} FROM plain")
        used = ["outcome", *(column for column in TYPES if f"{{{column}}}" in template)]
        complete = con.table("plain").df()[used].dropna()
        complete = complete.astype({c: {"h": int, "b": bool, "g": str}.get(c, float) for c in used})
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", subduck.SubduckWarning)
                formula = "outcome ~ " + template.format(**{column: f"`{name}`" for column, name in renamed.items()})
                fit = subduck.fit(formula, "odd", con=con, model=model[0], size=size, pilot_size=size, tolerance=1e-3)
        except subduck.SeparationError:
            event("separated")
            return
    assert fit.nobs == len(complete)
    design = matrices("outcome ~ " + template.format(**{column: column for column in TYPES}), complete)[1]
    known = fit.params.notna().to_numpy()
    assert len(known) == design.shape[1]
    assert known.sum() == np.linalg.matrix_rank(design / np.maximum(np.abs(design).max(), 1e-9), 1e-7)
    reduced = pd.DataFrame(design.to_numpy()[:, known]).add_prefix("v").assign(outcome=complete.outcome.to_numpy())
    reference = glm("outcome ~ 0 + .", reduced, model[0])
    if reference.converged:
        assert np.abs(distances(fit, reference)).max() < 0.02 + 20 * fit.gap


PIECES = [
    *"xzgy()+-*:/~.`'\"[]{},=<>|&^%01 ",
    "**",
    "C(",
    "I(",
    "log(",
    "np.",
    " in ",
    "1e999",
    "lambda",
    "Q(",
    "contr.treatment",
    "levels=",
]


@given(st.lists(st.lists(st.sampled_from(PIECES), max_size=8).map("".join), min_size=20, max_size=20))
@pytest.mark.slow
def test_any_text_fits_or_raises_a_subduck_error(texts):
    with duckdb.connect(config={"threads": 1}) as con, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        store(con, BASE[:200])
        for text in texts:
            try:
                assert subduck.fit(f"y ~ x + {text}", "t", con=con).nobs == 200
            except subduck.SubduckError as error:
                assert not isinstance(error, subduck.EngineError)
