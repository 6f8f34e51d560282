"""Printing users' text to a terminal without its control characters, and handling Ctrl-C."""

import contextlib
import html
import io
import logging
import os
import platform
import signal
import sys
import tempfile
import threading
import time
import webbrowser
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mfbo_ray.problem.formatting import printable

_BROWSER_START = 60.0  # Seconds.


def say(text: str) -> None:
    """Print a message on standard error, so that standard output holds the result alone."""
    print(printable(text), file=sys.stderr, flush=True)


def is_attended() -> bool:
    """Whether a person is there to answer: this runs on a terminal, and not in its background."""
    if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
        return False
    with contextlib.suppress(OSError, AttributeError):  # Not the controlling terminal, or Windows.
        return os.tcgetpgrp(sys.stdin.fileno()) in (0, os.getpgrp())
    return True


def confirm(question: str) -> bool:
    """Ask on standard error. Anything but yes is no."""
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Not a StreamHandler: a live display stands in for standard error, to keep lines above itself.
        say(record.getMessage())


def show_warnings() -> None:
    logger = logging.getLogger("mfbo_ray")
    logger.handlers, logger.propagate = [_Warnings(logging.WARNING)], False


def interruptible() -> None:
    """Make SIGTERM act as Ctrl-C. So does SIGINT, which a shell has its background jobs ignore."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)


def present(url: str, port: int | None, browser: bool) -> None:
    """Print a page's address, and open it if there is a screen. `port` is that of our own server, if any."""
    print(url, flush=True)
    screen = sys.platform in ("darwin", "win32") or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & set(
        os.environ
    )
    if browser and screen:  # Opening may last as long as the browser does.
        threading.Thread(target=_browse if port else webbrowser.open, args=[url], daemon=bool(port)).start()
    if port:
        tunnel = f"ssh -L {port}:127.0.0.1:{port} {platform.node()}"
        say(f"Ctrl-C ends it.{'' if screen else f' To see it from another machine: {tunnel}'}")


def _browse(url: str) -> None:
    """Open a link that holds a secret. A browser's arguments are public, so a private file leads it there.

    The file is in the home folder, as a browser in a sandbox has a temporary folder of its own.
    """
    with (
        contextlib.suppress(OSError, RuntimeError),  # There is no home to write in. The link is printed.
        tempfile.TemporaryDirectory(prefix="mfbo-ray-", dir=Path.home()) as folder,
    ):
        page = Path(folder, "open.html")
        page.write_text(f'<!doctype html><meta http-equiv="refresh" content="0; url={html.escape(url)}">')
        webbrowser.open(page.as_uri())
        time.sleep(_BROWSER_START)


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a table as CSV. A file or a pipe gets it exactly, in UTF-8 whatever the locale."""
    from mfbo_ray.tables.io import write_delimited

    table = io.StringIO()
    write_delimited(header, rows, table)
    if sys.stdout.isatty():
        print(printable(table.getvalue()), end="", flush=True)
    else:
        sys.stdout.buffer.write(table.getvalue().encode(errors="replace"))
        sys.stdout.buffer.flush()
