"""Python code without its comments, docstrings and layout, and the user's modules that it imports."""

import ast
import functools
import importlib.util
import os
import sys
import sysconfig
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from mfbo_ray.storage.solver.digests import bytes_digest, hashed, once_for_each_version, spelled

_SPELLING = ("kind", "type_comment", "type_ignores", "ctx")  # Fields of the syntax tree that mean nothing.
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


@functools.cache
def is_installed(module: str, file: str | Path | None) -> bool:
    """Whether a module is a library's or ours, and so not the user's own."""
    package = module.partition(".")[0]
    if package in ("mfbo_ray", "mfbo_problems"):
        return True
    if file is None:
        return package in sys.stdlib_module_names
    path = Path(file)
    return path.is_relative_to(_STANDARD_LIBRARY) or bool({"site-packages", "dist-packages"} & {*path.parts})


def parse(source: str | bytes) -> ast.Module | None:
    try:
        with warnings.catch_warnings(action="ignore"):  # Such as of an escape in a string.
            return ast.parse(source)
    except (SyntaxError, ValueError, RecursionError):
        return None


@once_for_each_version
def tree_of(file: Path) -> ast.Module | None:
    """The syntax tree of a Python file. Any other file has none."""
    try:
        with file.open("rb") as stream:
            start = stream.readline(200)
            is_python = file.suffix == ".py" or (start.startswith(b"#!") and b"python" in start)
            return parse(start + stream.read()) if is_python else None
    except OSError:
        return None


def code_hash(code: Any) -> str:
    """The hash of syntax trees. Unlike `ast.dump`, it is the same in each version of Python."""
    words, waiting = [], [code]
    while waiting:
        item = waiting.pop()
        if isinstance(item, ast.Constant):
            words.append(ascii(item.value))
        elif isinstance(item, ast.AST):
            words.append(type(item).__name__)
            for name, value in ast.iter_fields(item):
                if name not in _SPELLING and value is not None and value != []:
                    waiting += [value, name]
        elif isinstance(item, list):
            parts = [part for part in item if not _says_nothing(part)]
            words.append(f"[{len(parts)}")
            waiting += parts
        else:
            words.append(ascii(item))
    return hashed(" ".join(words))


def _says_nothing(node: Any) -> bool:
    """Whether it is a docstring, or the empty format that some versions put in an f-string."""
    if isinstance(node, ast.FormattedValue) and isinstance(node.format_spec, ast.JoinedStr):
        pieces = node.format_spec.values
        pieces[:] = [piece for piece in pieces if getattr(piece, "value", None) != ""]
    return isinstance(node, ast.Pass) or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant))


def file_digest(file: Path, names: Collection[str] | None = None) -> str:
    """The digest of any file. Of a Python module, `names` may say which definitions are used."""
    ways = {"bytes": bytes_digest(file)}
    if tree := tree_of(file):
        ways["code"] = code_hash(tree)
        if names is not None:
            ways["used"] = code_hash(statements_for(tree, names))
    return spelled(ways)


def statements_for(tree: ast.Module, names: Collection[str]) -> list[ast.stmt]:
    """The module's statements, less those that only define something that `names` do not need."""
    statements: list[ast.stmt] = []
    for statement in tree.body:
        if isinstance(statement, ast.Import):
            statements += [ast.Import([alias]) for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom):
            statements += [ast.ImportFrom(statement.module, [a], statement.level) for a in statement.names]
        elif not (isinstance(statement, ast.If) and "__name__ == '__main__'" in ast.unparse(statement.test)):
            statements.append(statement)
    needed, kept = set(names), set[ast.stmt]()
    while new := [each for each in statements if each not in kept and _is_needed(each, needed)]:
        kept.update(new)
        needed.update(*map(names_in, new))
    return [statement for statement in statements if statement in kept]


def _is_needed(statement: ast.stmt, needed: set[str]) -> bool:
    match statement:
        case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.ClassDef():
            # A decorator may enter it in a table that is needed.
            return statement.name in needed or any(names_in(d) & needed for d in statement.decorator_list)
        case ast.Import(names=[alias]) | ast.ImportFrom(names=[alias]):
            return alias.name == "*" or (alias.asname or alias.name).partition(".")[0] in needed
        case ast.Assign(targets=[ast.Name(name)]) | ast.AnnAssign(target=ast.Name(name)):
            return name in needed
    return True


def names_in(node: ast.AST) -> set[str]:
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}


def imported(code: Iterable[ast.AST], package: str = "") -> Iterator[str]:
    """The names of the modules that the code may import, with their packages. It lies in `package`."""
    for node in (node for part in code for node in ast.walk(part)):
        match node:
            case ast.Import():
                names = [alias.name for alias in node.names]
            case ast.ImportFrom():
                above = package.split(".")[: package.count(".") + 2 - node.level] if node.level else []
                base = ".".join(filter(None, [*above, node.module]))
                names = [f"{base}.{alias.name}".lstrip(".") for alias in node.names]
            case ast.Call(args=[ast.Constant(str(name)), *_]) if "import" in ast.unparse(node.func):
                names = [name]
            case _:
                names = []
        for name in names:
            yield from with_packages(name)


def with_packages(module: str) -> list[str]:
    parts = module.split(".")
    return [".".join(parts[:count]) for count in range(1, len(parts) + 1)]


def modules_reached(
    wanted: dict[str, frozenset[str] | None], roots: Sequence[Path], definitions: Collection[Path]
) -> dict[str, tuple[Path, frozenset[str] | None]]:
    """The user's modules among those `wanted`, and all that they import, by their paths from `roots`.

    Each comes with the names that are used of it, or None for all. Of the `definitions`, which also state the
    campaign, nothing but those names counts.
    """
    found: dict[str, tuple[Path, frozenset[str] | None]] = {}
    waiting, seen = list(wanted.items()), set()
    while waiting:
        module, names = entry = waiting.pop()
        file = None if entry in seen else _find(module, roots)
        seen.add(entry)
        if file is None or (names is None and file.resolve() in definitions):
            continue
        is_package = file.name == "__init__.py"
        package = module if is_package else module.rpartition(".")[0]
        name = str(Path(*package.split("."), file.name))
        if name not in found or names is None:
            found[name] = file, names
        if tree := tree_of(file):
            code = [tree] if names is None else statements_for(tree, names)
            narrowed = wanted if file.resolve() in definitions else {}  # As when it runs as a script.
            waiting += [(other, None) for other in imported(code, package) if other not in narrowed]
    return found


def _find(module: str, roots: Sequence[Path]) -> Path | None:
    """The file of one of the user's modules. Nothing is imported."""
    parts = module.split(".")
    if not all(map(str.isidentifier, parts)) or module == "__main__":
        return None
    try:
        spec = importlib.util.find_spec(parts[0])  # This knows a package that is installed for editing.
    except (ImportError, ValueError):
        spec = None
    if spec and spec.has_location and spec.origin:
        roots = [*roots, Path(spec.origin).parents[bool(spec.submodule_search_locations)]]
    for root in roots:
        base = root.joinpath(*parts)
        compiled = sorted(base.parent.glob(f"{base.name}.*so"))
        for file in (base / "__init__.py", *compiled, base.with_suffix(".py")):
            if os.path.isfile(file):  # noqa: PTH113 (A folder that cannot be entered is no error.)
                return None if is_installed(module, file) else file
    return None


def added_to_path(tree: ast.Module, script: Path) -> list[Path]:
    """The folders that a script may put on `sys.path`: those above it, and those that it names from them."""
    changes = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Expr | ast.Assign | ast.AugAssign) and "sys" in names_in(node)
        if ast.unparse(node).startswith("sys.path")
    ]
    folders = []
    for change in changes:
        texts = [n for n in ast.walk(change) if isinstance(n, ast.Constant) and isinstance(n.value, str)]
        words = [str(text.value) for text in sorted(texts, key=lambda n: (n.lineno, n.col_offset))]
        path = "/".join(words)
        folders += [above / path.lstrip("/") for above in script.parents[:3]]
        folders += [Path(path)] if path.startswith("/") else []
    return folders
