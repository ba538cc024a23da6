"""Several fits of one table in step with each other, so that each pass serves them all.

Each fit runs on a thread of its own, with a stand-in for the engine. Only the caller's thread uses the engine itself.
It waits until every fit has asked for a statement, and runs those that can be merged as one.
"""

from __future__ import annotations

import contextvars
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar, cast

from sqlglot import exp

from subduck.engines.base import Engine, Statement
from subduck.engines.progress import Progress
from subduck.numerics.arrays import Columns
from subduck.queries.groups import GROUP
from subduck.queries.source import ROW_ID
from subduck.trees.nodes import Expr
from subduck.trees.sharing.merging import merged
from subduck.trees.sharing.shapes import Shape, shape_of

Answer = TypeVar("Answer")

# Each fit holds its samples until it ends, so more fits than this take turns.
_MOST_AT_ONCE = 20
# PostgreSQL allows 1,664 columns in a step.
_MOST_COLUMNS = 1_600
# These steps of a fit come in this order, and before all others.
_EARLY_STEPS = ("cells", "profile", "pilot", "hessian", "quantile", "scan")


class _Stopped(BaseException):
    """The call has ended, so this fit's statements will not run."""


@dataclass(eq=False)
class _Call:
    log: list[Statement]  # of the fit that asks
    work: Callable[[], Any]
    answer: Future[Any] = field(default_factory=Future)


@dataclass(eq=False)
class _Fetch:
    log: list[Statement]
    query: Expr
    shape: Shape | None
    step: str
    is_pass: bool
    in_little_memory: bool
    answer: Future[Any] = field(default_factory=Future)

    @property
    def kind(self) -> object:
        """Return a value that is equal for the statements that one statement can answer."""
        form = self.query if self.shape is None else self.shape.kind
        return form, self.is_pass, self.in_little_memory


class _StandIn:
    """The engine as one fit sees it. It passes every use on to the caller's thread, which has the real one."""

    def __init__(self, engine: Engine, ask: Callable[[_Call | _Fetch], Any], lent: ExitStack) -> None:
        self._engine = engine
        self._ask = ask
        self._lent = lent
        self.dialect = engine.dialect
        self.statements = list(engine.statements)
        self.progress = Progress(False)

    def _on_engine(self, work: Callable[[], Answer]) -> Answer:
        return cast(Answer, self._ask(_Call(self.statements, work)))

    def __getattr__(self, name: str) -> Any:
        found = self._on_engine(lambda: getattr(self._engine, name))
        if not callable(found):
            return found
        return lambda *arguments, **options: self._on_engine(lambda: found(*arguments, **options))

    def fetch(self, query: Expr, step: str, *, is_pass: bool = True) -> Any:
        return self._ask(_Fetch(self.statements, query, shape_of(query), step, is_pass, in_little_memory=False))

    def fetch_in_little_memory(self, query: Expr, step: str) -> Any:
        return self._ask(_Fetch(self.statements, query, shape_of(query), step, is_pass=True, in_little_memory=True))

    @contextmanager
    def lending(self, columns: Columns) -> Iterator[exp.Table]:
        # If the call stops, the caller's thread takes back whatever is still lent.
        own = self._on_engine(lambda: self._lent.enter_context(ExitStack()))
        try:
            yield self._on_engine(lambda: own.enter_context(self._engine.lending(columns)))
        finally:
            self._on_engine(own.close)


class _Lockstep(Generic[Answer]):
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        # A fit sends None when it has ended.
        self._inbox: queue.SimpleQueue[_Call | _Fetch | None] = queue.SimpleQueue()
        self._is_stopped = False
        self._lock = threading.Lock()
        self._unanswered: set[_Call | _Fetch] = set()

    def _ask(self, request: _Call | _Fetch) -> Any:
        with self._lock:
            if self._is_stopped:
                raise _Stopped
            self._unanswered.add(request)
        self._inbox.put(request)
        try:
            return request.answer.result()
        finally:
            with self._lock:
                self._unanswered.remove(request)

    def _stop(self) -> None:
        with self._lock:
            self._is_stopped = True
            for request in self._unanswered:
                if not request.answer.done():
                    request.answer.set_exception(_Stopped())

    @contextmanager
    def _logging_for(self, requests: Sequence[_Call | _Fetch]) -> Iterator[None]:
        known = len(self._engine.statements)
        try:
            yield
        finally:
            for request in requests:
                request.log.extend(self._engine.statements[known:])

    def _run(self, query: Expr, requests: Sequence[_Fetch]) -> Columns | None:
        first = requests[0]
        with self._logging_for(requests):
            if first.in_little_memory:
                return self._engine.fetch_in_little_memory(query, first.step)
            return self._engine.fetch(query, first.step, is_pass=first.is_pass)

    def _results(self, alike: Sequence[Sequence[_Fetch]]) -> list[Columns | None]:
        """Return the result of each distinct statement. `alike` has the requests for each."""
        shapes = [requests[0].shape for requests in alike if requests[0].shape is not None]
        if len(alike) == 1:
            return [self._run(alike[0][0].query, alike[0])]
        together = merged(self._engine.dialect, shapes, integers=(ROW_ID, GROUP))
        if together.width > _MOST_COLUMNS:
            half = len(alike) // 2
            return self._results(alike[:half]) + self._results(alike[half:])
        everyone = [request for requests in alike for request in requests]
        if everyone[0].in_little_memory and not self._engine.caps_memory:
            return [None] * len(alike)
        result = self._run(together.query, everyone)
        results = None if result is None else together.split(result)
        if results is None:
            return [self._run(requests[0].query, requests) for requests in alike]
        return list(results)

    def _answer_next(self, waiting: list[_Fetch]) -> int:
        """Answer the requests of one kind, and return how many they were.

        A fit that draws a pilot is behind one that scans, so it goes first and the other waits for it.
        """
        kind = min(waiting, key=_urgency).kind
        by_query: dict[Expr, list[_Fetch]] = {}
        for request in [request for request in waiting if request.kind == kind]:
            waiting.remove(request)
            by_query.setdefault(request.query, []).append(request)
        alike = list(by_query.values())
        for (first, *others), result in zip(alike, self._results(alike), strict=True):
            for other in others:
                other.answer.set_result(result and {name: values.copy() for name, values in result.items()})
            first.answer.set_result(result)
        return sum(map(len, alike))

    def _serve(self, running: int, order: Callable[[_Fetch], int]) -> None:
        waiting: list[_Fetch] = []
        while running or waiting:
            if not running:
                waiting.sort(key=order)
                running = self._answer_next(waiting)
                continue
            request = self._inbox.get()
            if isinstance(request, _Call):
                with self._logging_for([request]):
                    answer = request.work()
                request.answer.set_result(answer)
                continue
            running -= 1
            if request is not None:
                waiting.append(request)

    def run(self, jobs: Sequence[Callable[[Engine], Answer]]) -> list[Answer]:
        answers: list[Future[Answer]] = [Future() for _ in jobs]

        def work(job: Callable[[Engine], Answer], stand_in: _StandIn, answer: Future[Answer]) -> None:
            try:
                answer.set_result(job(cast(Engine, stand_in)))
            except BaseException as error:  # the caller's thread raises it
                answer.set_exception(error)
            finally:
                self._inbox.put(None)

        with ExitStack() as lent:
            stand_ins = [_StandIn(self._engine, self._ask, lent) for _ in jobs]
            places = {id(stand_in.statements): at for at, stand_in in enumerate(stand_ins)}
            try:
                for arguments in zip(jobs, stand_ins, answers, strict=True):
                    threading.Thread(
                        target=contextvars.copy_context().run, args=(work, *arguments), daemon=True
                    ).start()
                self._serve(len(jobs), lambda request: places[id(request.log)])
            finally:
                self._stop()
        return [answer.result() for answer in answers]


def _urgency(request: _Fetch) -> tuple[bool, int]:
    """Return a key that sorts first the requests that are not passes, and then those of a fit's earlier steps."""
    place = _EARLY_STEPS.index(request.step) if request.step in _EARLY_STEPS else len(_EARLY_STEPS)
    return request.is_pass, place


def in_lockstep(engine: Engine, jobs: Sequence[Callable[[Engine], Answer]]) -> list[Answer]:
    """Run each job with what it may take for the engine, and return their answers.

    An error of the engine ends them all, since it may have ended the transaction that they read in.
    """
    if len(jobs) == 1:
        return [jobs[0](engine)]
    answers: list[Answer] = []
    for start in range(0, len(jobs), _MOST_AT_ONCE):
        answers += _Lockstep[Answer](engine).run(jobs[start : start + _MOST_AT_ONCE])
    return answers
