"""The arguments of the `subduck` command."""

from __future__ import annotations

import argparse
from typing import NoReturn

import subduck
from subduck.arguments import DEFAULT_WEIGHT_TYPE

_EXAMPLES = """examples:
  subduck fit "late ~ dep_delay + log(distance) + C(carrier)" "flights/*.parquet" --save late.json
  subduck plan "late ~ dep_delay" flights --con postgresql://host/db --save plan.json > scan.sql
  subduck finish plan.json scan_result --con postgresql://host/db
  subduck fit "sw(late, cancelled) ~ log(distance)" flights/ --by carrier --into fits.parquet
  subduck predict late.json new_flights.parquet --into scored.parquet
"""
_CON_HELP = "the database, as a DuckDB file or a postgresql://, clickhouse:// or trino:// URL"
_PROGRESS_HELP = "show or hide the progress bar (default: shown for slow fits in a terminal)"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"subduck: error: {message} (see {self.prog} --help)\n")


def _tolerance(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)


def _add_source(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "data",
        nargs="+",
        help="the rows to read: files, globs, folders, a Delta or Iceberg table, a table's name or a SELECT",
    )
    command.add_argument("--con", help=_CON_HELP)
    command.add_argument("--where", metavar="SQL", help="use only the rows that meet this condition")


def _add_fitting(command: argparse.ArgumentParser) -> None:
    command.add_argument("formula", help='the outcome and the terms, such as "y ~ x + log(z) + C(g)"')
    _add_source(command)
    add = command.add_argument
    add(
        "--model",
        default="logistic",
        help="the kind of regression: logistic (default), probit, cloglog, dwd, squared_hinge, softmax, cumulative, "
        "adjacent, continuation, binomial, poisson, negative_binomial, tweedie, gamma, gaussian or quantile",
    )
    add(
        "--method", default="corrected", help="the sampling method: corrected (default), osmac, mross, iboss or uniform"
    )
    for owner, example in (("model", 'event=yes, or \'order=["low","high"]\''), ("method", "criterion=L")):
        add(
            f"--{owner}-option",
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help=f"an argument of the {owner}, such as {example}; may be repeated",
        )
    add("--size", type=float, metavar="ROWS", help="the expected rows of the main sample (default: automatic)")
    add("--pilot-size", type=float, metavar="ROWS", help="the expected rows of the pilot sample (default: automatic)")
    add(
        "--tolerance",
        type=_tolerance,
        default=0.3,
        help="the largest distance from the fit to all rows, in standard errors (default 0.3), or 'none' for one scan",
    )
    add("--weights", metavar="EXPR", help="a column or expression of weights")
    add(
        "--weight-type",
        choices=["frequency", "precision", "sampling"],
        default=DEFAULT_WEIGHT_TYPE,
        help="whether a weight counts identical rows (default), divides a row's variance, or is a survey weight",
    )
    add("--offset", metavar="EXPR", help="a column or expression added to the linear predictor")
    add(
        "--missing",
        choices=["drop", "raise"],
        default="drop",
        help="what to do with rows that have NULL or NaN (default drop)",
    )
    add(
        "--cov-type",
        choices=["model", "robust", "HC0", "HC1", "cluster"],
        help="the kind of standard errors (default: model-based where they hold, and otherwise robust)",
    )
    add(
        "--cluster",
        action="append",
        metavar="EXPR",
        help="cluster the standard errors by this column or expression; give it twice for two-way clustering",
    )
    add("--exact", action="store_true", help="match the fit to all rows, in a pass or two more")
    add(
        "--separation",
        choices=["raise", "drop"],
        default="raise",
        help="what to do with levels that predict the outcome perfectly (default raise)",
    )
    add("--ridge", type=float, default=0.0, metavar="ALPHA", help="penalise the squared coefficients (default 0)")
    add("--lasso", type=float, default=0.0, metavar="ALPHA", help="penalise the absolute coefficients (default 0)")
    add("--standardize", action="store_true", help="apply the penalty to standardised columns")
    add("--seed", type=int, default=0, help="a whole number that decides which rows are sampled (default 0)")
    add(
        "--row-id",
        action="append",
        metavar="EXPR",
        help="a unique column to sample by, so that a seed selects the same rows however the table is ordered; "
        "repeat it for a key of several columns",
    )
    add("--progress", action=argparse.BooleanOptionalAction, help=_PROGRESS_HELP)


def _add_reporting(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print JSON instead of the summary")
    command.add_argument("--save", metavar="FILE", help="save the fit, for `subduck predict` and `subduck sql`")
    command.add_argument("--into", help="write the fit to this table or .parquet file, for SQL and dbt to score with")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="subduck",
        description=subduck.__doc__,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"subduck {subduck.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")

    def writing_command(name: str, purpose: str) -> argparse.ArgumentParser:
        added = command(name, purpose)
        added.add_argument("--overwrite", action="store_true", help="replace a file or table that exists")
        added.add_argument(
            "--storage-option",
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="a setting for an object store, such as endpoint_url=... or anon=true; may be repeated",
        )
        return added

    fit = writing_command("fit", "fit a model and print its summary")
    _add_fitting(fit)
    fit.add_argument(
        "--by", action="append", metavar="EXPR", help="make a fit for each value of this column; may be repeated"
    )
    fit.add_argument("--updatable", action="store_true", help="keep what `subduck update` needs in the saved fit")
    _add_reporting(fit)

    update = writing_command("update", "add new rows to a fit that was saved with --updatable")
    update.add_argument("fit", help="the file of a saved fit")
    _add_source(update)
    update.add_argument(
        "--no-check", dest="check", action="store_false", help="do not look for rows that were counted already"
    )
    update.add_argument("--progress", action=argparse.BooleanOptionalAction, help=_PROGRESS_HELP)
    _add_reporting(update)

    plan = writing_command("plan", "fit the pilot sample, save a plan and print the SQL of its scan")
    _add_fitting(plan)
    plan.add_argument("--save", metavar="FILE", required=True, help="where to save the plan")

    finish = writing_command("finish", "make the fit from the stored result of a plan's scan")
    finish.add_argument("plan", help="the file of a saved plan")
    finish.add_argument("result", nargs="+", help="the stored result of the scan: files, a table's name or a SELECT")
    finish.add_argument("--con", help=_CON_HELP)
    _add_reporting(finish)

    predict = writing_command(
        "predict", "predict with a saved fit, and print the predictions as CSV or write them to a table"
    )
    predict.add_argument("fit", help="the file of a saved fit")
    _add_source(predict)
    predict.add_argument("--keep", action="append", metavar="COLUMN", help="print this column too; may be repeated")
    predict.add_argument("--into", help="write all columns and the predictions to this table or .parquet file")

    sql = writing_command("sql", "print a saved fit as SQL, or write its coefficients or effects as a table")
    sql.add_argument("fit", help="the file of a saved fit")
    form = sql.add_mutually_exclusive_group()
    dialects = "duckdb (default), postgres, clickhouse, spark, trino, bigquery, snowflake, redshift or databricks"
    form.add_argument("--dialect", default="duckdb", help=f"the SQL to print: {dialects}")
    form.add_argument("--macro", metavar="NAME", help="print a DuckDB CREATE MACRO statement")
    form.add_argument("--coefficients", metavar="INTO", help="write the coefficients to this table or .parquet file")
    form.add_argument("--write-effects", metavar="INTO", help="write the fixed effects to this table or .parquet file")
    sql.add_argument("--query", metavar="TABLE", help="print a whole SELECT that scores this table")
    sql.add_argument("--effects", metavar="TABLE", help="have --query join this table, which --write-effects wrote")
    sql.add_argument(
        "--kind",
        help="what to predict: response (default), link for the linear predictor, or rate for a unit of exposure",
    )
    sql.add_argument("--con", help="the database for --coefficients or --write-effects")

    check = command("check", "test whether fits on a database give the right answers, without reading any table")
    check.add_argument("--con", help=_CON_HELP)

    command("macros", "print the macros for dbt, to be saved in a project's folder of macros")
    return parser
