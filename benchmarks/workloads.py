"""The benchmark's tables. They are generated once, outside the repository."""

import os
import shutil
import sys
import tempfile
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.interpolate import BSpline
from scipy.special import expit, softmax

sys.path[:0] = [str(Path(__file__).parents[1] / folder) for folder in ("examples", "scripts")]

import datasets  # noqa: E402
import designs  # noqa: E402

DATA = Path(os.environ.get("SUBDUCK_BENCHMARK_DATA", Path(tempfile.gettempdir(), "subduck-benchmark")))
CHUNK = 1_000_000
LOG_NOISE = 5.0
QUANTILE = 0.9


def case_1(rng):
    return designs.mross_case(1, CHUNK, rng)


def rounded(rng):
    return case_1(rng).round(5)


def clustered(rng):
    return case_1(rng).assign(cluster=rng.integers(1_000_000, size=CHUNK))


def rare_events(rng):
    x = designs.normal(rng, CHUNK, designs.decaying(20))
    return designs.frame(x, (rng.random(CHUNK) < expit(0.2 * x.sum(axis=1) - 8.72)).astype(int))


def wide(rng, width=200):
    x = rng.standard_normal((CHUNK, width))
    return designs.frame(x, (rng.random(CHUNK) < expit(0.1 * x.sum(axis=1))).astype(int))


def factors(rng):
    x, effects = rng.standard_normal((CHUNK, 5)), np.random.default_rng(0)
    eta, labels = 0.5 * x.sum(axis=1) - 0.5, {}
    for name, count in (("a", 200), ("b", 50), ("c", 10)):
        shares = 1 / np.arange(1, count + 1)
        codes = rng.choice(count, CHUNK, p=shares / shares.sum())
        eta += effects.normal(0, 0.4, count)[codes]
        labels[name] = np.array([f"{name}{level:03}" for level in range(count)], object)[codes]
    return designs.frame(x, (rng.random(CHUNK) < expit(eta)).astype(int)).assign(**labels)


def curved(rng):
    """A normal, a skewed and a discrete column, each with a curved effect."""
    x = np.column_stack([rng.standard_normal(CHUNK), rng.lognormal(0, 1, CHUNK), rng.integers(5, 24, CHUNK)])
    eta = np.sin(x[:, 0]) + 0.5 * np.log(x[:, 1]) + 0.5 * np.cos(x[:, 2] / 3) - 1
    return designs.frame(x, (rng.random(CHUNK) < expit(eta)).astype(int))


def seven_classes(rng):
    x = designs.normal(rng, CHUNK, designs.decaying(10))
    slopes = np.random.default_rng(0).normal(0, 0.25, (10, 7))
    logits = x @ slopes + np.log([0.365, 0.488, 0.062, 0.0035, 0.016, 0.03, 0.035])
    return designs.frame(x, designs.draw_classes(rng, softmax(logits, axis=1)))


def ordered(rng):
    x = designs.normal(rng, CHUNK, designs.decaying(10))
    return designs.frame(x, np.digitize(0.3 * x.sum(axis=1) + rng.logistic(size=CHUNK), [-1.5, 0, 1.5]))


def flights(rng):
    raw = datasets.flights().dropna(subset=["arr_delay", "dep_delay"])
    columns = raw[["dep_delay", "hour", "origin", "carrier"]]
    return columns.assign(log_distance=np.log(raw.distance), y=(raw.arr_delay > 15).astype(int))


def flights_lake(rng):
    """Each flight 30 times, in time order."""
    raw = datasets.flights().dropna(subset=["arr_delay", "dep_delay"])
    rows = flights(rng).assign(month=raw.month).loc[raw.sort_values(["month", "day", "hour"], kind="stable").index]
    return rows.loc[rows.index.repeat(30)]


def jittered_lake(rng):
    table = flights_lake(rng)
    return table.assign(dep_delay=table.dep_delay + rng.random(len(table)))


def trending_lake(rng):
    """Two years of orders that grow, with prices that rise, and plans and regions that begin late."""
    rows = 10 * CHUNK
    t = np.sqrt(np.sort(rng.random(rows)))
    plan = np.floor(rng.random(rows) ** 2 * (2 + 6 * t)).astype(int)
    region = np.where((t > 0.97) & (rng.random(rows) < 0.1), 4, rng.integers(4, size=rows))
    x, daily = rng.standard_normal((rows, 3)), rng.normal(0, 0.1, 731)[(730 * t).astype(int)]
    price = 2 * t + 0.5 * rng.standard_normal(rows)
    eta = 3 * t**2 - 2 - 0.5 * price + 0.3 * x.sum(axis=1) + 0.1 * plan + 0.2 * (region == 4) + daily
    labels = {
        "plan": np.array([f"p{k}" for k in range(8)], object)[plan],
        "region": np.array(list("abcde"), object)[region],
    }
    table = designs.frame(x, (rng.random(rows) < expit(eta)).astype(int))
    return table.assign(t=t, price=price, **labels, month=np.minimum(24 * t, 23).astype(int))


def experiment_log(rng):
    """4,480 distinct rows of predictors."""
    sizes = {"arm": 2, "country": 20, "device": 4, "day": 28}
    codes = {name: rng.integers(size, size=CHUNK) for name, size in sizes.items()}
    mean = 10 + 0.05 * codes["arm"] + 0.1 * codes["country"] + 0.02 * codes["day"] - 0.3 * codes["device"]
    for name in ("country", "device"):
        codes[name] = np.array([f"{name[0]}{k:02}" for k in range(sizes[name])], object)[codes[name]]
    return pd.DataFrame(codes).assign(y=mean + LOG_NOISE * rng.standard_normal(CHUNK))


def stores(rng, model, levels):
    """Each row's store is random. Its effect is correlated with the columns, and so are its rows' slopes."""
    store = rng.integers(levels, size=CHUNK)
    effect, tilt = np.random.default_rng(0).normal(0, 0.5, (2, levels))[:, store]
    x = rng.standard_normal((CHUNK, 6)) + effect[:, None] / 2
    eta = effect + x @ np.linspace(-0.3, 0.4, 6) + tilt * x[:, 0] / 5
    draws = {
        "gaussian": lambda: rng.normal(eta),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "logistic": lambda: (rng.random(CHUNK) < expit(eta)).astype(int),
    }
    return designs.frame(x, draws[model]()).assign(store=store)


def panel(rng):
    """10,000 units, each in 100 months."""
    table = stores(rng, "gaussian", 100).rename(columns={"store": "month"}).sort_values("month", ignore_index=True)
    table["month"], unit = np.divmod(np.arange(CHUNK), 10_000)
    effect = rng.normal(0, 0.5, 10_000)[unit]
    table = table.assign(unit=unit + 10_000 * rng.integers(2**32), x1=table.x1 + effect, y=table.y + effect)
    return table.sort_values(["unit", "month"])


def products(rng, model):
    """2,000 products of Zipf sizes in random order, each with coefficients of its own and a skewed price."""
    shares = 1 / np.arange(1, 2_001)
    product = rng.choice(len(shares), CHUNK, p=shares / shares.sum())
    own = np.random.default_rng(0).normal(0, 0.2, (len(shares), 7)) + np.linspace(-0.5, 0.4, 7)
    x = np.column_stack([rng.lognormal(0, 0.5, CHUNK), rng.standard_normal((CHUNK, 5))])
    eta = own[product, 0] + (own[product, 1:] * x).sum(axis=1)
    y = rng.normal(eta, LOG_NOISE) if model == "gaussian" else (rng.random(CHUNK) < expit(eta)).astype(int)
    return designs.frame(x, y).assign(product=product)


def five_outcomes(rng):
    table = case_1(rng)
    x = table.drop(columns="y").to_numpy()
    slopes = np.random.default_rng(0).normal(0, 0.2, (4, x.shape[1]))
    others = {f"y{at}": rng.random(CHUNK) < expit(x @ own - at / 2) for at, own in enumerate(slopes, 2)}
    return table.assign(**{name: values.astype(int) for name, values in others.items()})


def latencies(rng):
    """A lognormal outcome whose spread grows with a skewed column."""
    x = np.column_stack([rng.gamma(2, size=CHUNK), designs.normal(rng, CHUNK, designs.decaying(9))])
    return designs.frame(x, 20 + x.sum(axis=1) + (1 + x[:, 0]) * rng.lognormal(0, 1, CHUNK))


def few_effects(rng):
    """Of 100 correlated columns, every fifth has an effect, from a strong one down to one that barely shows."""
    x = designs.normal(rng, CHUNK, designs.decaying(100))
    eta = x[:, ::5] @ (np.geomspace(0.5, 0.002, 20) * np.resize([1, -1], 20)) - 1
    return designs.frame(x, (rng.random(CHUNK) < expit(eta)).astype(int))


def half_chunk(rng):
    return designs.mross_case(1, CHUNK // 2, rng)


@dataclass(frozen=True)
class Workload:
    title: str
    contenders: tuple[str, ...]
    make: object = case_1  # a function of a generator that gives one chunk
    chunks: int = 10
    table: str = "case1"  # workloads with one table share their rows
    # Or "files", "lake", "delta", "csv", "native", "sorted by <column>", "postgres", "clickhouse", "trino", "spark".
    form: str = "file"
    model: str = "logistic"
    options: dict = field(default_factory=dict)
    coded: tuple[str, ...] = ()  # columns of numbers that are factors
    unused: tuple[str, ...] = ()
    smooth: tuple[str, ...] = ()  # columns with a spline
    absorbed: tuple[str, ...] = ()
    by: str | None = None
    outcomes: tuple[str, ...] = ()  # if there are several
    chunks_per_file: int = 2
    longest_seconds: float | None = None  # after which a contender is stopped

    @property
    def formula(self):
        return (
            "y ~ ."
            + "".join(f" - {c}" for c in (*self.coded, *self.unused, *self.smooth))
            + "".join(f" + C({c})" for c in self.coded)
            + "".join(f" + bs({c}, df=6)" for c in self.smooth)
            + (f" | {' + '.join(self.absorbed)}" if self.absorbed else "")
        )

    def as_modelled(self, frame):
        coded = {f"C({name})": pd.Categorical(frame[name].astype(int)) for name in self.coded}
        return frame.drop(columns=[*self.coded, *self.unused]).assign(**coded) if self.coded or self.unused else frame

    @property
    def path(self):
        suffixes = {"native": ".duckdb", "files": "", "csv": ".csv"}
        suffixes |= {form: f"-{form}" for form in ("lake", "delta", "clickhouse")}
        suffix = suffixes.get(self.form, ".parquet")
        return DATA / f"{self.table}{'-' + self.form.split()[-1] if self.form.startswith('sorted') else ''}{suffix}"

    @property
    def parquet(self):
        """The rows as they were generated."""
        return DATA / (self.table if self.form == "files" else f"{self.table}.parquet")


PEERS = ("renew-glm", "glum", "lbfgs", "newton-cholesky", "statsmodels", "sql newton", "one step")
METHODS = ("uniform", "osmac L", "osmac A", "mross L", "mross A")
WORKLOADS = {
    "main": Workload("10M x 20, Parquet", ("floor", "tuned floor", "subduck", *METHODS, *PEERS)),
    "native": Workload("10M x 20, native table", ("floor", "subduck"), form="native"),
    "sql": Workload("10M x 20, native table, open connection", ("python call", "table function"), form="native"),
    "sorted-y": Workload("10M x 20, sorted by y", ("tuned floor", "subduck", "renew-glm"), form="sorted by y"),
    "sorted-x": Workload("10M x 20, sorted by x0", ("subduck", "renew-glm"), form="sorted by x0"),
    "tight": Workload("10M x 20, tolerance=1e-3", ("subduck", "glum"), options={"tolerance": 1e-3}),
    "clusters": Workload(
        "10M x 20, 1M clusters",
        ("subduck", "unclustered", "exact", "glum", "pyfixest"),
        clustered,
        table="clustered",
        options={"cluster": "cluster"},
    ),
    "exact": Workload("10M x 20, exact=True", ("subduck", "glum"), options={"exact": True}),
    "rare": Workload("10M x 20, 0.05% events", ("floor", "subduck", "renew-glm", "glum"), rare_events, table="rare"),
    "factors": Workload(
        "10M, 5 numbers, factors of 200, 50, 10 levels", ("floor", "subduck", "glum"), factors, table="factors"
    ),
    "splines": Workload(
        "10M, three splines of 6 columns",
        ("tuned floor", "subduck", "effects", "glum"),
        curved,
        table="curved",
        smooth=("x0", "x1", "x2"),
    ),
    "wide": Workload("2M x 200", ("floor", "subduck", "glum"), wide, 2, "wide"),
    "flights": Workload("nycflights13", ("floor", "subduck", "glum"), flights, 1, "flights"),
    "lake": Workload(
        "nycflights13 x 30, in time order, a folder per month",
        ("tuned floor", "subduck", "glum"),
        flights_lake,
        1,
        "flights30",
        form="lake",
        coded=("month",),
    ),
    "jittered": Workload(
        "that lake with no two rows alike",
        ("tuned floor", "subduck"),
        jittered_lake,
        1,
        "jittered",
        form="lake",
        coded=("month",),
    ),
    "trend": Workload(
        "10M in time order, with a trend and late levels",
        ("tuned floor", "subduck", "glum"),
        trending_lake,
        1,
        "trend",
        form="lake",
        unused=("month",),
    ),
    "log": Workload(
        "experiment log, 50M rows",
        ("tuned floor", "group by", "subduck", "duckreg"),
        experiment_log,
        50,
        "log",
        model="gaussian",
    ),
    **{
        f"{name}-{model}": Workload(
            f"{model}, 10M x 6, {levels:,} absorbed levels, clustered",
            ("subduck", *others),
            partial(stores, model=model, levels=levels),
            table=f"{name}-{model}",
            model=model,
            options={"cluster": "store"},
            absorbed=("store",),
        )
        for name, levels, others in (
            ("stores", 100_000, ("hdfe-stream", "pyfixest")),
            ("users", 1_000_000, ("refusal",)),
        )
        for model in ("gaussian", "poisson", "logistic")
    },
    "panel": Workload(
        "gaussian, 10M x 6, 100,000 units by 100 months, clustered",
        ("tuned floor", "subduck", "hdfe-stream", "pyfixest"),
        panel,
        table="panel",
        model="gaussian",
        options={"cluster": "unit"},
        absorbed=("unit", "month"),
    ),
    "softmax": Workload(
        "softmax, 5M x 10, 7 classes",
        ("floor", "subduck", "osmac L", "osmac A", "osmac MSPE", "lbfgs", "newton-cholesky"),
        seven_classes,
        5,
        "softmax",
        model="softmax",
    ),
    "cumulative": Workload(
        "cumulative, 2M x 10, 4 classes",
        ("floor", "subduck", "statsmodels"),
        ordered,
        2,
        "ordered",
        model="cumulative",
    ),
    "large": Workload(
        "100M x 20, 50 Parquet files",
        ("floor", "tuned floor", "subduck", "renew-glm"),
        chunks=100,
        table="large",
        form="files",
    ),
    **{
        name: Workload(
            f"{model}, 10M x 6, 2,000 groups of Zipf sizes",
            ("fit_many", "robust", "one fit", "groupby + glum", "groupby + statsmodels"),
            partial(products, model=model),
            table=name,
            model=model,
            by="product",
        )
        for name, model in (("groups", "logistic"), ("groups-linear", "gaussian"))
    },
    "outcomes": Workload(
        "10M x 20, five outcomes",
        ("fit_many", "one fit"),
        five_outcomes,
        table="outcomes",
        outcomes=("y", "y2", "y3", "y4", "y5"),
    ),
    "update": Workload(
        "50M x 20, 100 Parquet files, of which one is new",
        ("subduck", "updatable", "update"),
        half_chunk,
        100,
        "growing",
        form="files",
        chunks_per_file=1,
    ),
    "quantile": Workload(
        "10M x 10, quantile 0.9",
        ("floor", "quantile", "exact quantile", "pyfixest quantreg", "statsmodels QuantReg"),
        latencies,
        table="latencies",
        model="quantile",
        longest_seconds=120,
    ),
    "path": Workload(
        "5M x 100, a path of 100 lassos",
        ("floor", "fit_path", "glum path"),
        few_effects,
        5,
        "sparse",
        longest_seconds=480,
    ),
    "delta": Workload("10M x 20, Delta table", ("subduck", "plain files"), form="delta"),
    "csv": Workload("1 GB of CSV, 6M x 20", ("floor", "subduck"), rounded, 6, "rounded", form="csv"),
    "postgres": Workload("PostgreSQL, 5M x 20", ("subduck", "copy + glum"), chunks=5, table="half", form="postgres"),
    "clickhouse": Workload("ClickHouse, 10M x 20, MergeTree", ("floor", "subduck", "arrow + glum"), form="clickhouse"),
    "trino": Workload("Trino, 10M x 20, Hive", ("floor", "subduck", "keyed", "fetch + glum"), form="trino"),
    "spark": Workload("Spark, 10M x 20", ("subduck", "mllib"), form="spark"),
    **{
        f"spark-{width}": Workload(
            f"Spark, 2M x {width}", ("subduck",), partial(wide, width=width), 2, f"wide{width}", form="spark"
        )
        for width in (20, 40, 60)
    },
}


def _write(path, workload, numbers):
    """Through DuckDB, with its default row groups and compression."""
    unfinished = path.with_suffix(".unfinished")
    chunks = (pa.Table.from_pandas(workload.make(np.random.default_rng([1, n])), preserve_index=False) for n in numbers)
    with duckdb.connect() as con:
        con.register("generated", pa.concat_tables(chunks))
        con.sql("FROM generated").write_parquet(str(unfinished))
    unfinished.rename(path)


def _write_lake(folder, workload):
    with duckdb.connect() as con:
        rows = con.read_parquet(str(workload.parquet))
        for (month,) in rows.select("month").distinct().fetchall():
            (part := folder / f"month={month}").mkdir(parents=True)
            rows.filter(f"month = {month}").select("* EXCLUDE (month)").write_parquet(str(part / "rows.parquet"))


def _write_delta(folder, workload):
    import deltalake

    file = pq.ParquetFile(workload.parquet)
    for batch in file.iter_batches(2 * CHUNK):
        deltalake.write_deltalake(folder, batch, mode="append")


def _write_merge_tree(folder, workload):
    from chdb.session import Session

    with Session(str(folder)) as session:
        session.query("SET schema_inference_make_columns_nullable = 0")
        session.query(f"CREATE TABLE t ENGINE = MergeTree ORDER BY tuple() AS FROM file('{workload.parquet}') SELECT *")
        session.query("OPTIMIZE TABLE t FINAL")  # so that no merge runs beside a contender


def generate(workload):
    DATA.mkdir(parents=True, exist_ok=True)
    if workload.form == "files":
        workload.path.mkdir(exist_ok=True)
        for number, chunks in enumerate(np.arange(workload.chunks).reshape(-1, workload.chunks_per_file)):
            if not (path := workload.path / f"part{number:03}.parquet").exists():
                _write(path, workload, chunks)
        return
    if not workload.parquet.exists():
        _write(workload.parquet, workload, range(workload.chunks))
    if not workload.path.exists():
        unfinished = workload.path.with_suffix(".unfinished")
        shutil.rmtree(unfinished, ignore_errors=True)
        unfinished.unlink(missing_ok=True)
        with duckdb.connect(unfinished if workload.form == "native" else ":memory:") as con:
            rows = con.read_parquet(str(workload.parquet))
            if workload.form == "native":
                rows.create("t")
            elif workload.form == "csv":
                rows.write_csv(str(unfinished))
            elif workload.form == "delta":
                _write_delta(unfinished, workload)
            elif workload.form == "clickhouse":
                _write_merge_tree(unfinished, workload)
            elif workload.form == "lake":
                _write_lake(unfinished, workload)
            else:
                rows.order(workload.form.split()[-1]).write_parquet(str(unfinished))
        unfinished.rename(workload.path)


def _spline(values):
    return BSpline(np.pad(values.quantile(np.linspace(0, 1, 5)), 3, mode="edge"), np.eye(7), 3)


def batches(workload):
    """The rows as frames, a little at a time."""
    paths = sorted(workload.parquet.glob("*.parquet")) if workload.form == "files" else [workload.parquet]
    splines = {name: _spline(pd.read_parquet(workload.parquet, columns=[name])[name]) for name in workload.smooth}
    for batch in (batch for path in paths for batch in pq.ParquetFile(path).iter_batches(200_000)):
        frame = workload.as_modelled(batch.to_pandas())
        for name, spline in splines.items():
            frame[[f"bs({name}, df=6)[{at}]" for at in range(1, 7)]] = spline(frame.pop(name))[:, 1:]
        yield frame


def remove():
    shutil.rmtree(DATA, ignore_errors=True)
