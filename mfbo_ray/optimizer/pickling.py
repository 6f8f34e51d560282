"""Pickling objects that hold lambdas, closures or classes that were defined in a function."""

import contextlib
import io
import pkgutil
from concurrent.futures import Executor
from types import FunctionType
from typing import Any

import cloudpickle


class _Pickler(cloudpickle.Pickler):
    """Saves a function or class by its name if it has one, as `pickle` does, and else by its code.

    It leaves out `executor`, whose threads cannot be saved.
    """

    def __init__(self, file: io.BytesIO, executor: Executor | None) -> None:
        super().__init__(file)
        self._executor = executor

    def reducer_override(self, part: Any) -> Any:
        if part is self._executor:
            return type(None), ()
        if isinstance(part, type | FunctionType):
            with contextlib.suppress(AttributeError, ImportError, ValueError):
                if pkgutil.resolve_name(f"{part.__module__}:{part.__qualname__}") is part:
                    return NotImplemented
        return super().reducer_override(part)


def dumps(state: object, executor: Executor | None) -> bytes:
    """What `pickle.loads` turns into a copy of `state`, with None in place of `executor`."""
    _Pickler(file := io.BytesIO(), executor).dump(state)
    return file.getvalue()
