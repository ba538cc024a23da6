"""What an updatable fit has read, and the checks that keep an update from counting a row again."""

from __future__ import annotations

import hashlib
import math
import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from subduck.engines import Engine, Origin
from subduck.errors import ArgumentError, DataError, DataWarning, plural, warn
from subduck.queries.rows import ROWS
from subduck.queries.source import Source
from subduck.queries.user_sql import checked_predicate
from subduck.sources.kinds import library_of
from subduck.sources.ledger import WITHOUT_CHECKS, FileChoice, SeenFile
from subduck.sources.paths import is_sql
from subduck.sources.secrets import redact
from subduck.trees import nodes as sql
from subduck.trees.nodes import Expr

UNCHECKED = f"If they are new all the same, call {WITHOUT_CHECKS}."


@dataclass(frozen=True)
class Batch:
    """The rows of one call."""

    table: tuple[str, ...]  # digests of the parts of the table's name, or one of its SELECT. Empty if it had neither
    condition: int  # its place in the ledger's list
    rows: int
    fingerprint: float


@dataclass(frozen=True)
class Ledger:
    conditions: tuple[str | None, ...] = (None,)  # each distinct `where`
    files: tuple[SeenFile, ...] = ()
    batches: tuple[Batch, ...] = ()


def _table_digests(origin: Origin) -> tuple[str, ...]:
    is_named = library_of(origin.data) == "duckdb" and origin.data.type in ("TABLE_RELATION", "VIEW_RELATION")
    text = origin.data.alias if is_named else origin.portable_data
    if not isinstance(text, str):
        return ()
    parts = [" ".join(text.split()).rstrip(";")] if is_sql(text) else re.sub('["`]', "", text.lower()).split(".")
    return tuple(hashlib.sha256(part.encode()).hexdigest()[:20] for part in parts)


def _name_one_table(first: Sequence[str], second: Sequence[str]) -> bool:
    """Return whether two names agree as far as both go, as `orders` and `shop.orders` do."""
    return bool(first and second) and all(map(operator.eq, reversed(first), reversed(second)))


def _count(engine: Engine, source: Source, condition: Expr | None) -> int:
    query = sql.select([sql.alias(sql.count_rows(), ROWS)], source.table, where=condition)
    return int(engine.fetch(query, "profile", is_pass=False)[ROWS][0])


@dataclass(frozen=True)
class Reading:
    """One call's reading of rows, against the ledger of those before."""

    ledger: Ledger  # with this call's condition
    table: tuple[str, ...]
    files: FileChoice

    @classmethod
    def first(cls, origin: Origin) -> Reading:
        return cls.after(Ledger(), origin, check=True)

    @classmethod
    def after(cls, ledger: Ledger, origin: Origin, *, check: bool) -> Reading:
        where = origin.where
        if isinstance(where, str) and redact(where) != where:
            raise ArgumentError("An updatable fit keeps its where=, and this one holds a secret. Put it in a view.")
        conditions = ledger.conditions if where in ledger.conditions else (*ledger.conditions, where)
        place = conditions.index(where)
        seen = {file.name: file for file in ledger.files}
        files = FileChoice(seen=seen, condition=place, settling=frozenset({0, place}), check=check)
        return cls(replace(ledger, conditions=conditions), _table_digests(origin), files)

    @property
    def check(self) -> bool:
        return self.files.check

    def _any_of(self, engine: Engine, places: Sequence[int]) -> Expr | None:
        """Return the condition that a row meets one of these, or None if one of them is no condition."""
        texts = [self.ledger.conditions[place] for place in places]
        if None in texts:
            return None
        trees = [checked_predicate(text, engine.dialect) for text in texts]
        engine.private += [engine.dialect.render(tree) for tree in trees]
        return sql.any_of(trees)

    def refuse_overlap(self, engine: Engine, source: Source) -> None:
        """Raise if the conditions and the counts of rows show that some of the source's rows were read before."""
        batches = [batch for batch in self.ledger.batches if _name_one_table(batch.table, self.table)]
        places = self.files.earlier_conditions if self.files.chosen else sorted({batch.condition for batch in batches})
        if not (self.check and places):
            return
        earlier = self._any_of(engine, places)
        in_both = _count(engine, source, (source if earlier is None else source.narrowed(earlier)).where)
        if not in_both:
            return
        if self.files.chosen:
            raise DataError(
                f"{plural(in_both, 'row')} meet a where= under which the fit has read these files already. Pass "
                f"where={self.ledger.conditions[places[-1]]!r} again to read only the new files, or a condition that "
                "leaves those rows out."
            )
        # Rows that meet an earlier condition are new only if the table has that many more of them than were read.
        surplus = sum(batch.rows for batch in batches) + in_both - _count(engine, source, earlier)
        if surplus > 0:
            raise DataError(
                f"The fit has read this table before, and its count of rows shows that {min(surplus, in_both):,} of "
                f"these were among them, or that old rows were deleted. Choose only the new rows with where=. "
                f"{UNCHECKED}"
            )
        if surplus < 0:
            warn(
                f"{plural(in_both, 'row')} meet a where= under which the fit has read this table before. They are "
                f"taken to be new, which the counts cannot confirm, since {-surplus:,} other new rows meet it too. If "
                "some are old, go back to the fit before this update.",
                DataWarning,
            )

    def refuse_same_batch(self, rows: int, fingerprint: float, *, may_be_chance: bool) -> None:
        for number, batch in enumerate(self.ledger.batches if self.check else ()):
            if batch.rows == rows and math.isclose(batch.fingerprint, fingerprint, rel_tol=0, abs_tol=1e-7):
                call = f"update {number}" if number else "the first fit"
                finding = f"These {rows:,} rows have the very values of those of {call}."
                if not may_be_chance:
                    raise DataError(f"{finding} {UNCHECKED}")
                warn(f"{finding} They are counted again, since so few distinct rows may recur by chance.", DataWarning)
                return

    def recorded(self, rows: int, fingerprint: float) -> Ledger:
        """Return the ledger with this call's rows."""
        batch = Batch(() if self.files.chosen else self.table, self.files.condition, rows, fingerprint)
        files = {file.name: file for file in (*self.ledger.files, *self.files.amended, *self.files.chosen)}
        return replace(self.ledger, files=tuple(files.values()), batches=(*self.ledger.batches, batch))
