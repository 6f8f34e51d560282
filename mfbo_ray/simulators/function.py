"""Calling a Python function as a simulator: its time limit, its threads, and its output."""

import contextlib
import copy
import ctypes
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

from mfbo_ray.problem.space import Design
from mfbo_ray.problem.trial import BadAnswer
from mfbo_ray.simulators.base import Run
from mfbo_ray.simulators.clock import Stopwatch
from mfbo_ray.simulators.process import STDERR, STDOUT


class _TimeIsUp(BaseException):
    """Raised at the time limit. It is no Exception, so that the function's own handlers let it through."""


def call(function: Callable[[Design, Any], Any], run: Run) -> Any:
    """Call the function for one run, and return its answer. What it prints goes to the run's folder.

    The time limit interrupts Python code and system calls. Compiled code that never returns to the
    interpreter is beyond it: the owner of the worker must end that.
    """
    with _threads(run), _output_to(run.folder), _time_limit(run.timeout):
        return function(dict(run.x), copy.copy(run.fidelity))


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """The controller of the native thread pools, cached by the number of imported modules.

    Finding the pools is slow, and only an import can add one.
    """
    return ThreadpoolController()


@contextlib.contextmanager
def _threads(run: Run) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in run.thread_variables}
    os.environ.update(run.thread_variables)
    try:
        with _thread_pools(len(sys.modules)).limit(limits=run.threads):
            yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value


@lru_cache(maxsize=1)
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)


@contextlib.contextmanager
def _output_to(folder: Path) -> Iterator[None]:
    def flush() -> None:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError, ValueError):
                stream.flush()
        _c_library().fflush(None)  # What compiled code has printed.

    with contextlib.ExitStack() as undo:
        flush()
        for descriptor, name in ((1, STDOUT), (2, STDERR)):
            saved = os.dup(descriptor)
            undo.callback(os.close, saved)
            undo.callback(os.dup2, saved, descriptor)
            with (folder / name).open("ab") as log:
                os.dup2(log.fileno(), descriptor)
        undo.callback(flush)
        yield


def _descendants() -> set[psutil.Process]:
    """The processes under this one. Listing them reads every process, so first ask whether there are any."""
    if sys.platform == "linux":
        try:
            os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        except ChildProcessError:
            return set()
    return set(psutil.Process().children(recursive=True))


@contextlib.contextmanager
def _time_limit(seconds: float | None) -> Iterator[None]:
    if seconds is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    # Helpers from earlier trials, such as a licence daemon, stay.
    before = _descendants()
    expired, stopwatch = False, Stopwatch()

    def expire(*_: object) -> None:
        nonlocal expired
        if (left := seconds - stopwatch.seconds) > 0:  # The timer ran on while the process was suspended.
            signal.setitimer(signal.ITIMER_REAL, left)
            return
        expired = True
        # First, since the function may kill its child on the way out, and orphan the grandchildren.
        for child in _descendants() - before:
            with contextlib.suppress(psutil.Error):
                child.kill()
        raise _TimeIsUp

    previous = signal.signal(signal.SIGALRM, expire)
    try:
        try:
            signal.setitimer(signal.ITIMER_REAL, seconds)
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except BaseException:
        if not expired:
            raise
    finally:
        signal.signal(signal.SIGALRM, previous)
    if expired:  # Also if the function caught it and went on to answer.
        raise BadAnswer(f"timed out: the time limit of {seconds:g} s was reached")
