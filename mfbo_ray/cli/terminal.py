"""Printing users' text to a terminal without its control characters, and handling Ctrl-C."""

import contextlib
import io
import logging
import os
import platform
import signal
import sys
import threading
from collections.abc import Sequence
from typing import Any

from mfbo_ray.problem.formatting import printable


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
    import webbrowser

    print(url, flush=True)
    screen = sys.platform in ("darwin", "win32") or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & set(
        os.environ
    )
    if browser and screen:  # Opening may last as long as the browser does.
        threading.Thread(target=webbrowser.open, args=[url], daemon=bool(port)).start()
    if port:
        tunnel = f"ssh -L {port}:127.0.0.1:{port} {platform.node()}"
        say(f"Ctrl-C ends it.{'' if screen else f' To see it from another machine: {tunnel}'}")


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
