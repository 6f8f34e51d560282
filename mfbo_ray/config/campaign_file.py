"""Campaign files: a problem, its commands and its settings, in TOML."""

import difflib
import os
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from mfbo_ray.config.import_path import import_object
from mfbo_ray.config.problem_section import ProblemKeys, parse_each
from mfbo_ray.config.strategy_specs import lowercase_keywords
from mfbo_ray.config.toml import blaming_quotes, read_toml
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, located, unknown
from mfbo_ray.problem.expressions import CONSTANTS, evaluate
from mfbo_ray.problem.fidelities import RANGE, Fidelity, FidelityRange, family
from mfbo_ray.problem.formula import Formula
from mfbo_ray.problem.formula_types import check_value
from mfbo_ray.problem.limit import Limit
from mfbo_ray.problem.parsing import expanded, keyword, respelled, with_keys
from mfbo_ray.problem.variables import parse_variable
from mfbo_ray.simulators.command import Command, Commands
from mfbo_ray.storage.settings import SETTING_NAMES
from mfbo_ray.tracking import reader

_BYTES = {
    "": 1,
    "k": 10**3,
    "m": 10**6,
    "g": 10**9,
    "t": 10**12,
    "ki": 2**10,
    "mi": 2**20,
    "gi": 2**30,
    "ti": 2**40,
}


class _Solver(BaseModel):
    """The keys that describe a command, at the top of the file for all fidelities or in one for itself.

    Other keys are let through here, and checked by name.
    """

    model_config = ConfigDict(strict=True, extra="allow")

    command: list[str | int | float] | str | None = None
    steps: list[Any] | str | None = None
    env: dict[str, str | int | float] = {}
    files: list[str] = []
    templates: dict[str, str] = {}
    stdin: str | None = None
    outputs: dict[str, str | dict[str, Any]] = {}


class _Level(_Solver):
    name: str


class _File(_Solver, ProblemKeys):
    fidelities: list[_Level] = [_Level(name="target", cost=1)]  # type: ignore[call-arg]
    constraints: dict[str, dict[str, Any]] = {}
    evaluate: str | None = None
    noisy: bool = False
    detect_penalties: bool = True
    name: str | None = None
    directory: str | None = None
    data: str | None = None
    strategy: dict[str, Any] = {}


def read_campaign_file(path: Path) -> tuple[Problem, dict[str, Any]]:
    """The problem, and the arguments of `optimize` that the file sets."""
    table = read_toml(path)
    with located(str(path)), blaming_quotes(table):
        file = _parse(table)
        here = path.resolve().parent
        ranged = any("knobs" in (level.model_extra or {}) for level in file.fidelities)
        fidelities = _range(file.fidelities[0], here) if ranged else list(map(_fidelity, file.fidelities))
        problem = Problem(
            fidelities=fidelities,
            evaluate=_simulator(file, fidelities, here),
            constraints=parse_each("constraints", file.constraints, _limit),
            noisy=file.noisy,
            detect_penalties=file.detect_penalties,
            name=file.name or path.stem,
            budget=(file.model_extra or {}).get("budget"),
            **file.problem_arguments(here),
        )
        if isinstance(problem.evaluate, Commands):
            problem.evaluate.check(problem, local=False)
        return problem, _settings(file, here)


def _settings(file: _File, here: Path) -> dict[str, Any]:
    settings = dict(file.model_extra or {})
    settings |= {key: keyword(settings[key]) for key in ("wait", "keep", "child_runs") if key in settings}
    with located("strategy"):
        settings["strategy"] = lowercase_keywords(file.strategy)
    for key, name in (("directory", file.directory), ("data", file.data)):
        if name and os.path.lexists(here / name):
            settings[key] = here / name
        elif name:
            settings[key] = name if key == "data" and reader.is_address(name) else here / expanded(name)
    return settings


def _parse(table: dict[str, Any]) -> _File:
    table = _keys(table, [*_File.model_fields, *SETTING_NAMES])
    own = [*_Level.model_fields, *(f.name for f in fields(Fidelity))]
    levels = table.get("fidelities")
    if isinstance(levels, dict) and "knobs" in map(keyword, levels):
        with located("fidelities"):
            levels = _keys(levels, [*_Solver.model_fields, *(f.name for f in fields(FidelityRange))])
        table["fidelities"] = [{"name": RANGE, **levels}]
    for number, level in enumerate(levels if isinstance(levels, list) else []):
        with located(f"fidelities[{number}]"):
            table["fidelities"][number] = _keys(level, own) if isinstance(level, dict) else level
    try:
        return _File.model_validate(table)
    except ValidationError as errors:
        first = errors.errors()[0]
        steps = [s for s in first["loc"] if not re.fullmatch(r"str|int|float|.*\[.*\]", str(s))]
        where = "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in steps)[1:]
        if first["type"] == "missing":
            raise InputError(f"{where} is missing. Add it.") from None
        expected = (
            "a table" if first["type"] == "model_type" else first["msg"].removeprefix("Input should be ")
        )
        hint = " Start each with [[fidelities]], or give knobs." if where == "fidelities" else ""
        raise InputError(f"{where} must be {expected}, not {first['input']!r}.{hint}") from None


def _keys(table: dict[str, Any], known: list[str]) -> dict[str, Any]:
    """Check a table's keys as `with_keys` does, with a hint for a misplaced setting.

    TOML puts a setting that is typed at the foot of the file into the last table.
    """
    for key in respelled(table, [*known, *SETTING_NAMES]):
        if key in SETTING_NAMES and not difflib.get_close_matches(key, known):
            error = unknown("key", key, dict.fromkeys(known))
            raise InputError(f"{error} Settings such as {key} go at the top of the file, above every table.")
    return with_keys(table, list(dict.fromkeys(known)))


def _limit(table: dict[str, Any]) -> Limit:
    return Limit(**_keys(table, [f.name for f in fields(Limit)]))


def _fidelity(level: _Level) -> Fidelity:
    return Fidelity(level.name, **_arguments(level))


def _range(level: _Level, here: Path) -> FidelityRange:
    keys = _arguments(level)
    with located("fidelities"):
        for key, kind, example in [
            ("knobs", dict, "{ cells = { low = 8, high = 64 } }"),
            ("target", dict, "{ cells = 64 }"),
            ("cost", str, '"(cells / 64) ** 2"'),
        ]:
            if not isinstance(keys.get(key), kind):
                raise InputError(f"{key} must be given, as in {key} = {example}.")
        keys["knobs"] = parse_each("knobs", keys["knobs"], parse_variable)
        text = keys["cost"]
        with located("cost"):
            keys["cost"] = import_object(text, here) if ":" in text else _cost(Formula(text), keys["knobs"])
        return FidelityRange(**keys)


def _cost(formula: Formula, knobs: Collection[str]) -> Callable[[dict[str, Any]], float]:
    formula.check_syntax()
    formula.check_names(knobs)
    check_value(formula, {})

    def cost(setting: dict[str, Any]) -> float:
        return evaluate(formula.tree, CONSTANTS | setting)[0]

    return cost


def _arguments(level: _Level) -> dict[str, Any]:
    keys = dict(level.model_extra or {})
    if isinstance(memory := keys.get("memory"), str):
        size = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]i?|)b?\s*", memory.lower())
        if not size:
            raise InputError(
                f"fidelity {level.name!r}: memory must be bytes, or like '4 GB', not {memory!r}."
            )
        keys["memory"] = float(size[1]) * _BYTES[size[2]]
    return keys


def _simulator(file: _File, fidelities: Sequence[Fidelity], here: Path) -> Any:
    commands = {}
    for level in file.fidelities:
        with located(f"fidelity {level.name!r}"):
            own = file if level.command is None and level.steps is None else level
            runs = own.command is not None or own.steps is not None
            if file.evaluate and runs:
                raise InputError("it has a command, and the file names a function in evaluate. Keep one.")
            if runs:
                commands[level.name] = Command(
                    own.command or (),
                    steps=own.steps or (),
                    here=here,
                    env=file.env | level.env,
                    files=file.files + level.files,
                    templates=file.templates | level.templates,
                    stdin=level.stdin or file.stdin,
                    outputs=file.outputs | level.outputs,
                )
    if file.evaluate:
        with located("evaluate"):
            return import_object(file.evaluate, here)
    for level in file.fidelities:
        if commands and level.name not in commands:
            raise InputError(
                f"fidelity {level.name!r} has no command. Give it one, or one at the top for all."
            )
    timeouts = {family(fidelity.name): fidelity.timeout for fidelity in fidelities}
    return Commands(commands, [*file.objectives, *file.constraints], timeouts) if commands else None
