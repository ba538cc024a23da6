"""Regressions on tables too big to move: the fit to all rows for about the price of one scan."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from subduck.errors import (
    AliasingWarning,
    ArgumentError,
    ConvergenceError,
    DataError,
    DataWarning,
    EngineError,
    FormulaError,
    LimitError,
    MissingExtraError,
    SeparationError,
    SourceError,
    StorageError,
    SubduckError,
    SubduckWarning,
    ToleranceWarning,
)

if TYPE_CHECKING:
    from subduck.api import check, compare, fit, fit_many, fit_path, load, loads, plan
    from subduck.fitting.path.path import Path
    from subduck.fitting.plan import Plan
    from subduck.methods import IBOSS, MROSS, OSMAC, Corrected, Uniform
    from subduck.models import (
        DWD,
        Binomial,
        Cloglog,
        Gamma,
        Gaussian,
        Logistic,
        Multinomial,
        NegativeBinomial,
        Poisson,
        Probit,
        Quantile,
        Softmax,
        SquaredHinge,
        Tweedie,
    )
    from subduck.results.fit import Fit
    from subduck.results.many.fits import Fits
    from subduck.self_test.report import CheckReport
    from subduck.sql_functions.registering import register_functions

__version__ = "0.3.0"

__all__ = [
    "DWD", "IBOSS", "MROSS", "OSMAC", "AliasingWarning", "ArgumentError", "Binomial", "CheckReport", "Cloglog",
    "ConvergenceError", "Corrected", "DataError", "DataWarning", "EngineError", "Fit", "Fits", "FormulaError", "Gamma",
    "Gaussian", "LimitError", "Logistic", "MissingExtraError", "Multinomial", "NegativeBinomial", "Path", "Plan",
    "Poisson", "Probit", "Quantile", "SeparationError", "Softmax", "SourceError", "SquaredHinge", "StorageError",
    "SubduckError", "SubduckWarning", "ToleranceWarning", "Tweedie", "Uniform", "check", "compare", "fit", "fit_many",
    "fit_path", "load", "loads", "plan", "register_functions",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `subduck --help` does not wait for pandas.
    if name in __all__:
        for home in ("models", "methods", "api", "sql_functions.registering"):
            module = importlib.import_module(f"subduck.{home}")
            if hasattr(module, name):
                globals()[name] = getattr(module, name)
                return globals()[name]
    raise AttributeError(f"module 'subduck' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
