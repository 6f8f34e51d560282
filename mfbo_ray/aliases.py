"""Decorators that keep a released name working beside its present one."""

from collections.abc import Callable
from functools import wraps
from operator import attrgetter
from typing import Any, TypeVar

T = TypeVar("T")


def former_arguments(**renamed: str) -> Callable[[T], T]:
    """Let a function take keyword arguments under their former names, given as former="present"."""

    def decorate(function: Any) -> Any:
        @wraps(function)
        def translated(*args: Any, **given: Any) -> Any:
            for former in renamed.keys() & given.keys():
                given[renamed[former]] = given.pop(former)
            return function(*args, **given)

        return translated

    return decorate


def former_fields(**renamed: str) -> Callable[[T], T]:
    """Let a frozen dataclass be built, replaced and read by its fields' former names."""

    def decorate(cls: Any) -> Any:
        cls.__init__ = former_arguments(**renamed)(cls.__init__)
        for former, present in renamed.items():
            setattr(cls, former, property(attrgetter(present)))
        return cls

    return decorate


def former_names(**renamed: str) -> Callable[[T], T]:
    """Give attributes and methods of a class their former names too, given as former="present".

    A subclass, or a mixin of it, may override either name. Both then give the override.
    """

    def link(cls: type) -> None:
        for former, present in renamed.items():
            own = next(vars(base) for base in cls.__mro__ if {former, present} & vars(base).keys())
            if not isinstance(value := own[present if present in own else former], _Renamed):
                setattr(cls, former, value)
                setattr(cls, present, _Renamed(former, value))

    def decorate(base: Any) -> Any:
        def on_subclass(cls: type, **options: Any) -> None:
            super(base, cls).__init_subclass__(**options)
            link(cls)

        base.__init_subclass__ = classmethod(on_subclass)
        link(base)
        return base

    return decorate


class _Renamed:
    """A class attribute that gives way to one that an instance holds under the former name."""

    def __init__(self, former: str, value: Any) -> None:
        self.former, self.value = former, value

    def __get__(self, instance: object, owner: type) -> Any:
        if self.former in getattr(instance, "__dict__", ()):
            return getattr(instance, self.former)
        return self.value.__get__(instance, owner) if hasattr(self.value, "__get__") else self.value
