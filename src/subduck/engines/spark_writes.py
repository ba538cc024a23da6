"""Writes on Spark. Its own overwrite deletes the target first, so a result is staged and then swapped in."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

from sqlglot import exp

from subduck.engines.refusals import step_failed, target_is_view
from subduck.engines.targets import staging_name
from subduck.errors import ArgumentError, EngineError
from subduck.sources.secrets import redact
from subduck.trees import nodes as sql
from subduck.trees.dialects import BaseDialect

# These formats replace a table in one commit, and keep its history and grants.
_TRANSACTIONAL = ("delta", "iceberg")


def _swap(staging: Any, target: Any, aside: Any, rename: Callable[[Any, Any], None]) -> None:
    """Put the staged result in the target's place, and restore the old result if that fails.

    The old result stays under the name `aside` until the new one is in its place.
    """
    rename(target, aside)
    try:
        rename(staging, target)
    except BaseException:
        try:
            rename(aside, target)
        except Exception as error:
            raise EngineError(
                f"The write failed, and what {target} held is now {aside}. Rename it.", "write"
            ) from error
        raise


def to_table(frame: Any, table: exp.Table, dialect: BaseDialect, overwrite: bool) -> None:
    session = frame.sparkSession
    # With its schema, the name cannot mean a temporary view.
    schema = table.args.get("db") or sql.quoted(session.catalog.currentDatabase().strip("`"))

    def named(name: exp.Identifier) -> str:
        return dialect.render(exp.Table(this=name, db=schema, catalog=table.args.get("catalog")))

    def rename(old: str, new: str) -> None:
        session.sql(f"ALTER TABLE {old} RENAME TO {new}")

    target = named(table.this)
    if not (overwrite and session.catalog.tableExists(target)):
        frame.write.saveAsTable(target, mode="error")
        return
    facts = {row[0]: row[1].lower() for row in session.sql(f"DESCRIBE TABLE EXTENDED {target}").collect()}
    if facts.get("Type") == "view":
        raise target_is_view(target)
    if facts.get("Provider") in _TRANSACTIONAL:
        frame.write.format(facts["Provider"]).option("overwriteSchema", "true").saveAsTable(target, mode="overwrite")
        return
    staging, aside = (named(sql.quoted(staging_name())) for _ in range(2))
    try:
        frame.write.saveAsTable(staging, mode="error")
        _swap(staging, target, aside, rename)
    finally:
        with contextlib.suppress(Exception):  # the first failure is the one to report
            session.sql(f"DROP TABLE IF EXISTS {staging}")
    session.sql(f"DROP TABLE {aside}")


def _to_new_parquet(frame: Any, path: str, overwrite: bool) -> None:
    try:
        frame.write.parquet(path, mode="error")
    except Exception as error:
        if not (overwrite and "PATH_ALREADY_EXISTS" in str(error)):
            raise
        raise ArgumentError(
            f"{redact(path)!r} exists, and Spark Connect cannot replace it without deleting it first. "
            "Write to a new path, or to a table."
        ) from None


def to_parquet(frame: Any, path: str, overwrite: bool) -> None:
    session = frame.sparkSession
    if ".connect." in type(frame).__module__:
        _to_new_parquet(frame, path, overwrite)
        return
    hadoop_path = session._jvm.org.apache.hadoop.fs.Path
    target = hadoop_path(path)
    storage = target.getFileSystem(session._jsparkSession.sessionState().newHadoopConf())
    target = storage.makeQualified(target)
    if not overwrite and storage.exists(target):
        frame.write.parquet(path, mode="error")  # Spark's own refusal
        return

    def rename(old: Any, new: Any) -> None:
        if not storage.rename(old, new):
            raise step_failed("write", "spark", f"{old} cannot be renamed to {new}.")

    # Readers of the parent folder skip names that begin with an underscore.
    staging, aside = (hadoop_path(target.getParent(), f"_{staging_name()}") for _ in range(2))
    try:
        frame.write.parquet(staging.toString(), mode="error")
        if overwrite and storage.exists(target):
            _swap(staging, target, aside, rename)
        else:
            rename(staging, target)
    finally:
        with contextlib.suppress(Exception):  # the first failure is the one to report
            storage.delete(staging, True)
    storage.delete(aside, True)
    session.catalog.refreshByPath(path)
