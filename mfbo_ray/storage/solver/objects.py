"""Looking into the user's functions, classes and objects without running any of their code."""

import argparse
import contextlib
import dataclasses
import functools
import inspect
import sys
from collections import deque
from collections.abc import Hashable, Iterable
from datetime import date
from pathlib import PurePath
from types import FunctionType, MemberDescriptorType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from mfbo_ray.storage.solver.definitions import Source, instructions
from mfbo_ray.storage.solver.python_source import is_installed

#: The containers that code may alter in place.
MUTABLE = (list, dict, set, deque, bytearray, np.ndarray)
_CACHED = type(functools.cache(len))


class Known(NamedTuple):
    """A value that a function reaches, and its `label` there. It is held by `owner`, under `key`."""

    label: str
    value: Any
    owner: Any = None
    key: Hashable = None

    @property
    def slot(self) -> tuple[int, Hashable]:
        """Where it is held. A field is one slot in all the objects of a class."""
        return id(type(self.owner) if has_fields(self.owner) else self.owner), self.key

    @property
    def identity(self) -> Hashable:
        if isinstance(self.value, MethodType):  # Each look-up makes a new one.
            return id(self.value.__func__), id(self.value.__self__)
        return id(self.owner), self.key, id(self.value)


def is_own(defined: FunctionType | type | ModuleType) -> bool:
    """Whether a function, class or module is the user's, and not a library's or one that was generated."""
    if isinstance(defined, FunctionType):
        name, file = defined.__globals__.get("__name__") or "", defined.__globals__.get("__file__")
        if name.startswith("namedtuple_") or "__create_fn__" in defined.__code__.co_qualname:
            return False
    else:
        name = defined.__name__ if isinstance(defined, ModuleType) else str(defined.__module__)
        module = defined if isinstance(defined, ModuleType) else sys.modules.get(name)
        file = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", [])), None)
        if module is None and name.partition(".")[0] in sys.modules:  # A part of a compiled library.
            return is_own(sys.modules[name.partition(".")[0]])
    return name == "__main__" or not is_installed(name, file)


def has_fields(value: Any) -> bool:
    """Whether an object is one whose attributes are the user's data."""
    if isinstance(value, type):
        return False
    kind = type(value)
    return issubclass(kind, SimpleNamespace | argparse.Namespace) or is_own(kind) or _is_record(kind)


def _is_record(kind: type) -> bool:
    return dataclasses.is_dataclass(kind) and not kind.__module__.startswith("mfbo_problems")


def attributes(value: Any) -> dict[str, Any]:
    """What an object itself holds, less what a `cached_property` has left there."""
    kind, found = type(value), {}
    with contextlib.suppress(AttributeError, TypeError):
        found = dict(object.__getattribute__(value, "__dict__"))
    for base in filter(is_own, kind.__mro__):
        for name, member in vars(base).items():
            if isinstance(member, MemberDescriptorType):
                with contextlib.suppress(AttributeError):
                    found[name] = member.__get__(value)
    return {
        name: found[name]
        for name in sorted(found)
        if not isinstance(inspect.getattr_static(kind, name, None), functools.cached_property)
    }


def fields(known: Known) -> list[Known]:
    held = attributes(known.value)
    if not is_own(type(known.value)):  # A later version of the library may keep other things to itself.
        held = {name: value for name, value in held.items() if not name.startswith("_")}
    return [Known(f"{known.label}.{name}", value, known.value, name) for name, value in held.items()]


def item(known: Known, key: Hashable) -> Known:
    """An item of a dict, which is None if the dict lacks it."""
    shown = repr(key) if isinstance(key, str | int) else "..."
    return Known(f"{known.label}[{shown}]", dict.get(known.value, key), known.value, key)


def attribute(known: Known, name: str) -> Known | None:
    """An attribute of one of the user's modules, classes, functions or objects, if it can be told."""
    value, label = known.value, f"{known.label}.{name}"
    if isinstance(value, ModuleType):
        if not is_own(value) or name not in vars(value):
            return None
        return Known(label, vars(value)[name], vars(value), name)
    if not (is_own(value) if isinstance(value, type | FunctionType) else has_fields(value)):
        return None
    if not isinstance(value, type) and name in (held := attributes(value)):
        return Known(label, held[name], value, name)
    kind = value if isinstance(value, type) else type(value)
    if issubclass(kind, tuple) and kind is not value and name in getattr(kind, "_fields", ()):
        return Known(label, getattr(value, name), value, name)
    base = next((base for base in kind.__mro__ if name in vars(base)), None)
    return member(known, name, vars(base)[name]) if base and is_own(base) else None


def member(owner: Known, name: str, value: Any) -> Known:
    """A member of a class as its `owner`, an instance or the class, has it. A getter stands as a method."""
    kind = owner.value if isinstance(owner.value, type) else type(owner.value)
    if isinstance(value, staticmethod):
        value = value.__func__
    elif isinstance(value, classmethod):
        value = MethodType(value.__func__, kind)
    elif isinstance(value, property) and value.fget:
        value = MethodType(value.fget, owner.value)
    elif isinstance(value, functools.cached_property):
        value = MethodType(value.func, owner.value)
    elif isinstance(value, FunctionType | _CACHED):
        value = MethodType(getattr(value, "__wrapped__") if type(value) is _CACHED else value, owner.value)  # noqa: B009
    return Known(f"{owner.label}.{name}", value, kind, name)


def closure(function: FunctionType) -> dict[str, Known]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # It is empty.
            found[name] = Known(name, cell.cell_contents, cell, name)
    return found


def holders(known: Known, namespace: dict[str, Any]) -> list[str]:
    """The global variables that are this value, or are a dict that has this container as an item."""
    if known.owner is namespace:
        return [str(known.key)]
    if not isinstance(known.value, MUTABLE):
        return []
    holding = [known.value, *([known.owner] if isinstance(known.owner, dict) else [])]
    return [name for name, value in list(namespace.items()) if any(value is each for each in holding)][:1]


def named(function: FunctionType, source: Source, names: Iterable[str]) -> dict[str, Known]:
    """The global variables of a function's module that have these names."""
    namespace = function.__globals__
    found = [Known(n, namespace[n], namespace, n) for n in names if n in namespace and not n.startswith("__")]
    return {known.label: known for known in found if not _is_of_the_process(known, source, [""])}


def _is_of_the_process(known: Known, source: Source, scopes: list[str]) -> bool:
    is_plain = isinstance(known.value, str | int | float | PurePath | date)
    return is_plain and any((scope, known.label) in source.of_the_process for scope in scopes)


def variables(function: FunctionType, source: Source) -> dict[str, Known]:
    """The global variables that a function names, those of its closure, and its defaults."""
    code = function.__code__
    names = [step.argval for step in instructions(code) if step.opname.endswith(("_GLOBAL", "LOAD_NAME"))]
    found = named(function, source, names)
    for name, known in closure(function).items():
        if not _is_of_the_process(known, source, code.co_qualname.split(".")):
            found[name] = known
    positional = reversed(code.co_varnames[: code.co_argcount])
    defaults = dict(zip(positional, reversed(function.__defaults__ or ()), strict=False))
    for name, value in (defaults | (function.__kwdefaults__ or {})).items():
        found[name] = Known(name, value, function, name)
    return found
