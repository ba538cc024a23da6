"""Equivalent ways to ask a question. Each returns None where it does not apply."""

import decimal
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from questions import CURVES, Question, choice

# Above any table here, so that it is fetched as it is.
WHOLE = {"size": 1_000_000}
IDS = ("unit", "site", "month")


@dataclass(frozen=True)
class Way:
    question: Question
    has_same_rows: bool = True  # so the counts of rows agree
    has_same_knots: bool = True  # and not only nearly so
    units: dict = field(default_factory=dict)  # by term: what its coefficient is multiplied by, or None if it moves
    other_warnings: tuple[str, ...] = ()  # words of the warnings that only one of the two ways may give


def rerouted(question, rng):
    """Rows in another order or place go by any of the routes."""
    sampled = {"size": len(question.table) // 4, "pilot_size": len(question.table) // 4}
    route = choice(rng, (WHOLE, {}, sampled | {"seed": int(rng.integers(100))}, sampled | {"exact": True}))
    # Cells know every value, and so the exact knots.
    return Way(replace(question, options=question.options | route), has_same_knots=bool(route))


def with_table(question, table, rng, **changes):
    return replace(rerouted(replace(question, table=table.reset_index(drop=True)), rng), **changes)


def automatic(question, rng, folder):
    return Way(question, has_same_knots=False)


def forced_to_sample(question):
    """With automatic sizes, under which tables as small as these would be fetched whole."""
    return Way(replace(question, route="sampled"))


def in_slices(question, path):
    """From a file whose blocks are so short that it gets the slice and the estimated profile of a large one."""
    question.table.to_parquet(path, index=False)
    route = None if question.absorbed else "sampled"
    return Way(replace(question, source={"data": path}, route=route, block_rows=len(question.table) // 30))


def shuffled(question, rng, folder):
    return with_table(question, question.table.sample(frac=1, random_state=rng), rng)


def in_order(question, rng, folder):
    column = choice(rng, ("x", "z", "y", "g", "unit"))
    return with_table(question, question.table.sort_values(column, ascending=bool(rng.integers(2))), rng)


def incomplete_first(question, rng, folder):
    return with_table(question, question.table.iloc[np.argsort(question.is_complete.to_numpy(), kind="stable")], rng)


def incomplete_removed(question, rng, folder):
    table = question.table[question.is_complete]
    return with_table(question, table, rng, has_same_rows=False, other_warnings=("Missing values",))


def as_files(question, rng, folder):
    rows = pa.Table.from_pandas(question.table, preserve_index=False)
    ends = [0, *np.sort(rng.integers(len(rows), size=choice(rng, (0, 1, 6)))), len(rows)]
    for number in range(len(ends) - 1):
        pq.write_table(rows[ends[number] : ends[number + 1]], folder / f"{number}.parquet")
    return rerouted(replace(question, source={"data": folder}), rng)


def as_copies(question, rng, folder):
    table = question.table
    if question.options.get("weight_type") != "frequency":
        return None
    options = {key: value for key, value in question.options.items() if not key.startswith("weight")}
    copies = table.loc[table.index.repeat(table.w.fillna(0).astype(int))].drop(columns="w")
    changes = {"has_same_rows": False, "has_same_knots": False, "other_warnings": ("Missing values",)}
    return with_table(replace(question, options=options), copies, rng, **changes)


def as_single_trials(question, rng, folder):
    table = question.table
    # A sandwich without clusters squares a whole row's residual, so as to allow for overdispersion.
    if question.options["model"] != "binomial" or "cov_type" in question.options:
        return None
    known = table.dropna(subset="y")
    counts = {1: known.y.astype(int), 0: known.failures}
    trials = pd.concat(known.loc[known.index.repeat(count)].assign(y=y) for y, count in counts.items())
    single = replace(question, outcome="y", options=question.options | {"model": "logistic"})
    changes = {"has_same_rows": False, "has_same_knots": False, "other_warnings": ("Missing values",)}
    return with_table(single, trials.drop(columns="failures"), rng, **changes)


def in_other_units(question, rng, folder):
    table, model = question.table.copy(), question.options["model"]
    # A shift of x changes which coefficients of an interaction are small.
    if "lasso" in question.options and "g + x:g" in question.terms:
        return None
    scale, shift = choice(rng, ((1e-6, 0.0), (1e7, 0.0), (86_400.0, 1.7e9), (3.0, -2_000.0)))
    table["x"] = scale * table.x + shift
    units = {"x": scale, "Intercept": None}
    if "g + x:g" in question.terms:
        units |= {f"x:g[T.{level}]": scale for level in "bcd"} | {f"g[T.{level}]": None for level in "bcd"}
    # These terms learn the location and scale of z, and so do not depend on them.
    if question.terms[1].startswith(("scale", "poly", "bs")):
        table["z"] = 1e3 * table.z + choice(rng, (0.0, 1e7))
    if model in ("gamma", "tweedie"):
        table["y"] *= choice(rng, (1e-60, 1e-6, 1e9, 1e60))
    elif model == "gaussian":
        table["y"] += 1e6
    return with_table(question, table, rng, units=units, has_same_knots=False)


def with_other_ids(question, rng, folder):
    kind = choice(rng, ("long decimals", "long integers", "text", "times"))
    columns = {name: pa.array(column, from_pandas=True) for name, column in question.table.items()}
    for name in IDS:
        ids = question.table[name].tolist()
        if kind == "long decimals":
            columns[name] = pa.array([decimal.Decimal(10**25 + at) for at in ids], pa.decimal128(38, 0))
        elif kind == "long integers":
            columns[name] = pa.array([2**62 + at for at in ids])
        elif kind == "text":
            columns[name] = pa.array([f"it's {at:04}" for at in ids])
        else:  # through the night on which summer time ends
            columns[name] = pa.array([1_729_976_400 + 1_800 * at for at in ids], pa.timestamp("s", "Europe/Berlin"))
    return rerouted(replace(question, source={"data": pa.table(columns)}), rng)


def without_learning(question):
    """An update keeps the first fit's knots and lumps, groups share theirs, and neither takes a bar."""
    plain = {"lump(g, 2)": "g"} | dict.fromkeys(CURVES[2:], "sqrt(z)")
    return replace(question, terms=tuple(plain.get(term, term) for term in question.terms), absorbed=())


def in_updates(question, rng):
    """The first fit has at least a third of the rows, in an order that may keep levels and clusters for later."""
    table = question.table.sample(frac=1, random_state=rng)
    if column := choice(rng, (None, "x", "z", "g", "unit", "site")):
        table = table.sort_values(column, ascending=bool(rng.integers(2)), kind="stable", na_position="first")
    splits = np.unique(rng.integers(len(table) // 3, len(table), rng.integers(1, 4)))
    size = choice(rng, (WHOLE, {}, {"size": len(table) // 4}))
    options = question.options | size | {"updatable": True}
    return Way(replace(question, table=table.reset_index(drop=True), options=options, splits=tuple(splits)))


def on_engine(question, rng, engine, name):
    table = question.table.astype(object).where(question.table.notna(), None)
    # Missing numbers are NULL in some columns, and NaN in others.
    table["x"] = question.table.x
    stored = engine.store(table.assign(id=range(len(table))), name)
    return rerouted(replace(question, source={"data": stored, "con": engine.con, **engine.seeded}), rng)


WAYS = (
    *(automatic, shuffled, in_order, incomplete_first, incomplete_removed, as_files),
    *(as_copies, as_single_trials, in_other_units, with_other_ids),
)
