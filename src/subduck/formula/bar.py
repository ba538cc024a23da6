"""What fixest adds to formulas: the bar, which lists the factors to absorb, and sw(), which lists outcomes."""

from __future__ import annotations

import re
from collections.abc import Container

from subduck.errors import FormulaError
from subduck.formula.syntax import STRING_OR_BACKTICKS, Piece

_PLAIN_NAME = re.compile(r"`([^`]*)`|([^\W\d][\w.]*)")


def _split(text: str, separators: str) -> list[str]:
    """Split the text at the separators that are outside quotes and brackets."""
    unquoted = STRING_OR_BACKTICKS.sub(lambda match: " " * len(match[0]), text)
    depth = 0
    ends = [-1]
    for at, character in enumerate(unquoted):
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        if character in separators and not depth:
            ends.append(at)
    return [text[start + 1 : end] for start, end in zip(ends, [*ends[1:], len(text)], strict=True)]


def _piece(text: str, formula: str) -> Piece:
    if name := _PLAIN_NAME.fullmatch(text):
        return Piece(name[2] or name[1], is_column=True)
    if not text.endswith(")") or len(_split(text, "*/-[")) > 1:
        raise FormulaError(
            f"{text!r} after the | of {formula[:200]!r} is not a factor. List columns, as in '| store + month', or "
            "combine them, as in '| store^month'. Put backticks around names that hold spaces or symbols."
        )
    return Piece(text, is_column=False)


def combined_labels(text: str, columns: Container[str] = ()) -> list[str]:
    """Return the parts of "state^month" or "state:month", or the text alone if it has none or is one of `columns`."""
    if text in columns:
        return [text]
    return [part.strip() for part in _split(text, "^:")]


def split_outcomes(text: str) -> tuple[list[str], str] | None:
    """Return the outcomes of "sw(y1, y2) ~ x" and the text after its ~, or None for any other formula."""
    left, *right = _split(text, "~")
    found = re.fullmatch(r"\s*sw\s*\((.*)\)\s*", left, re.DOTALL)
    if found is None or not right:
        return None
    outcomes = [outcome.strip() for outcome in _split(found[1], ",")]
    if not all(outcomes):
        raise FormulaError(f"{left.strip()!r} lacks an outcome. Write it as sw(y1, y2).")
    return outcomes, "~".join(right).strip()


def _refuse_random_effects(text: str) -> None:
    unquoted = STRING_OR_BACKTICKS.sub("name", text)
    if found := re.search(r"[~+]\s*\(([^()|]*)\|\|?([^()|]+)\)", unquoted):
        group = found[2].strip()
        raise FormulaError(
            f"The formula {text[:200]!r} has a random effect, and subduck has none. For an effect of each level write "
            f"'y ~ x | {group}', and for errors that allow for the groups pass cluster={group!r}."
        )


def split_at_bar(text: str) -> tuple[str, list[tuple[Piece, ...]]]:
    """Return the formula before any bar, and the pieces of each factor after it."""
    _refuse_random_effects(text)
    if split_outcomes(text) is not None:
        raise FormulaError(f"The formula {text[:200]!r} has several outcomes. Use subduck.fit_many for it.")
    before, *after = _split(text, "|")
    if not after:
        return text, []
    if len(after) > 1 or len(_split(after[0], "~")) > 1:
        raise FormulaError(
            f"The formula {text[:200]!r} may have one |, after its terms, with the factors to absorb: "
            "'y ~ x | store + month'. Instruments are not supported."
        )
    factors = _split(after[0], "+")
    return before, [tuple(_piece(part, text) for part in combined_labels(factor)) for factor in factors]
