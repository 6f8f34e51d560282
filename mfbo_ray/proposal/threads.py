"""One thread for our linear algebra, and the caller's settings back afterwards.

The matrices are small, so more threads only wait for each other and for the simulations. One
thread also gives the same sums on machines with any number of cores.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _Limits:
    """The limits belong to the process, so the last of several threads to leave lifts them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.undo = ExitStack()


_limits = _Limits()


@contextmanager
def one_thread() -> Iterator[None]:
    with _limits.lock:
        if not _limits.users:
            _limits.undo.callback(torch.set_num_threads, torch.get_num_threads())
            _limits.undo.enter_context(_blas().limit(limits=1))
        _limits.users += 1
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _limits.lock:
            _limits.users -= 1
            if not _limits.users:
                _limits.undo.close()
