"""A progress bar for long fits."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# A quicker fit needs no bar.
_QUIET_SECONDS = 2.0
# The bar is redrawn about as often as the eye can follow.
_POLL_SECONDS = 0.1
_KNOWN = "subduck: {desc} {percentage:3.0f}%|{bar}| {elapsed}"
_UNKNOWN = "subduck: {desc} ... {elapsed}"


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """The progress bar of one call.

    If `wanted` is True it shows at once, and if False never. If it is None, the bar shows after two seconds, in a
    terminal or a notebook.
    """

    def __init__(self, wanted: bool | None) -> None:
        self._enabled = _is_interactive() if wanted is None else wanted
        self._show_from = time.monotonic() + (0 if wanted else _QUIET_SECONDS)
        self._bar: Any = None

    def _show(self, step: str, percentage: float) -> None:
        if time.monotonic() < self._show_from:
            return
        if self._bar is None:
            # The text bar also works in notebooks, where the widget would need ipywidgets.
            from tqdm import tqdm

            self._bar = tqdm(total=100, desc=step, leave=False, bar_format=_UNKNOWN)
        self._bar.bar_format = _KNOWN if percentage >= 0 else _UNKNOWN
        self._bar.n = min(max(percentage, 0), 100)
        self._bar.set_description_str(step)

    @contextmanager
    def watching(self, step: str, meter: Callable[[], Callable[[], float] | None] = lambda: None) -> Iterator[None]:
        """Show a step while it runs. `meter` gives the function to poll for its percentage, if there is one."""
        if not self._enabled:
            yield
            return
        done = threading.Event()
        percentage = meter() or (lambda: -1.0)

        def poll() -> None:
            while not done.wait(_POLL_SECONDS):
                self._show(step, percentage())

        self._show(step, -1)
        watcher = threading.Thread(target=poll, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            watcher.join()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
