"""The source of a function that is loaded, and of the statements that gave its variables their values."""

import ast
import dis
import functools
import linecache
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import CodeType

from mfbo_ray.storage.solver.digests import hashed
from mfbo_ray.storage.solver.first_values import Script
from mfbo_ray.storage.solver.python_source import code_hash, names_in, parse

Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda

#: In an assignment, what gives each process or batch job a value of its own.
_OF_THE_PROCESS = re.compile(
    r"(time|time_ns|perf_counter|monotonic|now|today|strftime|getpid|gethostname|uuid[14]|cpu_count|"
    r"mkdtemp|mkstemp|gettempdir|TemporaryDirectory|NamedTemporaryFile)\(|TMPDIR|(SLURM|PBS|LSB)_(?!ARRAY|JOBINDEX)\w+"
)


def nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


@functools.lru_cache(maxsize=1024)
def instructions(code: CodeType) -> list[dis.Instruction]:
    return [instruction for each in nested(code) for instruction in dis.get_instructions(each)]


def _argument(value: object) -> object:
    if isinstance(value, CodeType):
        return value.co_varnames
    return sorted(map(ascii, value)) if isinstance(value, frozenset) else value


def _is_of_the_process(value: ast.expr) -> bool:
    for node in ast.walk(value):
        match node:
            case ast.Call(ast.Name(name) | ast.Attribute(attr=name)) if _OF_THE_PROCESS.fullmatch(f"{name}("):
                return True
            case ast.Constant(str(text)) if _OF_THE_PROCESS.fullmatch(text):
                return True
    return False


class Source:
    """The file or notebook cell from which functions came. It is empty if that is not known."""

    def __init__(self, filename: str) -> None:
        linecache.checkcache(filename)
        text = "".join(linecache.getlines(filename))
        if filename == "<string>" and sys.argv[:1] == ["-c"] and "-c" in sys.orig_argv:
            text = sys.orig_argv[sys.orig_argv.index("-c") + 1]
        self._tree = parse(text) or ast.Module([], [])
        self._filename = filename
        self.ways = functools.cache(self._ways)

    def _ways(self, code: CodeType) -> dict[str, str]:
        """The hashes of a function's code. Bytecode is all there is of one that was typed at a prompt."""
        steps = [(step.opname, _argument(step.argval)) for step in instructions(code) if step.opname != "NOP"]
        ways = {str(sys.implementation.cache_tag): hashed(ascii([code.co_varnames, steps]))}
        if definition := self.definition(code):
            ways["code"] = code_hash([definition.args, definition.body])
        return ways

    def definition(self, code: CodeType) -> Definition | None:
        """The syntax tree of a function's code, unless its file has been edited since it was loaded."""
        may_be_other = self._filename == "<string>" or Path(self._filename).is_file()
        if may_be_other and code not in self._compiled:
            return None
        spans = [
            ((line, column), (last_line, last_column))
            for line, last_line, column, last_column in code.co_positions()
            if last_column
        ]
        for node in reversed(self._definitions.get(code.co_firstlineno, [])):  # The innermost comes first.
            if not isinstance(node, ast.Lambda):
                if node.name == code.co_name:
                    return node
            elif code.co_name == "<lambda>":
                start, end = (node.lineno, node.col_offset), (node.end_lineno, node.end_col_offset)
                if all(start < first and last <= end for first, last in spans):
                    return node
        return None

    @functools.cached_property
    def script(self) -> Script:
        return Script(self._tree)

    @functools.cached_property
    def of_the_process(self) -> set[tuple[str, str]]:
        """The variables that come from the clock, a scratch folder or the batch job, with their scopes."""
        found: set[tuple[str, str]] = set()
        for scope, name, value in self._assignments:
            if _is_of_the_process(value) or any((scope, other) in found for other in names_in(value)):
                found.add((scope, name))
        return found

    @functools.cached_property
    def _compiled(self) -> set[CodeType]:
        try:
            with warnings.catch_warnings(action="ignore"):
                return set(nested(compile(self._tree, self._filename, "exec", dont_inherit=True)))
        except (SyntaxError, RecursionError):
            return set()

    @functools.cached_property
    def _definitions(self) -> dict[int, list[Definition]]:
        """The functions, by the line on which they or their decorators begin."""
        found: dict[int, list[Definition]] = {}
        for node in ast.walk(self._tree):
            if isinstance(node, Definition):
                first = next(iter(getattr(node, "decorator_list", [])), node)
                found.setdefault(first.lineno, []).append(node)
        return found

    @functools.cached_property
    def _assignments(self) -> list[tuple[str, str, ast.expr]]:
        return list(_assignments_in(self._tree, ""))


def _assignments_in(parent: ast.AST, scope: str) -> Iterator[tuple[str, str, ast.expr]]:
    """For each assignment: the function or class in which it lies, if any, the variable, and its value."""
    for node in ast.iter_child_nodes(parent):
        match node:
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, ast.expr() as value):
                yield scope, name, value
            case ast.Assign([ast.Tuple(names)], ast.Tuple(values)):
                pairs = zip(names, values, strict=False)
                yield from ((scope, n.id, value) for n, value in pairs if isinstance(n, ast.Name))
            case ast.FunctionDef(name) | ast.ClassDef(name):
                yield from _assignments_in(node, name)
            case ast.stmt() | ast.ExceptHandler():
                yield from _assignments_in(node, scope)
