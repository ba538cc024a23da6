"""What each of the commands does."""

from __future__ import annotations

import argparse
import inspect
import json
from collections.abc import Callable
from importlib import resources
from typing import TYPE_CHECKING, Any

import subduck
from subduck.arguments import with_options
from subduck.cli.printing import print_predictions, print_sql, shown
from subduck.errors import ArgumentError, EngineError, StorageError

if TYPE_CHECKING:
    from subduck import Fit, Fits

# The arguments that name something to write.
_TARGETS = ("save", "into", "coefficients", "write_effects")
_IN_JSON = {"None": "null", "True": "true", "False": "false"}
_OF_CLASSES = ("event", "reference")


def _configured(base: Any, options: list[str]) -> Any:
    """Return a model or method with NAME=VALUE options applied.

    A value is read as JSON if it can be, and otherwise as text. An option that is no class's name may also be written
    None, True or False.
    """
    changes = {}
    for option in options:
        name, equals, text = option.partition("=")
        if not equals:
            raise ArgumentError(f"{option!r} is not NAME=VALUE, as an option of {type(base).__name__} must be.")
        try:
            changes[name] = json.loads(text if name in _OF_CLASSES else _IN_JSON.get(text, text))
        except ValueError:
            changes[name] = text
    return with_options(base, changes)


def _one_or_many(values: list[str]) -> str | list[str]:
    return values[0] if len(values) == 1 else values


def _storage_options(arguments: argparse.Namespace, *places: str | None) -> dict[str, Any] | None:
    """Return the storage options for a call that reads or writes these places, or None if none is a URL."""
    from subduck.engines import Origin

    if not Origin(places).names_url:
        return None
    options: dict[str, Any] = {}
    for option in arguments.storage_option:
        name, equals, text = option.partition("=")
        if not equals:
            raise ArgumentError("--storage-option takes NAME=VALUE, such as region=eu-west-1.")
        # A key of digits must stay text, so only flags and dicts are read as JSON.
        try:
            options[name] = json.loads(text) if text in ("true", "false") or text.startswith("{") else text
        except ValueError:
            raise ArgumentError(f"The value of --storage-option {name} begins with {{, and is not JSON.") from None
    return options


def _fit_arguments(arguments: argparse.Namespace, function: Callable[..., Any]) -> dict[str, Any]:
    from subduck.methods import resolve_method
    from subduck.models import resolve_model

    names = inspect.signature(function).parameters.keys() - {"storage_options"}
    return {name: getattr(arguments, name) for name in names} | {
        "storage_options": _storage_options(arguments, *arguments.data),
        "data": _one_or_many(arguments.data),
        "model": _configured(resolve_model(arguments.model), arguments.model_option),
        "method": _configured(resolve_method(arguments.method), arguments.method_option),
    }


def _load(path: str, arguments: argparse.Namespace, *kinds: type) -> Any:
    loaded = subduck.load(path, storage_options=_storage_options(arguments, path))
    if not isinstance(loaded, kinds):
        found = (
            "holds several fits" if isinstance(loaded, subduck.Fits) else f"is a saved {type(loaded).__name__.lower()}"
        )
        raise StorageError(f"{path!r} {found}, and this needs a {kinds[0].__name__.lower()}.")
    return loaded


def _writing(arguments: argparse.Namespace, into: str) -> dict[str, Any]:
    return {
        "con": arguments.con,
        "overwrite": arguments.overwrite,
        "storage_options": _storage_options(arguments, into),
    }


def _report(fit: Fit | Fits, arguments: argparse.Namespace) -> None:
    print(shown(fit, as_json=arguments.json))
    if arguments.save:
        fit.save(arguments.save, storage_options=_storage_options(arguments, arguments.save))
    if arguments.into:
        fit.write_coefficients(arguments.into, with_fit=True, **_writing(arguments, arguments.into))


def _fit(arguments: argparse.Namespace) -> None:
    from subduck.fitting.many import ListedFormulas

    if arguments.updatable and not arguments.save:
        raise ArgumentError("--updatable goes with --save, which keeps the fit for `subduck update`.")
    options = _fit_arguments(arguments, subduck.fit)
    if arguments.by or ListedFormulas.of(arguments.formula).is_several:
        _report(subduck.fit_many(options.pop("formula"), by=arguments.by, **options), arguments)
    else:
        _report(subduck.fit(**options), arguments)


def _update(arguments: argparse.Namespace) -> None:
    updated = _load(arguments.fit, arguments, subduck.Fit).update(
        _one_or_many(arguments.data),
        con=arguments.con,
        where=arguments.where,
        check=arguments.check,
        progress=arguments.progress,
        storage_options=_storage_options(arguments, *arguments.data),
    )
    _report(updated, arguments)


def _plan(arguments: argparse.Namespace) -> None:
    plan = subduck.plan(**_fit_arguments(arguments, subduck.plan))
    plan.save(arguments.save, storage_options=_storage_options(arguments, arguments.save))
    print_sql(plan.scan_sql())


def _finish(arguments: argparse.Namespace) -> None:
    plan = _load(arguments.plan, arguments, subduck.Plan)
    options = _storage_options(arguments, *arguments.result)
    fit = plan.finish(_one_or_many(arguments.result), con=arguments.con, storage_options=options)
    _report(fit, arguments)


def _predict(arguments: argparse.Namespace) -> None:
    fit = _load(arguments.fit, arguments, subduck.Fit, subduck.Fits)
    data = _one_or_many(arguments.data)
    options = _storage_options(arguments, *arguments.data, arguments.into)
    if arguments.into and arguments.keep:
        raise ArgumentError("--into writes every column of the data, so leave --keep out.")
    if arguments.into:
        fit.write_predictions(
            data,
            arguments.into,
            con=arguments.con,
            where=arguments.where,
            overwrite=arguments.overwrite,
            storage_options=options,
        )
    else:
        predictions = fit.predict(
            data, con=arguments.con, where=arguments.where, keep=arguments.keep, storage_options=options
        )
        print_predictions(predictions, arguments.keep or ())


def _check_sql_options(arguments: argparse.Namespace, into: str | None) -> None:
    if into and arguments.kind:
        raise ArgumentError("--kind chooses the prediction to print. Leave it out when you write a table.")
    if arguments.con and not into:
        raise ArgumentError("--con goes with --coefficients or --write-effects. To choose the SQL, use --dialect.")
    if arguments.query and (into or arguments.macro):
        raise ArgumentError("--query prints a SELECT. Leave out --macro, --coefficients and --write-effects.")
    if arguments.effects and not arguments.query:
        raise ArgumentError("--effects names the table that --query joins. To write it, use --write-effects.")


def _sql(arguments: argparse.Namespace) -> None:
    fit = _load(arguments.fit, arguments, subduck.Fit, subduck.Fits)
    if isinstance(fit, subduck.Fits) and not arguments.coefficients:
        raise ArgumentError(
            f"{arguments.fit!r} holds several fits, which no one expression gives. Use `subduck predict --into`, or "
            "the scoring_sql in the table of `subduck fit --into`."
        )
    kind = arguments.kind or "response"
    into = arguments.coefficients or arguments.write_effects
    _check_sql_options(arguments, into)
    if arguments.coefficients:
        fit.write_coefficients(into, **_writing(arguments, into))
    elif arguments.write_effects:
        fit.write_effects(into, **_writing(arguments, into))
    elif arguments.macro:
        print_sql(fit.to_macro(arguments.macro, kind))
    elif arguments.query:
        print_sql(fit.to_query(arguments.query, arguments.dialect, kind, effects=arguments.effects))
    else:
        print_sql(fit.to_select_list(arguments.dialect, kind))


def _macros(arguments: argparse.Namespace) -> None:
    print_sql(resources.files("subduck").joinpath("dbt_macros.sql").read_text("utf-8").rstrip())


def _check(arguments: argparse.Namespace) -> None:
    report = subduck.check(arguments.con)
    print(report)
    if not report:
        raise EngineError(f"{report.engine} failed the self-test, so do not rely on fits made there.")


def _check_overwriting(arguments: argparse.Namespace) -> None:
    """Refuse a needless --overwrite, or a --save to an existing file without it, before the work starts.

    An engine checks the tables and files that it writes itself.
    """
    options = [name for name in _TARGETS if name in arguments]
    if arguments.overwrite and not any(getattr(arguments, name) for name in options):
        flags = " or ".join(f"--{name.replace('_', '-')}" for name in options)
        raise ArgumentError(f"--overwrite goes with {flags}. Without that, nothing is written.")
    path = getattr(arguments, "save", None)
    if path and not arguments.overwrite:
        from subduck.results.saved.files import exists

        if exists(path, _storage_options(arguments, path)):
            raise ArgumentError(f"{path!r} exists. Choose another file, or add --overwrite.")


def _check_storage_options(arguments: argparse.Namespace) -> None:
    single = [getattr(arguments, name, None) for name in ("fit", "plan", *_TARGETS)]
    places = [*single, *getattr(arguments, "data", ()), *getattr(arguments, "result", ())]
    if arguments.storage_option and _storage_options(arguments, *places) is None:
        raise ArgumentError("--storage-option serves URLs such as s3://bucket/folder, and this command has none.")


_COMMANDS = {
    "fit": _fit, "update": _update, "plan": _plan, "finish": _finish, "predict": _predict, "sql": _sql,
    "check": _check, "macros": _macros,
}  # fmt: skip


def run(arguments: argparse.Namespace) -> None:
    if "overwrite" in arguments:
        _check_storage_options(arguments)
        _check_overwriting(arguments)
    _COMMANDS[arguments.command](arguments)
