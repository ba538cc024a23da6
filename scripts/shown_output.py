"""Run the code of a page of the manual. As a script, it renews the output and the figures that the page shows.

A page's blocks of Python run in order, in one process. Once they have called `register_functions(con)`, the page's
blocks of SQL run among them, on that connection. A page that reads DATABASE_URL is given a PostgreSQL server there.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import servers

URL_VARIABLE = "DATABASE_URL"
_BODY = r"(?:(?!```).*\n)*"
# A block of text that directly follows a block of code is its output.
_CODE_AND_OUTPUT = re.compile(
    rf"^```(?P<language>python|sql)\n(?P<code>{_BODY})```\n(?:\n```text\n(?P<output>{_BODY})```\n)?", re.MULTILINE
)
_END_OF_BLOCK = "\x1e"


def _running_blocks(text):
    has_connection = False
    for block in _CODE_AND_OUTPUT.finditer(text):
        if block["language"] == "python" or has_connection:
            yield block
        if "register_functions(con)" in block["code"]:
            has_connection = True


def _as_python(block):
    if block["language"] == "python":
        return block["code"]
    # DuckDB's own layout of a result changes between its versions.
    return f"print(con.execute({block['code']!r}).df().to_string(index=False))\n"


def needs_postgres(page):
    return URL_VARIABLE in page.read_text()


def shown(page):
    """Return what the page shows under each block that runs, or None where it shows nothing."""
    return [block["output"] for block in _running_blocks(page.read_text())]


def printed(page, folder, environment=None):
    """Return what each block prints when they all run in one process, in this folder."""
    blocks = map(_as_python, _running_blocks(page.read_text()))
    code = "".join(f"{block}print(end={_END_OF_BLOCK!r})\n" for block in blocks)
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout.split(_END_OF_BLOCK)[:-1]


def refresh(page):
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        environment = dict(os.environ)
        if needs_postgres(page):
            environment[URL_VARIABLE] = stack.enter_context(servers.postgres())
        outputs = printed(page, folder, environment)
        for figure in Path(folder).glob("*.png"):
            if f"]({figure.name})" in page.read_text():
                shutil.copy(figure, page.parent)

    text = page.read_text()
    # Going backwards keeps the positions of the blocks that remain.
    for block, output in reversed(list(zip(_running_blocks(text), outputs, strict=True))):
        if block["output"] is not None:
            start, end = block.span("output")
            text = text[:start] + "".join(f"{line.rstrip()}\n" for line in output.splitlines()) + text[end:]
    page.write_text(text)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name))
