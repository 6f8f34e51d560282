"""All that a Python function uses: its code, and the values, helpers and classes that this code reaches.

The code is read, and never run. What it writes to, such as a counter or a cache, is its state, and is no part
of it. A write may come after a use, so all is read again until no further state is found. What builds the
first value of that state is read last.
"""

import dataclasses
import functools
import inspect
from collections import Counter, deque
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from types import FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

from mfbo_ray.storage.solver import objects
from mfbo_ray.storage.solver.code_reader import CodeReader
from mfbo_ray.storage.solver.definitions import Source, instructions
from mfbo_ray.storage.solver.digests import hashed, is_credential, spelled
from mfbo_ray.storage.solver.first_values import is_budget
from mfbo_ray.storage.solver.objects import Known, has_fields, is_own
from mfbo_ray.storage.solver.python_source import code_hash, imported, names_in, with_packages
from mfbo_ray.storage.solver.values import Spelling

_DEEPEST = 40  # Objects within objects.
_CONSTRUCTORS = ("__init__", "__post_init__", "__new__", "__setstate__")
_CALLING_NOTHING = ("builtins", "abc", "typing")  # The modules of bases that call no method of a class.


class FunctionParts:
    """The `digests` of a function's parts by name, and the user's `modules` that workers import for it.

    Each module comes with the names that are used of it, or None for all.
    """

    def __init__(self, function: Any) -> None:
        self.state: set[object] = set()
        self.named = {"__call__", "__getitem__", "__enter__", "__exit__", "__next__"}
        self._source = functools.cache(Source)
        self._home: Path | None = None
        found = None
        while found != (len(self.state), len(self.named), self._home):
            found = len(self.state), len(self.named), self._home
            self._read_all(function)
        self._read_first_values()

    def _read_all(self, evaluate: Any) -> None:
        self.digests: dict[str, str] = {}
        self.modules: dict[str, frozenset[str] | None] = {}
        self._labels = Counter[str]()
        #: What has been taken in. The values are kept, so that their ids are not used again.
        self._seen: dict[Hashable, Any] = {}
        self._calls: deque[tuple[FunctionType, dict[str, Known], bool]] = deque()
        self._runs = True
        #: The values that cannot be taken as they are, and for each file a function that has its variables.
        self._unread: deque[Known] = deque()
        self._files: dict[str, FunctionType] = {}
        #: While first values are read, the expressions that are given as a budget.
        self._budgets: set[str] | None = None
        if not self.call(root := Known("evaluate", evaluate), [], {}):
            self.use(root)
        self._read_calls()

    def _read_calls(self) -> None:
        while self._calls:
            function, arguments, self._runs = self._calls.popleft()
            self._read(function, arguments)

    def _read_first_values(self) -> None:
        """Take in the statements that build each unread value, and the constants and helpers in them."""
        while self._unread:
            unread = self._unread.popleft()
            for file, function in list(self._files.items()):
                source, namespace = self._source(file), function.__globals__
                for name in objects.holders(unread, namespace):
                    code, early, rebound = source.script.building(name)
                    if not code or not self._is_new(known := Known(name, None, namespace, name), "built"):
                        continue
                    self._record(known, f"the first value of {name}", {"built": code_hash(code)})
                    self._budgets, self._runs = source.script.budgets, False
                    names = {each for part in early for each in names_in(part)} - rebound
                    reader = CodeReader(
                        self, function.__code__, objects.named(function, source, names), False
                    )
                    for part in early:
                        reader.read_part(part)
                    self._read_calls()

    def _is_left_out(self, known: Known) -> bool:
        if self._budgets is not None and (is_budget(known.key) or known.label in self._budgets):
            return True
        return is_credential(str(known.key))

    def is_state(self, known: Known) -> bool:
        is_field = has_fields(known.owner) and known.key in self.state
        return is_field or known.slot in self.state or id(known.value) in self.state

    def use(self, known: Known) -> None:
        if self._is_left_out(known) or not self._is_new(known, "value", self._runs):
            return
        spelling = Spelling(self._home or Path.cwd())
        text = self._text(known, spelling, ())
        if text.startswith("<"):
            self._unread.append(known)
        if not self.is_state(known):
            self._record(known, known.label, spelling.ways(text))

    def call(self, known: Known, args: Sequence[Known | None], keywords: Mapping[str, Known | None]) -> bool:
        label, function, form = known.label, known.value, []
        while not isinstance(function, FunctionType) and not self.is_state(known):
            if isinstance(function, functools.partial):
                form += [len(function.args), *sorted(function.keywords)]
                args = [*(Known("", value, function, n) for n, value in enumerate(function.args)), *args]
                keywords = {n: Known(n, v, function, n) for n, v in function.keywords.items()} | dict(
                    keywords
                )
                function = function.func
            elif isinstance(function, MethodType):
                args = [Known(label.rpartition(".")[0] or label, function.__self__), *args]
                function = function.__func__
            elif isinstance(method := inspect.getattr_static(type(function), "__call__", None), FunctionType):
                args, function = [Known(label, function), *args], method
            else:
                return False
        if self.is_state(known) or not is_own(function):
            return False
        code = function.__code__
        if not has_fields(known.value):
            self._record(known, label, {"value": hashed(f"function{form}")})
        self._record(known, f"the code of {label}", self._source(code.co_filename).ways(code))
        bound = self._bind(function, args, keywords)
        identities = [(name, argument.identity) for name, argument in bound.items()]
        if self._is_new(Known("", function), "call", self._runs, *identities):
            self._calls.append((function, bound, self._runs))
        return True

    def note_import(self, module: str, name: str) -> None:
        names = self.modules.get(module, frozenset())
        if names is not None and module != "__main__":
            self.modules[module] = names | {name}

    def _is_new(self, known: Known, *purpose: Hashable) -> bool:
        key = known.identity, *purpose
        is_new = key not in self._seen
        self._seen.setdefault(key, known)
        return is_new

    def _record(self, known: Known, label: str, ways: dict[str, str]) -> None:
        if self._is_new(known, "record", label):
            self._labels[label] += 1  # Two modules or closures may use one name.
            count = self._labels[label]
            self.digests[f"{label} ({count})" if count > 1 else label] = spelled(ways)

    def _bind(
        self, function: FunctionType, args: Sequence[Known | None], keywords: Mapping[str, Known | None]
    ) -> dict[str, Known]:
        """The known arguments by their parameters. Those that go to *args or **kwargs are used whole."""
        code, bound = function.__code__, {}
        parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        names = [*code.co_varnames[: code.co_argcount], *(f"argument {n + 1}" for n in range(len(args)))]
        for name, argument in [*zip(names, args, strict=False), *keywords.items()]:
            if argument is not None:
                argument = argument._replace(label=argument.label or name)
                if name in parameters:
                    bound[name] = argument
                else:
                    self.use(argument)
        return bound

    def _read(self, function: FunctionType, arguments: dict[str, Known]) -> None:
        code, namespace = function.__code__, function.__globals__
        if self._home is None:
            self._home = (
                Path(namespace["__file__"]).resolve().parent if "__file__" in namespace else Path.cwd()
            )
        if "<" not in code.co_qualname:  # Workers import such a function. Any other is sent to them.
            self.note_import(namespace.get("__name__", "__main__"), code.co_qualname.partition(".")[0])
        source = self._source(code.co_filename)
        self._files.setdefault(code.co_filename, function)
        if definition := source.definition(code):
            self.modules |= dict.fromkeys(imported([definition], namespace.get("__package__") or ""))
        else:
            for step in instructions(code):
                self.modules |= dict.fromkeys(
                    with_packages(step.argval) if step.opname == "IMPORT_NAME" else []
                )
        CodeReader(self, code, objects.variables(function, source) | arguments, self._runs).read(definition)

    def _text(self, known: Known, spelling: Spelling, within: tuple[int, ...]) -> str:
        """A value as text. That of state, or of a library's object, is in angle brackets."""
        value = known.value
        if self.is_state(known) or id(value) in within or len(within) > _DEEPEST:
            return "<state>"
        if (text := spelling.plain(value)) is not None:
            return text
        # An object that is passed on whole may be used for more than a call.
        if callable(value) and not has_fields(value) and self.call(known, [], {}):
            return "function"
        if isinstance(value, ModuleType) and is_own(value):
            self.modules[value.__name__] = None
            return "module"
        if isinstance(value, type) and is_own(value):
            self._use_class(known, value)
            return f"class {value.__name__}"
        if is_own(type(value)):
            self._use_class(known, type(value))
        if id(value) not in spelling.texts:  # Many objects may share one.
            parts = self._parts(known, spelling, (*within, id(value)))
            text = self._library_text(known) if parts is None else hashed(str(parts))
            spelling.texts[id(value)] = value, text
        return spelling.texts[id(value)][1]

    def _parts(self, known: Known, spelling: Spelling, within: tuple[int, ...]) -> list[Any] | None:
        """The texts of what a container or an object holds. It is None for a library's object."""
        label, value = known.label, known.value

        def text(part: Any, name: str = label) -> str:
            return spelling.plain(part) or self._text(Known(name, part), spelling, within)

        def texts(parts: list[Known]) -> list[tuple[str, str]]:
            # One that the code writes may not even be there yet.
            kept = [part for part in parts if not (self.is_state(part) or self._is_left_out(part))]
            self._unread += filter(self.is_state, parts)
            return sorted((text(part.key), self._text(part, spelling, within)) for part in kept)

        if isinstance(value, dict):
            return texts([objects.item(known, key) for key in sorted(value, key=text)])
        if isinstance(value, MappingProxyType):
            return [text(dict(value))]
        if isinstance(value, set | frozenset):
            return sorted(map(text, value))
        if isinstance(value, list | tuple | deque):
            return [text(part, f"{label}[{number}]") for number, part in enumerate(value)]
        if isinstance(value, functools.partial):
            return [text(value.func), text(value.args), text(value.keywords)]
        if isinstance(value, MethodType):
            return [text(value.__func__), text(value.__self__)]
        return [type(value).__name__, texts(objects.fields(known))] if has_fields(value) else None

    def _library_text(self, known: Known) -> str:
        """The name of a library's function or object. The user's functions and arrays in it are taken in."""
        value = known.value
        parts = [] if isinstance(value, type | ModuleType) else objects.attributes(value).items()
        held = [Known(f"{known.label}.{name.strip('_')}", part, value, name) for name, part in parts]
        for part in [*held, *(objects.closure(value).values() if isinstance(value, FunctionType) else [])]:
            is_table = part.owner is value and isinstance(part.value, np.ndarray) and str(part.key)[0] != "_"
            if is_table or (isinstance(part.value, FunctionType) and is_own(part.value)):
                self.use(part)
        has_name = isinstance(value, type | ModuleType | np.ufunc) or inspect.isroutine(value)
        if str(getattr(value if has_name else type(value), "__module__", "")).startswith("mfbo_problems"):
            return "built in"  # A later release may call it otherwise.
        return str(getattr(value, "__name__", "")) if has_name else f"<{type(value).__name__}>"

    def _use_class(self, owner: Known, kind: type) -> None:
        """Take in the methods and constants of a class and its bases, for an object or for the class."""
        if not self._is_new(Known("", kind), "class", owner.value is kind):
            return
        # A library's base class may call any method.
        has_caller = any(
            not is_own(base) and base.__module__ not in _CALLING_NOTHING for base in kind.__mro__
        )
        names, runs = [], self._runs
        for base in filter(is_own, kind.__mro__):
            if "<" not in base.__qualname__:
                self.note_import(base.__module__, base.__qualname__.partition(".")[0])
            for name, member in vars(base).items():
                if not _is_bookkeeping(name, member):
                    self._runs = name in self.named or (has_caller and name not in _CONSTRUCTORS)
                    known = objects.member(owner, name, member)
                    self.use(known)
                    names += [] if self.is_state(known) else [name]
        self._runs = runs
        defaults = dict(getattr(kind, "_field_defaults", {}))
        for field in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
            given = field.default if field.default_factory is dataclasses.MISSING else field.default_factory
            defaults[field.name] = None if given is dataclasses.MISSING else given
        self.use(Known(f"the class {kind.__name__}", [sorted(names), list(defaults), defaults]))


def _is_bookkeeping(name: str, member: Any) -> bool:
    """Whether Python has put this member in a class, as each version does in its own way."""
    if isinstance(member, FunctionType):
        return not is_own(member) or name.startswith("__annotate")
    return name.startswith("_") and (name.endswith("_") or name.startswith(("_abc_", "_is_", "_field")))
