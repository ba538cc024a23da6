"""The `subduck` command."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence

import subduck
from subduck.cli import commands
from subduck.cli.parser import build_parser as _parser
from subduck.cli.printing import configure_output
from subduck.errors import SubduckError, without_sql


def _say(kind: str, message: object) -> None:
    one_line = " ".join(without_sql(message).split())
    print(f"subduck: {kind}: {one_line}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    configure_output(errors="backslashreplace")
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", subduck.SubduckWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            commands.run(arguments)
        sys.stdout.flush()
    except SubduckError as error:
        _say("error", error)
        return 1
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
