"""Reading one function's code for the values that it uses, what it calls, and what it writes."""

import ast
from collections.abc import Mapping, Sequence
from types import CodeType, FunctionType, ModuleType
from typing import Protocol

from mfbo_ray.storage.solver.definitions import Definition, instructions
from mfbo_ray.storage.solver.first_values import MUTATORS
from mfbo_ray.storage.solver.objects import MUTABLE, Known, attribute, fields, has_fields, item

_MUTATE_THEIR_ARGUMENT = ("heappush", "heappop", "insort", "shuffle", "copyto")


class Findings(Protocol):
    """What a reader reports to."""

    #: The slots that code writes to, and the ids of the containers that it alters.
    state: set[object]
    #: The attributes that code names, which tell the methods that it may call from the others.
    named: set[str]

    def is_state(self, known: Known) -> bool: ...

    def use(self, known: Known) -> None:
        """Take in the whole of a value."""

    def call(self, known: Known, args: Sequence[Known | None], keywords: Mapping[str, Known | None]) -> bool:
        """Take in a call, with those arguments that are known. It is False unless the code is the user's."""

    def note_import(self, module: str, name: str) -> None: ...


class CodeReader:
    """A reader of one function, whose `scope` has the variables that are known before it runs.

    Of `config["load"]` or `args.load` it reports that value alone. Unless the function `runs` in a trial, as
    a constructor or a setter does not, what it writes is no state.
    """

    def __init__(self, findings: Findings, code: CodeType, scope: dict[str, Known], runs: bool) -> None:
        self._findings = findings
        self._code = code
        self._scope = scope
        self._runs = runs
        self._locals = {*code.co_varnames, *code.co_cellvars}
        #: The local names that have been given to a known value.
        self._aliases: set[str] = set()

    def read(self, definition: Definition | None) -> None:
        for step in instructions(self._code):
            is_nonlocal = step.opname == "STORE_DEREF" and step.argval in self._code.co_freevars
            if (step.opname == "STORE_GLOBAL" or is_nonlocal) and step.argval in self._scope:
                self._write(self._scope[step.argval])
        if "__class__" in self._scope and self._code.co_argcount:
            # It calls super(), whose methods may use all of the object.
            self._findings.use(self._scope.get(self._code.co_varnames[0], self._scope["__class__"]))
        if definition is None:
            self._read_bytecode()
        else:
            for statement in definition.body if isinstance(definition.body, list) else [definition.body]:
                self._read_statement(statement, always=True)

    def _read_bytecode(self) -> None:
        """Without the source, every variable is used whole, and is state if a write could be to it."""
        steps = instructions(self._code)
        names = {step.argval for step in steps if isinstance(step.argval, str)}
        alters = bool(names & MUTATORS) or any(step.opname == "STORE_SUBSCR" for step in steps)
        assigned = {step.argval for step in steps if step.opname == "STORE_ATTR"}
        self._findings.named |= names
        for known in self._scope.values():
            for part in [known, *(fields(known) if has_fields(known.value) else [])]:
                if part.key in assigned or (alters and isinstance(part.value, MUTABLE)):
                    self._write(part)
            self._findings.use(known)

    def _read_statement(self, statement: ast.AST, always: bool) -> None:
        """Read a statement, which may not `always` run, and follow the names that it gives to values."""
        match statement:
            case ast.Assign([ast.Tuple(names)], ast.Tuple(values)) if len(names) == len(values):
                for name, value in zip(names, values, strict=True):
                    self._read_statement(ast.Assign([name], value), always=False)
            case ast.Assign([ast.Name(name)], value) if name in self._locals:
                self._assign(name, value, always)
            case ast.For() | ast.While() | ast.If() | ast.With() | ast.Try() | ast.ExceptHandler():
                for part in ast.iter_child_nodes(statement):
                    self._read_statement(part, always=False)
            case _:
                self.read_part(statement)

    def _assign(self, name: str, value: ast.expr, always: bool) -> None:
        known = self._resolve(value)
        if not (known and always):
            self.read_part(value)
        # An argument that may be replaced, as in `if cache is None`, still stands for what was passed.
        earlier = self._scope.pop(name, None) if known or always or name in self._aliases else None
        if earlier and not always:
            self._findings.use(earlier)
        if known:
            self._scope[name] = known
            self._aliases.add(name)

    def read_part(self, top: ast.AST) -> None:
        waiting = [top]
        while waiting:
            node = waiting.pop()
            if isinstance(getattr(node, "ctx", None), ast.Store | ast.Del):
                waiting += self._read_target(node)
            elif known := self._resolve(node):
                self._findings.use(known)
            elif isinstance(node, ast.Call):
                waiting += self._read_call(node)
            elif isinstance(node, ast.AugAssign) and isinstance(node.target, ast.Name):
                self._alter(self._resolve(node.target))
                waiting += [ast.Name(node.target.id, ast.Load()), node.value]
            else:
                waiting += ast.iter_child_nodes(node)

    def _resolve(self, node: ast.AST) -> Known | None:
        """The value of a variable, or of a chain of its attributes and constant keys."""
        match node:
            case ast.Name(name):
                return self._scope.get(name)
            case ast.Attribute(base, name):
                self._findings.named.add(name)
                owner = self._resolve(base)
                if owner and isinstance(owner.value, ModuleType) and attribute(owner, name):
                    self._findings.note_import(owner.value.__name__, name)
                return attribute(owner, name) if owner and not self._findings.is_state(owner) else None
            case ast.Subscript(base, ast.Constant(key)):
                return self._item(self._resolve(base), key)
        return None

    def _item(self, owner: Known | None, key: object) -> Known | None:
        if owner and type(owner.value) is dict and not self._findings.is_state(owner):
            return item(owner, key)
        return None

    def _nearest(self, node: ast.AST) -> Known | None:
        """The last value that is known in a chain of attributes and keys."""
        while not (known := self._resolve(node)) and isinstance(node, ast.Attribute | ast.Subscript):
            node = node.value
        return known

    def _read_target(self, node: ast.AST) -> list[ast.AST]:
        """Note what an assignment writes, and return what is left to read of its target."""
        if isinstance(node, ast.Attribute) and (owner := self._resolve(node.value)):
            holder = vars(owner.value) if isinstance(owner.value, ModuleType) else owner.value
            self._write(Known("", None, holder, node.attr))
            is_plain = has_fields(holder) or isinstance(owner.value, type | ModuleType | FunctionType)
            return [] if is_plain else [node.value]
        if isinstance(node, ast.Attribute) and self._nearest(node.value):  # As in models[fidelity].calls += 1
            self._findings.state |= {node.attr} if self._runs else set()
        elif isinstance(node, ast.Subscript) and (known := self._resolve(node)):
            self._write(known)
            return []
        elif isinstance(node, ast.Subscript):
            self._alter(self._nearest(node.value))
        return list(ast.iter_child_nodes(node))

    def _read_call(self, node: ast.Call) -> list[ast.AST]:
        """Note what a call alters, and return what is left to read of it."""
        name = getattr(node.func, "attr", getattr(node.func, "id", None))
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        altered = [keyword.value for keyword in node.keywords if keyword.arg == "out"]
        if name in _MUTATE_THEIR_ARGUMENT:
            altered += node.args[:1]
        if name in MUTATORS and isinstance(node.func, ast.Attribute):
            altered.append(node.func.value)
        for target in altered:
            self._alter(self._nearest(target))
        match node:
            case ast.Call(ast.Attribute(base, "get"), [ast.Constant(key), *_]):
                if known := self._item(self._resolve(base), key):
                    self._findings.use(known)
                    return list(arguments)
        function = self._resolve(node.func)
        is_unpacked = any(isinstance(a, ast.Starred) for a in node.args) or not all(
            k.arg for k in node.keywords
        )
        if function and not is_unpacked:
            keywords = {str(keyword.arg): self._resolve(keyword.value) for keyword in node.keywords}
            if self._findings.call(function, list(map(self._resolve, node.args)), keywords):
                return [argument for argument in arguments if not self._resolve(argument)]
        return [node.func, *arguments]

    def _write(self, known: Known) -> None:
        if self._runs:
            self._findings.state.add(known.slot)

    def _alter(self, known: Known | None) -> None:
        if known and self._runs and isinstance(known.value, MUTABLE):
            self._findings.state.add(id(known.value))
            if has_fields(known.owner):
                self._write(known)
