"""Results go to stdout. Notes, warnings and progress go to stderr. No text is read as markup."""

import io
import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console

out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True)

# Seconds between lines of progress when stderr is a file or a pipe.
LOG_INTERVAL = 2.0

_STYLES = {"error": "bold red", "warning": "yellow"}


def tolerate_encoding() -> None:
    """Files and pipes get UTF-8. A character that a terminal lacks is spelled out."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")


def say(kind: str, message: object) -> None:
    """Print an "error", a "warning" or a "note"."""
    from catopt.data.labels import printable

    text = "\n".join(map(printable, str(message).split("\n")))
    err.print(f"{kind}: {text}", style=_STYLES.get(kind), soft_wrap=True)


def print_json(result: dict[str, Any]) -> None:
    """Print one object. JSON has no infinity or NaN, so those become null."""
    from catopt.data.labels import to_json

    finite = json.loads(json.dumps(result, default=to_json), parse_constant=lambda _: None)
    print(json.dumps(finite, indent=1))


@contextmanager
def live_line(text: str) -> Iterator[Callable[[str], None]]:
    """A line that the caller updates: in place on a terminal, and otherwise now and then."""
    from rich.text import Text

    if err.is_terminal:
        with err.status(Text(text)) as status:
            yield lambda news: status.update(Text(news))
        return
    printed = time.monotonic()

    def log(news: str) -> None:
        nonlocal printed
        if time.monotonic() - printed >= LOG_INTERVAL:
            printed = time.monotonic()
            err.print(news, soft_wrap=True)

    yield log


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Gives a function to call with (done, total)."""
    with live_line(label) as update:

        def report(done: int, total: int) -> None:
            filled = 20 * done // max(total, 1)
            update(f"{label} [{'#' * filled:-<20}] {done:,} of {total:,}")

        yield report
