"""A file that is written again during a fit gives the fit of one version, or an error."""

import datetime
import os
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import subduck
from subduck import SourceError
from subduck.models import Poisson

from tables import SMALL

RNG = np.random.default_rng(0)
OLD = pd.DataFrame({"x": RNG.normal(size=20_000).round(3), "y": RNG.poisson(2, 20_000)})
NEW = OLD.assign(y=OLD.y + (OLD.x > 0))
WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path, compression=None, use_dictionary=False),
    "feather": lambda frame, path: frame.to_feather(path),
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
}


def fit_while(change, data, **options):
    """Fit, and make the change between the pilot and the scan."""
    pending = [change]

    @dataclass(frozen=True)
    class Meddling(Poisson):
        def start(self, *arguments):
            while pending:
                pending.pop()()
            return super().start(*arguments)

    return subduck.fit("y ~ x", data, model=Meddling(), **SMALL, **options)


@pytest.fixture
def store(con):
    """An object store whose clock stands still, so that times cannot tell two versions apart."""
    memory = pytest.importorskip("fsspec.implementations.memory")
    now = datetime.datetime.now(datetime.UTC)

    class Store(memory.MemoryFileSystem):
        cachable = False

        def modified(self, path):
            return now

    con.register_filesystem(Store())
    con.sql("SET enable_external_file_cache = false")
    return Store()


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_a_local_file_that_each_pass_reads(tmp_path, kind):
    path = tmp_path / f"t.{kind}"
    WRITERS[kind](OLD, path)
    with pytest.raises(SourceError, match=rf"t\.{kind}' changed while"):
        fit_while(lambda: WRITERS[kind](NEW, path), tmp_path)


@pytest.mark.parametrize("kind", ["csv", "jsonl"])
def test_a_file_that_is_parsed_once_gives_that_version(tmp_path, kind):
    path = tmp_path / f"t.{kind}"
    WRITERS[kind](OLD, path)
    before = fit_while(lambda: None, path)
    np.testing.assert_allclose(fit_while(lambda: WRITERS[kind](NEW, path), path).params, before.params)


def test_a_remote_file_of_the_same_size_and_time(tmp_path, con, store):
    url = f"memory://{tmp_path.name}/t.parquet"
    WRITERS["parquet"](OLD, url)
    size = store.size(url)
    assert fit_while(lambda: None, url, con=con).nobs == len(OLD)
    with pytest.raises(SourceError, match="changed while"):
        fit_while(lambda: WRITERS["parquet"](OLD.assign(y=OLD.y * 2), url), url, con=con)
    assert store.size(url) == size


def test_predictions_may_replace_the_file_that_they_are_for(tmp_path):
    path = os.fspath(tmp_path / "t.parquet")
    OLD.to_parquet(path)
    subduck.fit("y ~ x", path, model="poisson").write_predictions(path, path, overwrite=True)
    assert list(pd.read_parquet(path)) == ["x", "y", "prediction"]
