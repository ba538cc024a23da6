"""Engines: the only code that runs SQL."""

from subduck.engines.base import Engine, Statement
from subduck.engines.origin import Origin
from subduck.engines.registry import connect, dialect_named, register, scoring_dialect_named
from subduck.sources.request import Request

__all__ = ["Engine", "Origin", "Request", "Statement", "connect", "dialect_named", "register", "scoring_dialect_named"]
