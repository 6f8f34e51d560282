"""Edits of a campaign's problem that leave its results true, and the trials under the edited problem."""

import difflib
import json
import re
import sys
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import listed
from mfbo_ray.problem.fidelities import family, label
from mfbo_ray.problem.formatting import bounds, number
from mfbo_ray.problem.formula import Formula
from mfbo_ray.problem.limit import Limit
from mfbo_ray.problem.trial import ADDED, Trial
from mfbo_ray.problem.variables import Categorical, Variable, has_place, parse_variable
from mfbo_ray.simulators.base import Simulator
from mfbo_ray.storage.problem_schema import ProblemSchema, differences, problem_schema


class Edits:
    """The comparison of a problem with the one that a campaign's `trials` were run on.

    `allowed` says in words what has changed, and `refused` which changes would make old results wrong.
    The levels in `used` count as having results, beside those of the trials that ran and are done.
    """

    def __init__(
        self, old: ProblemSchema, problem: Problem, trials: Collection[Trial], used: Iterable[str] = ()
    ) -> None:
        self._old, self._new, self._problem = old, json.loads(json.dumps(problem_schema(problem))), problem
        self._trials = trials
        self.allowed: list[str] = []
        self.refused: list[str] = []
        if self._new == old:
            return
        self._variables()
        self._limits()
        self._fidelities()
        ran = {family(t.fidelity) for t in trials if t.status == "done" and t.origin != ADDED}.union(used)
        judged = ["variables", "constraints"]
        rest = self._new | {key: old[key] for key in judged} | {"commands": self._commands()}
        self.refused += differences(old, rest, ran, levels=bool(old.get("knobs") or self._new["knobs"]))
        self.allowed += [
            f"The formula {n} is new." for n in problem.derived if n not in old.get("derived", {})
        ]
        for key, name in (("known", "known constraints"), ("candidates", "candidates")):
            if old.get(key) != self._new.get(key) and not self.refused:
                count = sum(not problem.allows(migrated(problem, trial).x) for trial in trials)
                remark = f" {count} of the earlier trials can no longer be the answer." * bool(count)
                self.allowed.append(f"The {name} have changed.{remark}")

    def _variables(self) -> None:
        old, new = self._old["variables"], self._problem.variables
        self.refused += [
            f"variable {name!r} is gone (to hold it still, give it narrow bounds)"
            for name in old
            if name not in new
        ]
        for name, variable in new.items():
            if name not in old:
                self._new_variable(name, variable)
            elif self._new["variables"][name] != old[name]:
                self._changed_variable(name, parse_variable(old[name]), variable)

    def _new_variable(self, name: str, variable: Variable) -> None:
        if variable.default is not ...:
            self.allowed.append(f"The variable {name} is new. Earlier trials take {variable.default!r}.")
        elif self._trials:
            self.refused.append(
                f"variable {name!r} is new (give it a default: the value that the earlier trials ran with)"
            )

    def _changed_variable(self, name: str, old: Variable, new: Variable) -> None:
        axis = self._problem.space.variables[name]  # A tolerance widens it.
        values = [trial.x[name] for trial in self._trials]
        outside = [value for value in values if not (has_place(axis, value) and axis.holds(value))]
        before, after = (variable.when and Formula(variable.when).spelled for variable in (old, new))
        if self._trials and (before != after or (new.when and old.default != new.default)):
            self.refused.append(f"the when or the default of variable {name!r} has changed")
        elif lost := [value for value in dict.fromkeys(outside) if not has_place(axis, value)]:
            self.refused.append(
                f"variable {name!r} no longer has a place for {listed(list(map(repr, lost)), 3)}, which "
                f"trials have run with (to stop running such values, rule them out in known)"
            )
        elif _spelled(old) != _spelled(new):
            count = f"{len(outside)} earlier trial{'s lie' if outside[1:] else ' lies'}"
            remark = f" {count} outside: the model still learns from that, but it cannot be the answer."
            change = f"The variable {name} was {_spelled(old)}, and is now {_spelled(new)}."
            self.allowed.append(change + remark * bool(outside))

    def _limits(self) -> None:
        old, new = {n: Limit(**t) for n, t in self._old["constraints"].items()}, self._problem.constraints
        self.allowed += [f"The limit on {name} is gone." for name in old if name not in new]
        for name, limit in new.items():
            if name not in old:
                self.allowed.append(f"The limit on {name} is new: {bounds(limit)}.{self._lacking(name)}")
            elif old[name] != limit:
                self.allowed.append(
                    f"The limit on {name} was {bounds(old[name])}, and is now {bounds(limit)}."
                )

    def _lacking(self, name: str) -> str:
        """A remark on the target trials that cannot show whether they keep a new limit."""
        problem = self._problem
        done = (t for t in self._trials if t.status == "done" and t.fidelity == problem.target.name)
        count = 0 if self.refused else sum(name not in migrated(problem, t).outputs for t in done)
        remark = f" {count} of the target's trials did not give {name}, and must run again to be the answer."
        return remark * bool(count)

    def _fidelities(self) -> None:
        old, new = ({label(f["name"]): f for f in side["fidelities"]} for side in (self._old, self._new))
        if self._old.get("knobs") or self._new["knobs"]:
            return
        used = {label(trial.fidelity) for trial in self._trials}
        if (before := list(old)[-1]) != (after := list(new)[-1]):
            self.refused.append(f"the target was {before!r} and is now {after!r}")
        elif (old[before]["cost"] is None) != (new[after]["cost"] is None):
            self.refused.append("costs cannot change between declared and learned ones")
        for name in {**old, **new}:
            if name not in new and name in used:
                self.refused.append(f"fidelity {name!r} is gone, but has trials")
            elif name not in new or name not in old:
                self.allowed.append(f"The fidelity {name} is {'new' if name in new else 'gone'}.")
            elif old[name]["cost"] != new[name]["cost"]:
                self.allowed.append(
                    f"The cost of {name} was {number(old[name]['cost'])}, and is now "
                    f"{number(new[name]['cost'])}. Earlier trials keep what they were charged."
                )

    def _commands(self) -> dict[str, Any]:
        """The new commands, with the old one in place of each that only moved, or passes new variables on."""
        added = [name for name in self._problem.variables if name not in self._old["variables"]]
        commands = dict(self._new["commands"])
        for level, old in self._old["commands"].items():
            new = commands.get(level)
            if isinstance(old, list) and isinstance(new, list) and old != new:
                before, after = words_of(old), words_of(new)
                if self._has_moved(before, after) or passes_on(before, after, added):
                    commands[level] = old
        return commands

    def _has_moved(self, before: list[str], after: list[str]) -> bool:
        """Whether two commands differ only in where the user's folder or this Python lies."""
        simulator = self._problem.evaluate
        homes = simulator.folders() if isinstance(simulator, Simulator) else []
        # A folder's name may hold a space, but not one before another path or an option.
        folder = r"/(?:(?! [/-]).)*/"
        pattern = re.escape(" ".join(after)).replace(re.escape(sys.executable), rf"{folder}python[\d.]*")
        for home in homes:
            pattern = pattern.replace(re.escape(f"{home}/"), folder)
        return bool(re.fullmatch(pattern, " ".join(before)))


def words_of(command: list[Any]) -> list[str]:
    """The words of a command, or of all its steps."""
    texts = [text for step in command for text in ([step] if isinstance(step, str) else step)]
    return [word for text in texts for word in text.split()]


def passes_on(before: list[str], after: list[str], names: list[str]) -> bool:
    """Whether each stretch of words in which two commands differ has a placeholder of one of the names."""
    marks = [f"{{{name}{end}" for name in names for end in "}:"]
    return all(
        kind == "equal" or any(mark in word for word in after[start:end] for mark in marks)
        for kind, _, _, start, end in difflib.SequenceMatcher(None, before, after, False).get_opcodes()
    )


def _spelled(variable: Variable) -> str:
    if isinstance(variable, Categorical):
        text = f"one of {', '.join(map(number, variable.choices))}" + " in that order" * variable.ordered
    else:
        step = f" in steps of {number(variable.step)}" * (variable.step is not None)
        text = f"from {number(variable.low)} to {number(variable.high)}{step}"
    return text + " on a log scale" * getattr(variable, "log", False)


def migrated(problem: Problem, trial: Trial) -> Trial:
    """An earlier trial with the default of each new variable, and the value of each new formula."""
    x: Mapping[str, Any] = {name: v.default for name, v in problem.space.variables.items()} | trial.x
    if trial.status != "done" or not problem.derived:
        return replace(trial, x=dict(x))
    derived = problem.formulas.values(x, trial.fidelity, trial.outputs).items()
    numbers = {name: float(value) for name, value in derived if isinstance(value, int | float)}
    return replace(trial, x=dict(x), outputs=trial.outputs | numbers | trial.outputs)
