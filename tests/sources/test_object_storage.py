"""Lakes on a real S3 server. Each test runs through fsspec, and through httpfs if its wheel is installed."""

import importlib.util
import io
import json
import pickle
import re
import secrets
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import subduck
from subduck import ArgumentError, DataError, DataWarning, SourceError
from subduck.cli import main
from subduck.sources.stores.storage import Storage

import counting_proxy
import servers

pytestmark = [pytest.mark.servers, pytest.mark.xdist_group("s3")]

FORMULA = "y ~ x + z"
LAKE = "s3://lake/orders"
HTTPFS = importlib.util.find_spec("duckdb_extension_httpfs")
HAS_DELTA = pytest.mark.skipif(not importlib.util.find_spec("deltalake"), reason="needs deltalake")
HAS_ICEBERG = pytest.mark.skipif(not importlib.util.find_spec("pyiceberg"), reason="needs pyiceberg")


def orders(rows, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=rows), "z": rng.lognormal(0, 0.5, rows)})
    table["month"] = 1 + np.arange(rows) * 12 // rows
    table["day"] = 1 + np.arange(rows) % 2
    table["store"] = rng.integers(300, size=rows)
    return table.assign(y=table.x - table.z + table.month / 4 + rng.normal(size=rows))


ORDERS = orders(24_000)


@pytest.fixture(scope="module")
def server():
    with servers.s3() as options:
        yield options


@pytest.fixture(scope="module")
def bucket(server):
    import s3fs

    bucket = s3fs.S3FileSystem(**server, use_listings_cache=False)
    for (month, day), rows in ORDERS.groupby(["month", "day"]):
        put(bucket, f"{LAKE}/month={month}/day={day}/rows.parquet", rows.drop(columns=["month", "day"]))
    bucket.pipe(f"{LAKE}/_SUCCESS", b"")
    return bucket


def put(bucket, url, rows):
    bucket.pipe(url, rows.to_parquet(index=False))


def get(bucket, url):
    return pd.read_parquet(io.BytesIO(bucket.cat_file(url)))


@pytest.fixture(scope="module")
def homes(tmp_path_factory):
    return {way: tmp_path_factory.mktemp(way) for way in ("fsspec", "httpfs")}


@pytest.fixture(autouse=True, params=["fsspec", *(["httpfs"] if HTTPFS else [])])
def way(request, homes, monkeypatch, server):
    """DuckDB keeps its extensions in the home folder, and AWS's libraries their keys. Neither may look further."""
    monkeypatch.setenv("HOME", str(homes[request.param]))
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_PROFILE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ENDPOINT_URL", server["endpoint_url"])
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "2")
    connect = duckdb.connect
    no_downloads = {"autoinstall_known_extensions": False}
    monkeypatch.setattr(duckdb, "connect", lambda config=(): connect(config=no_downloads | dict(config)))
    if request.param == "httpfs":
        (extension,) = Path(HTTPFS.origin).parent.rglob("httpfs.duckdb_extension")
        duckdb.connect().install_extension(str(extension))
    return request.param


@pytest.fixture
def con(way):
    with duckdb.connect() as connection:
        yield connection


@pytest.fixture
def traffic(server, bucket):
    with counting_proxy.counting(server["endpoint_url"]) as traffic:
        yield traffic


@pytest.fixture
def options(server, traffic):
    return server | {"endpoint_url": traffic.url}


@pytest.fixture
def folder():
    return f"s3://lake/{secrets.token_hex(4)}"


def fit_of(data, options, formula=FORMULA, **more):
    return subduck.fit(formula, data, model="gaussian", storage_options=options, **more)


def assert_fits(fit, rows, formula=FORMULA):
    reference = smf.ols(formula, rows).fit()
    assert fit.nobs == len(rows)
    assert (abs(fit.params - reference.params) / reference.bse).max() < 1e-3 + 5 * fit.gap
    np.testing.assert_allclose(fit.bse, reference.bse, rtol=0.1)


def opened_files(traffic):
    return {request.path for request in traffic.requests if request.path.endswith(".parquet")}


def spellings(options):
    key, secret, endpoint = options["key"], options["secret"], options["endpoint_url"]
    return {
        "pandas": {"key": key, "secret": secret, "client_kwargs": {"endpoint_url": endpoint}},
        "polars": {"aws_access_key_id": key, "aws_secret_access_key": secret, "aws_endpoint_url": endpoint},
        "deltalake": {
            "AWS_ACCESS_KEY_ID": key,
            "AWS_SECRET_ACCESS_KEY": secret,
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_REGION": "us-east-1",
            "AWS_ALLOW_HTTP": "true",
            "AWS_S3_ALLOW_UNSAFE_RENAME": "true",
        },
        "pyiceberg": {
            "s3.access-key-id": key,
            "s3.secret-access-key": secret,
            "s3.endpoint": endpoint,
            "s3.region": "us-east-1",
        },
        "s3fs": options | {"config_kwargs": {"max_pool_connections": 4}},
    }


@pytest.mark.parametrize("library", ["pandas", "polars", "deltalake", "pyiceberg", "s3fs"])
def test_each_librarys_options_serve(options, traffic, library):
    assert_fits(fit_of(f"{LAKE}/month=2", spellings(options)[library]), ORDERS.query("month == 2"))
    assert len(opened_files(traffic)) == 2


def test_the_environment_and_a_profile_serve(server, bucket, monkeypatch, tmp_path):
    keys = tmp_path / "credentials"
    keys.write_text(f"[work]\naws_access_key_id={server['key']}\naws_secret_access_key={server['secret']}\n")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(keys))
    assert fit_of(f"{LAKE}/month=2", {"profile": "work"}).nobs == 2_000
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", server["key"])
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", server["secret"])
    assert fit_of(f"{LAKE}/month=2", None).nobs == 2_000
    with pytest.raises(SourceError, match="denies access"):
        fit_of(f"{LAKE}/month=2", {"anon": True})


@pytest.mark.parametrize(
    ("data", "rows"),
    [
        (f"{LAKE}/", "month > 0"),
        (f"{LAKE}/month=1/*", "month == 1"),
        (f"{LAKE}/month=1?", "month >= 10"),
        (f"{LAKE}/*/day=2/*.parquet", "day == 2"),
        (f"{LAKE}/month=3/**/*.parquet", "month == 3"),
        (f"{LAKE}/month=3/day=1/rows.parquet", "month == 3 and day == 1"),
        ([f"{LAKE}/month=3", f"{LAKE}/month=4/day=1/rows.parquet"], "month == 3 or (month == 4 and day == 1)"),
        (f"SELECT * FROM read_parquet('{LAKE}/month=5/*/*.parquet')", "month == 5"),
    ],
)
def test_folders_globs_and_queries(options, data, rows):
    assert_fits(fit_of(data, options), ORDERS.query(rows))


def test_csv_and_awkward_names(options, bucket, folder):
    bucket.pipe(f"{folder}/c/a.csv", ORDERS[:3_000].to_csv(index=False).encode())
    assert_fits(fit_of(f"{folder}/c", options), ORDERS[:3_000])
    for at, name in enumerate(["a[1]", "a1", "it's é"]):
        put(bucket, f"{folder}/p/{name}.parquet", ORDERS[1_000 * at : 1_000 * (at + 1)])
    assert_fits(fit_of(f"{folder}/p", options), ORDERS[:3_000])


@pytest.mark.parametrize(
    ("where", "rows", "files"),
    [
        ("month = 1", "month == 1", 2),
        ("x > 0 AND month BETWEEN 2 AND 3 and day <> 1;", "x > 0 and 2 <= month <= 3 and day != 1", 2),
        ("month IN (4, 5) OR day = 1 AND month = 6 -- why", "month in (4, 5) or (day == 1 and month == 6)", 5),
        ("month = 1 AND day = 1 OR x > 2", "(month == 1 and day == 1) or x > 2", 24),
        ("CASE WHEN month = 1 AND x > 0 THEN false ELSE true END", "not (month == 1 and x > 0)", 24),
        ("month + random() < 13", "month > 0", 24),
    ],
)
def test_a_condition_on_folders_leaves_other_files_unopened(options, traffic, where, rows, files):
    assert_fits(fit_of(LAKE, options, where=where), ORDERS.query(rows))
    assert len(opened_files(traffic)) == files


def test_a_condition_that_no_folder_passes(options):
    with pytest.raises(DataError, match="No row passes"):
        fit_of(LAKE, options, where="month = 13")


def test_a_files_own_column_is_not_pruned_by_its_folder(options, bucket, folder):
    put(bucket, f"{folder}/day=1/a.parquet", ORDERS[:2_000])
    put(bucket, f"{folder}/day=2/a.parquet", ORDERS[2_000:4_000])
    with pytest.warns(DataWarning, match="folder says otherwise"):
        assert_fits(fit_of(folder, options, where="day = 1"), ORDERS[:4_000].query("day == 1"))


def test_a_column_that_only_the_other_folders_have_is_missing(options, traffic, bucket, folder, con):
    early, late = ORDERS[:2_000], ORDERS[2_000:4_000]
    put(bucket, f"{folder}/year=1/a.parquet", early.drop(columns="z"))
    put(bucket, f"{folder}/year=2/a.parquet", late)
    assert_fits(fit_of(folder, options, "y ~ x", where="year = 1 AND z IS NULL", con=con), early, "y ~ x")
    traffic.reset()
    fit = fit_of(folder, options, where="year = 2 AND z < year")
    assert_fits(fit, late.query("z < 2"))
    assert len(opened_files(traffic)) == 1
    with pytest.warns(DataWarning, match="z is missing in 2,000"):
        assert fit.predict(folder, where="year = 1", storage_options=options).isna().sum() == 2_000


@pytest.mark.parametrize("more", [{}, {"cluster": "store"}])
def test_a_fit_reads_little_more_than_one_pass(options, traffic, bucket, more):
    url = "s3://lake/large"
    if not bucket.exists(url):
        for part in range(40):
            rows = orders(30_000, part).sample(frac=1, random_state=part)
            put(bucket, f"{url}/part{part:02}.parquet", rows[["x", "z", "y", "store"]])
    fit = fit_of(url, options, **more)
    assert fit.nobs == 1_200_000
    assert traffic.bytes < 1.3 * bucket.du(url)
    # One pass asks for each file's size, its footer and its rows.
    assert len(traffic.requests) < 2 * 3 * 40


def test_the_callers_connection_is_left_as_it_was(options, con, way):
    def state():
        settings = "SELECT name, value FROM duckdb_settings()"
        return con.sql(settings).fetchall(), con.sql("FROM duckdb_secrets()").fetchall(), con.list_filesystems()

    if way == "httpfs":
        con.execute("LOAD httpfs")
    before = state()
    con.execute("BEGIN; CREATE TABLE chosen AS SELECT 3 AS month")
    fit = fit_of(LAKE, options, con=con, where="month IN (FROM chosen)")
    assert_fits(fit, ORDERS.query("month == 3"))
    con.execute("ROLLBACK")
    assert state() == before
    with pytest.raises(SourceError, match="denies access"):
        fit_of(LAKE, options | {"secret": "wrong"}, con=con)
    assert state() == before


def test_the_callers_own_set_up_serves(options, con, way, folder, bucket):
    if way == "httpfs":
        con.execute(
            "CREATE SECRET (TYPE s3, key_id ?, secret ?, endpoint ?, use_ssl false, url_style 'path')",
            [options["key"], options["secret"], options["endpoint_url"].removeprefix("http://")],
        ).fetchall()
    elif duckdb.__version__.startswith("1."):
        pytest.skip("DuckDB 1.x asks for httpfs whenever a file system's listing of s3:// is empty")
    else:
        con.register_filesystem(type(bucket)(**options, default_cache_type="none", use_listings_cache=False))
    fit = fit_of(LAKE, None, con=con, where="month = 2")
    assert_fits(fit, ORDERS.query("month == 2"))
    fit.write_coefficients(f"{folder}/fit.parquet", con=con)
    assert len(get(bucket, f"{folder}/fit.parquet")) == 3
    with pytest.raises(ArgumentError, match="exists"):
        fit.write_coefficients(f"{folder}/fit.parquet", con=con)


def test_threads_on_one_database_keep_their_own_keys(options, con):
    def rows_in(month):
        keys = options if month % 2 else options | {"secret": "wrong"}
        try:
            return fit_of(LAKE, keys, con=con.cursor(), where=f"month <= {month}").nobs
        except SourceError:
            return None

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(rows_in, [1, 2, 3, 4])) == [2_000, None, 6_000, None]


def test_a_callers_cache_never_serves_an_earlier_version(options, con, bucket, folder):
    for rows in (ORDERS[:2_000], ORDERS[:2_000].assign(y=2 * ORDERS.y)):
        put(bucket, f"{folder}/a.parquet", rows)
        assert_fits(fit_of(folder, options, con=con), rows)


def after_requests_for(traffic, name, count, action):
    """Do something before a file's request of this number is answered."""
    seen = []

    def interfere(request):
        if request.method == "GET" and request.path.endswith(name):
            seen.append(request)
            return action() if len(seen) == count else None
        return None

    traffic.interfere = interfere
    return seen


@pytest.mark.parametrize("fault", [500, 503, "cut"])
def test_one_failed_request_is_survived(options, traffic, fault):
    seen = after_requests_for(traffic, "day=2/rows.parquet", 2, lambda: fault)
    assert_fits(fit_of(f"{LAKE}/month=1", options), ORDERS.query("month == 1"))
    assert len(seen) > 2


@pytest.mark.parametrize("failing", ["day=2/rows.parquet", "_delta_log", "month=1/"])
def test_a_lasting_failure(options, traffic, failing):
    traffic.interfere = lambda request: 500 if failing in request.path else None
    with pytest.raises(SourceError, match=r"The store fails on .*(500|Internal Server Error).*Check the endpoint"):
        fit_of(f"{LAKE}/month=1", options)


@pytest.mark.parametrize(("change", "message"), [("remove", "was removed"), ("rewrite", "changed while")])
def test_a_file_that_changes_during_a_fit(options, traffic, bucket, folder, way, change, message):
    url = f"{folder}/b.parquet"
    put(bucket, f"{folder}/a.parquet", ORDERS)
    put(bucket, url, ORDERS)
    changes = {"remove": lambda: bucket.rm_file(url), "rewrite": lambda: put(bucket, url, ORDERS.assign(y=-ORDERS.y))}
    after_requests_for(traffic, "b.parquet", 3, changes[change])
    # httpfs 1.4 does not say which file has changed.
    named = folder if (way, change) == ("httpfs", "rewrite") else "b.parquet"
    with pytest.raises(SourceError, match=rf"{named}.*{message}"):
        fit_of(folder, options, exact=True)


@pytest.mark.parametrize("data", ["s3://lake/absent.parquet", "s3://lake/absent/", "s3://lake/absent", "s3://none/a"])
def test_what_does_not_exist(options, data):
    with pytest.raises(SourceError, match=r"does not exist|matches no file"):
        fit_of(data, options)


@pytest.mark.parametrize("wrong", ["key", "secret"])
def test_a_wrong_key_is_explained_and_not_shown(options, wrong):
    keys = options | {wrong: "hunter" + "2" * 4}
    with pytest.raises(SourceError, match=rf"denies access to '{LAKE}/_delta_log/'.*Check the keys") as raised:
        fit_of(LAKE, keys)
    shown = "".join(traceback.format_exception(raised.value))
    assert keys["key"] not in shown
    assert keys["secret"] not in shown


def test_keys_in_a_url_are_neither_sent_nor_shown(options, traffic):
    fit = subduck.fit(FORMULA, ORDERS, model="gaussian")
    keys = f"{options['key']}:{options['secret'][:16]}/{options['secret'][16:]}"
    for call in (
        lambda: fit_of(f"s3://{keys}@lake/orders", options),
        lambda: fit.save(f"s3://{keys}@lake/fit.json", storage_options=options),
        lambda: fit.write_coefficients(f"s3://{keys}@lake/fit.parquet", storage_options=options),
    ):
        with pytest.raises(ArgumentError, match="cannot hold keys") as raised:
            call()
        assert options["key"] not in str(raised.value)
        assert options["secret"][:16] not in str(raised.value)
    assert not traffic.requests


def test_a_mistake_in_the_options_is_not_blamed_on_the_network(options):
    with pytest.raises(SourceError, match=r"keys for S3 cannot be had.*absent"):
        fit_of(LAKE, {"profile": "absent"})
    with pytest.raises(ArgumentError, match=r"'verfy'.*check storage_options"):
        fit_of(LAKE, options | {"client_kwargs": {"verfy": False}})


def test_a_url_in_upper_case_or_in_a_path(options):
    assert_fits(fit_of("S3://lake/orders/month=2", options), ORDERS.query("month == 2"))
    with pytest.raises(ArgumentError, match="Give it as a str"):
        fit_of(Path(LAKE), options)


def test_options_that_cannot_serve_are_refused(options, con):
    with pytest.raises(ArgumentError, match=r"'endpont_url'.*Did you mean 'endpoint_url'"):
        fit_of(LAKE, options | {"endpont_url": "http://127.0.0.1:1"})
    with pytest.raises(ArgumentError, match="both the key and its secret"):
        fit_of(LAKE, {"key": "only"})
    with pytest.raises(ArgumentError, match="must be a dict"):
        fit_of(LAKE, "key=value")
    with pytest.raises(ArgumentError, match="this call has none"):
        fit_of(ORDERS, options)
    with pytest.raises(ArgumentError, match="PostgreSQL reaches object stores by its own settings"):
        fit_of("orders", options, con="postgresql://127.0.0.1:1/db")
    with pytest.raises(subduck.MissingExtraError, match=r"INSTALL azure.*pip install adlfs"):
        fit_of("abfs://container/orders", None, con=con)


@pytest.mark.parametrize("forbidding", [{"AWS_ALLOW_HTTP": "false"}, {"allow_http": False}])
def test_plain_http_is_not_used_where_it_is_forbidden(options, traffic, monkeypatch, forbidding):
    monkeypatch.setenv("AWS_ENDPOINT_URL", options["endpoint_url"])
    for keys in (options, {"key": options["key"], "secret": options["secret"]}):
        with pytest.raises(ArgumentError, match=r"forbids plain HTTP.*allow_http"):
            fit_of(LAKE, keys | forbidding)
    assert not traffic.requests
    assert Storage(forbidding | {"endpoint_url": "https://127.0.0.1:1"}).s3.endpoint == "https://127.0.0.1:1"


def test_plans_predictions_and_saved_files(options, bucket, folder, tmp_path):
    january = ORDERS.query("month == 1")
    source = {"where": "month = 1", "storage_options": options}
    plan = subduck.plan(FORMULA, LAKE, model="gaussian", **source)
    plan.save(f"{folder}/plan.json")
    fit = subduck.load(f"{folder}/plan.json", storage_options=options).run(storage_options=options)
    assert_fits(fit, january)
    assert_fits(plan.run(), january)
    fit.save(f"{folder}/fit.json", storage_options=options)
    fit = subduck.load(f"{folder}/fit.json", storage_options=options)
    reference = smf.ols(FORMULA, january).fit()
    np.testing.assert_allclose(np.sort(fit.predict(LAKE, **source)), np.sort(reference.fittedvalues))
    assert fit.evaluate(LAKE, **source).r2 == pytest.approx(reference.rsquared)
    np.testing.assert_allclose(fit.marginal_effects(LAKE, **source).iloc[:, 0], reference.params[1:])
    fit.write_predictions(LAKE, f"{folder}/scored.parquet", **source)
    scored = get(bucket, f"{folder}/scored.parquet")
    np.testing.assert_allclose(scored.prediction, reference.predict(scored))
    kept = [bucket.cat_file(f"{folder}/{name}.json") for name in ("plan", "fit")]
    kept += [pickle.dumps(plan), pickle.dumps(fit), repr([plan.statements, plan.run().statements]).encode()]
    assert not any(options[name].encode() in held for held in kept for name in ("key", "secret"))
    assert b"s3://" not in kept[1]
    assert b"month = 1" not in kept[1]
    with pytest.raises(subduck.StorageError, match="does not exist"):
        subduck.load(f"{folder}/absent.json", storage_options=options)


def test_a_write_replaces_nothing_unasked_or_half(options, traffic, bucket, folder):
    fit = subduck.fit(FORMULA, ORDERS, model="gaussian")
    url = f"{folder}/scored.parquet"
    fit.write_predictions(ORDERS[:10], url, storage_options=options)
    with pytest.raises(ArgumentError, match="exists"):
        fit.write_predictions(ORDERS, url, storage_options=options)
    failing = "SELECT 1 AS x, 1 AS z, IF(range = 300000, error('late'), 1) AS other FROM range(400000)"
    with pytest.raises(subduck.EngineError, match="late"):
        fit.write_predictions(failing, url, overwrite=True, storage_options=options)
    traffic.interfere = lambda request: 500 if request.method == "PUT" else None
    with pytest.raises(SourceError, match="The store fails"):
        fit.write_predictions(ORDERS, url, overwrite=True, storage_options=options)
    assert len(get(bucket, url)) == 10
    rival = f"{folder}/rival.parquet"
    traffic.interfere = lambda request: put(bucket, rival, ORDERS[:5]) if request.method == "PUT" else None
    with pytest.raises(ArgumentError, match="exists"):
        fit.write_predictions(ORDERS, rival, storage_options=options)
    assert len(get(bucket, rival)) == 5
    traffic.interfere = lambda request: None
    fit.write_predictions(rival, rival, overwrite=True, storage_options=options)
    assert list(get(bucket, rival)) == [*ORDERS, "prediction"]
    assert sorted(bucket.find(folder)) == [name.removeprefix("s3://") for name in (rival, url)]


def test_the_command(options, folder, capsys, bucket):
    flags = [part for name, value in options.items() for part in ("--storage-option", f"{name}={value}")]
    saved = f"{folder}/fit.json"
    fitting = ["fit", FORMULA, f"{LAKE}/month=1", "--model", "gaussian", "--json", "--save", saved, *flags]
    assert main(fitting) == 0
    assert json.loads(capsys.readouterr().out)["nobs"] == 2_000
    assert main(fitting) == 1
    assert "add --overwrite" in capsys.readouterr().err
    assert main(["predict", saved, f"{LAKE}/month=2", "--into", f"{folder}/scored.parquet", *flags]) == 0
    assert len(get(bucket, f"{folder}/scored.parquet")) == 2_000
    assert main(["fit", FORMULA, "orders.parquet", *flags]) == 1
    assert "this command has none" in capsys.readouterr().err


@HAS_DELTA
def test_a_delta_table(options, traffic, folder):
    import deltalake
    from arro3.core import Array, Table

    keys = spellings(options)["deltalake"]
    url = f"{folder}/table"
    rows = Table.from_pydict({name: Array.from_numpy(ORDERS[name].to_numpy()) for name in ORDERS})
    deltalake.write_deltalake(url, rows, partition_by=["month"], storage_options=keys)
    deltalake.DeltaTable(url, storage_options=keys).delete("x > 1")
    live = ORDERS.query("x <= 1")
    assert_fits(fit_of(url, options, "y ~ x + month"), live, "y ~ x + month")
    traffic.reset()
    assert_fits(
        fit_of(deltalake.DeltaTable(url, storage_options=keys), None, where="month = 7"), live.query("month == 7")
    )
    assert len(opened_files(traffic)) == 1
    for within in (f"{url}/month=1", folder, f"{folder}/*/month=1/*.parquet"):
        with pytest.raises(SourceError, match="in the Delta format"):
            fit_of(within, options)


def filled_in(refusal, values):
    """Return the line that an error offers, with the values of the options that it leaves blank."""
    line = str(refusal.value).partition("as the data: ")[2]
    assert "': ..." in line
    return re.sub(r"'([\w.-]+)': \.\.\.", lambda blank: f"{blank[1]!r}: {values[blank[1]]!r}", line)


@HAS_DELTA
def test_deletion_vectors_and_their_remedy(options, bucket, folder, tmp_path):
    pytest.importorskip("pyroaring")
    import deltalake
    import pyarrow
    from test_deletion_vectors import write_and_delete

    table = ORDERS.assign(id=ORDERS.index, sold=np.datetime64("2024-01-01", "us") + pd.to_timedelta(ORDERS.day, "D"))
    live = write_and_delete(tmp_path / "table", table, table.id % 7 == 0, partition_by=["month"])
    bucket.put(str(tmp_path / "table"), folder, recursive=True)
    assert_fits(fit_of(folder, options, where="month > 9"), live.query("month > 9"))
    with pytest.raises(subduck.SubduckError, match="sold_days") as refusal:
        fit_of(folder, options, "y ~ x + sold")
    assert options["secret"] not in str(refusal.value)
    line = filled_in(refusal, {name.lower(): value for name, value in spellings(options)["deltalake"].items()})
    data = eval(line, {"deltalake": deltalake, "pyarrow": pyarrow, "duckdb": duckdb})
    assert fit_of(data, None, "y ~ x + sold_days").nobs == len(live)


def iceberg_table(folder, tmp_path, properties):
    import pyarrow
    from pyiceberg.catalog.sql import SqlCatalog

    catalog = SqlCatalog("c", uri=f"sqlite:///{tmp_path}/c.db", warehouse=folder, **properties)
    catalog.create_namespace("sales")
    rows = pyarrow.Table.from_pandas(ORDERS.query("month <= 3"), preserve_index=False)
    table = catalog.create_table("sales.orders", rows.schema)
    with table.update_spec() as spec:
        spec.add_identity("month")
    table.append(rows)
    return table


@HAS_ICEBERG
def test_an_iceberg_table(options, server, traffic, folder, tmp_path):
    table = iceberg_table(folder, tmp_path, spellings(server)["pyiceberg"])
    assert_fits(fit_of(table, None), ORDERS.query("month <= 3"))
    assert_fits(fit_of(table.location(), options, where="month = 2 AND z > 1"), ORDERS.query("month == 2 and z > 1"))
    assert len(opened_files(traffic)) == 1


@HAS_ICEBERG
@pytest.mark.parametrize(
    "others",
    [
        {"client.region": "eu-west-1", "client.access-key-id": "other", "client.secret-access-key": "other"},
        {"token": "the-catalogs", "username": "reader", "password": "the-catalogs"},
    ],
)
def test_an_iceberg_tables_other_properties_give_way(server, folder, tmp_path, others):
    table = iceberg_table(folder, tmp_path, others | spellings(server)["pyiceberg"])
    assert_fits(fit_of(table, None), ORDERS.query("month <= 3"))


@HAS_ICEBERG
def test_a_wrong_key_for_icebergs_metadata(options, server, folder, tmp_path):
    table = iceberg_table(folder, tmp_path, spellings(server)["pyiceberg"])
    with pytest.raises(SourceError, match=r"denies access.*Check the keys"):
        fit_of(table.metadata_location, options | {"secret": "wrong"})


@HAS_ICEBERG
def test_the_remedy_for_icebergs_delete_files(options, server, folder, tmp_path, monkeypatch):
    import pyiceberg.table

    properties = spellings(server)["pyiceberg"]
    table = iceberg_table(folder, tmp_path, properties)
    # pyiceberg writes no delete files.
    tasks = [pyiceberg.table.FileScanTask(task.file, {task.file}) for task in table.scan().plan_files()]
    with monkeypatch.context() as patch:
        patch.setattr(pyiceberg.table.DataScan, "plan_files", lambda scan: tasks)
        with pytest.raises(SourceError, match="delete files") as refusal:
            fit_of(table.location(), options)
    data = eval(filled_in(refusal, properties), {"pyiceberg": pyiceberg})
    assert_fits(fit_of(data, None), ORDERS.query("month <= 3"))


def test_a_tables_options_are_read_as_its_library_reads_them():
    storage = Storage()
    storage.adopt({"client.region": "eu-west-1", "s3.region": "us-east-2", "s3.endpoint": "127.0.0.1:1"})
    assert (storage.s3.region, storage.s3.endpoint) == ("us-east-2", "https://127.0.0.1:1")
    storage.adopt({"AWS_DEFAULT_REGION": "eu-west-1", "AWS_REGION": "us-east-2"})
    assert storage.s3.region == "us-east-2"


def test_an_update_requests_only_the_new_file(bucket, options, traffic, folder):
    for month in (1, 2):
        put(bucket, f"{folder}/{month}.parquet", ORDERS[ORDERS.month == month])
    fit_of(folder, options, updatable=True).save(f"{folder}-fit.json", storage_options=options)
    put(bucket, f"{folder}/3.parquet", ORDERS[ORDERS.month == 3])
    traffic.reset()
    fit = subduck.load(f"{folder}-fit.json", storage_options=options).update(folder, storage_options=options)
    # httpfs asks for each old file's size and time, to see that it has not changed.
    read = {Path(request.path).name for request in traffic.requests if request.method != "HEAD"}
    assert {name for name in read if name.endswith(".parquet")} == {"3.parquet"}
    assert_fits(fit, ORDERS[ORDERS.month <= 3])
    assert options["secret"] not in fit.to_json()
    put(bucket, f"{folder}/2.parquet", ORDERS[ORDERS.month == 4])
    with pytest.raises(SourceError, match="has changed since the fit read it"):
        fit.update(folder, storage_options=options)


def test_five_outcomes_move_the_bytes_of_one(bucket, options, traffic):
    fit_of(LAKE, options, "y ~ x + z + store")
    alone = traffic.bytes
    traffic.reset()
    formulas = "sw(y, I(2 * y), I(y + x), I(y * y), abs(y)) ~ x + z + store"
    fits = subduck.fit_many(formulas, LAKE, model="gaussian", storage_options=options)
    assert len(fits) == 5
    assert traffic.bytes < 1.5 * alone
    assert_fits(fits["y ~ x + z + store"], ORDERS, "y ~ x + z + store")
