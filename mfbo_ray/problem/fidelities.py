"""The versions of a simulator: named ones, or a range of settings of its knobs."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, overload

import numpy as np

from mfbo_ray.problem.errors import InputError, boolean, check_mapping, check_name, located, positive, whole
from mfbo_ray.problem.space import Space
from mfbo_ray.problem.submit import Submit, checked_submit
from mfbo_ray.problem.variables import Integer, Real

#: A fidelity's name; or in a range, a dict with each knob's value.
Name = Any
#: What stands for all the settings of a range, where something is kept by fidelity.
RANGE = "range"
_GRID_POINTS = {
    1: 16,
    2: 6,
    3: 3,
}  # The values of each knob that proposals choose among, by the number of knobs.
_MOST_KNOBS = 5
#: What a range says once for all its settings.
RUN_KEYS = ("cpus", "gpus", "memory", "resources", "timeout", "retry_codes", "checkpoints", "submit")


def label(fidelity: Name) -> str:
    """A fidelity's name, or its setting, as text for people to read."""
    if isinstance(fidelity, str):
        return fidelity
    return ", ".join(f"{knob}={value:.6g}" for knob, value in fidelity.items())


def knob_column(knob: str) -> str:
    """What a knob is called in tables, placeholders and MLflow."""
    return f"fidelity.{knob}"


def knob_columns(fidelity: Name) -> dict[str, Any]:
    """A setting's values by the names that `knob_column` gives. A named fidelity has none."""
    return {} if isinstance(fidelity, str) else {knob_column(knob): v for knob, v in fidelity.items()}


def family(fidelity: Name) -> str:
    return fidelity if isinstance(fidelity, str) else RANGE


@dataclass(frozen=True)
class Fidelity:
    """One version of the simulator, with its cost and the resources that one run of it holds.

    Args:
        name: What the simulator is given as `fidelity`, and what tables call it.
        cost: The cost of one run, in the budget's units. By default it is learned: it is the core-seconds
            that runs take, which the budget is then in too. Either every fidelity has a cost, or none.
        cpus: The CPUs that one run holds: a whole number, or a fraction below 1. The default is 1.
        gpus: The GPUs that one run holds: a whole number, or a fraction below 1. The default is 0.
        memory: The memory that one run holds, in bytes. By default none is reserved.
        resources: The amounts of Ray's custom resources that one run holds, by name. By default there are
            none.
        timeout: The seconds after which a run is ended and fails. By default there is no limit.
        parents: The names of the fidelities that this one refines. The default is the level before.
        ignores: The names of the variables that make no difference to this fidelity. By default there are
            none.
        params: Numbers or texts by name, such as a mesh size, for placeholders, input.json and formulas. By
            default there are none.
        retry_codes: A program's exit codes that mean "try again later", at no charge. By default there are
            none.
        checkpoints: Whether a trial that runs again keeps its folder, so that the solver can go on from its
            own checkpoint. The default is False.
        start_from: The name of a cheaper fidelity. The placeholder `{trial.start}` is then the folder of the
            nearest trial that has succeeded there. By default it is empty.
        submit: Makes each trial a batch job of its own. A dict of `scheduler` ("slurm", "pbs" or "lsf"), and
            perhaps `nodes`, `queue`, `account`, `options`, `setup` and `poll`. The job's nodes share `cpus`,
            `gpus` and `memory` evenly. By default trials run on Ray.
    """

    name: Name
    cost: float | None = None
    cpus: float = field(default=1, kw_only=True)
    gpus: float = field(default=0, kw_only=True)
    memory: float | None = field(default=None, kw_only=True)
    resources: Mapping[str, float] = field(default_factory=dict, kw_only=True, hash=False)
    timeout: float | None = field(default=None, kw_only=True)
    parents: Sequence[str] | None = field(default=None, kw_only=True, hash=False)
    ignores: Sequence[str] = field(default=(), kw_only=True, hash=False)
    params: Mapping[str, Any] = field(default_factory=dict, kw_only=True, hash=False)
    retry_codes: Sequence[int] = field(default=(), kw_only=True, hash=False)
    checkpoints: bool = field(default=False, kw_only=True)
    start_from: str | None = field(default=None, kw_only=True)
    submit: Mapping[str, Any] | None = field(default=None, kw_only=True, hash=False)

    def __post_init__(self) -> None:
        self._check_name()
        with located(f"fidelity {self.name!r}"):
            for key in ("cost", "memory", "timeout"):
                if getattr(self, key) is not None:
                    object.__setattr__(self, key, positive(key, getattr(self, key)))
            for key in ("cpus", "gpus"):
                object.__setattr__(self, key, _amount(key, getattr(self, key)))
            check_mapping("resources", self.resources, "{'licence': 1}")
            for key in self.resources:
                if key in ("CPU", "GPU", "memory"):
                    raise InputError(f"resources holds {key!r}. Use cpus, gpus or memory for that.")
            amounts = {key: _amount(f"resource {key!r}", n) for key, n in self.resources.items()}
            object.__setattr__(self, "resources", amounts)
            check_mapping("params", self.params, "{'cells': 48}")
            object.__setattr__(self, "params", {key: _param(key, v) for key, v in self.params.items()})
            boolean("checkpoints", self.checkpoints)
            if isinstance(self.retry_codes, str) or not isinstance(self.retry_codes, Sequence):
                raise InputError(f"retry_codes must be a list, such as [75], not {self.retry_codes!r}.")
            object.__setattr__(
                self, "retry_codes", [whole("each of retry_codes", c, least=1) for c in self.retry_codes]
            )
            for key in ("ignores",) if self.parents is None else ("ignores", "parents"):
                names = getattr(self, key)
                if isinstance(names, str) or not isinstance(names, Sequence):
                    raise InputError(f"{key} must be a list of names, not {names!r}.")
                object.__setattr__(self, key, [n for i, n in enumerate(names) if n not in names[:i]])
            if self.submit is not None:
                object.__setattr__(self, "submit", checked_submit(self.submit))
                self._share_among(self.submit.get("nodes", 1))

    def _share_among(self, nodes: int) -> None:
        if self.cpus == 1:
            object.__setattr__(self, "cpus", nodes)
        for key, amount in (("cpus", self.cpus), ("gpus", self.gpus)):
            if amount % nodes or not self.cpus:
                raise InputError(
                    f"{key} is {amount:g} for the whole job, which does not give each of its {nodes} nodes "
                    f"the same whole number. Make it a multiple of {nodes}."
                )

    def _check_name(self) -> None:
        check_name("fidelity", self.name)

    @property
    def batch(self) -> Submit | None:
        """`submit`, with its defaults."""
        return None if self.submit is None else Submit(**self.submit)

    @property
    def cores(self) -> float:
        """The core-seconds that a second of one run counts for."""
        return self.cpus or 1

    @property
    def needs(self) -> dict[str, float]:
        """Everything that one run holds, under Ray's names."""
        needs = {"CPU": self.cpus, "GPU": self.gpus, "memory": self.memory or 0, **self.resources}
        return {name: amount for name, amount in needs.items() if amount}


@dataclass(frozen=True)
class _Setting(Fidelity):
    def _check_name(self) -> None:
        pass


@dataclass(frozen=True)
class FidelityRange(Sequence[Fidelity]):
    """A range of fidelities, each a setting of knobs such as a mesh size.

    A setting is a dict with each knob's value. As a sequence, the range holds the settings that may be
    proposed: an even grid of those cheaper than the target, by cost, and then the target. Data and
    predictions may have any setting.

    Args:
        knobs: One to five knobs by name, each a `Real` or an `Integer`.
        target: The setting whose optimum is wanted.
        cost: A function from a setting to the cost of one run, in the budget's units.
        cpus: The CPUs that every run holds: a whole number, or a fraction below 1. The default is 1.
        gpus: The GPUs that every run holds: a whole number, or a fraction below 1. The default is 0.
        memory: The memory that every run holds, in bytes. By default none is reserved.
        resources: The amounts of Ray's custom resources that every run holds, by name. By default there are
            none.
        timeout: The seconds after which a run is ended and fails. By default there is no limit.
        retry_codes: As for a `Fidelity`.
        checkpoints: As for a `Fidelity`.
        submit: As for a `Fidelity`.
    """

    knobs: Mapping[str, Real | Integer] = field(hash=False)
    target: Mapping[str, float] = field(hash=False)
    cost: Callable[[dict[str, Any]], float]
    cpus: float = field(default=1, kw_only=True)
    gpus: float = field(default=0, kw_only=True)
    memory: float | None = field(default=None, kw_only=True)
    resources: Mapping[str, float] = field(default_factory=dict, kw_only=True, hash=False)
    timeout: float | None = field(default=None, kw_only=True)
    retry_codes: Sequence[int] = field(default=(), kw_only=True, hash=False)
    checkpoints: bool = field(default=False, kw_only=True)
    submit: Mapping[str, Any] | None = field(default=None, kw_only=True, hash=False)

    def __post_init__(self) -> None:
        check_mapping("knobs", self.knobs, "{'cells': Integer(8, 256, log=True)}")
        if not 1 <= len(self.knobs) <= _MOST_KNOBS:
            raise InputError(
                f"knobs must hold 1 to {_MOST_KNOBS}, such as a mesh size, not {len(self.knobs)}."
            )
        knobs = {}
        for name, knob in self.knobs.items():
            check_name("knob", name)
            with located(f"knob {name!r}"):
                knobs[name] = Real(*knob) if isinstance(knob, tuple | list) and len(knob) == 2 else knob
                if not isinstance(knobs[name], Real | Integer) or knobs[name].size == 1 or knobs[name].when:
                    raise InputError(
                        f"it must be a Real or an Integer with low below high and no when, not {knob!r}."
                    )
        object.__setattr__(self, "knobs", knobs)
        with located("target"):
            object.__setattr__(self, "target", self.clean(self.target))
        if not callable(self.cost):
            raise InputError(f"cost must be a function of a dict of the knobs' values, not {self.cost!r}.")
        if len(self) < 2:
            raise InputError(
                f"no setting of the knobs costs less than the target ({label(self.target)}). "
                f"Correct cost or target."
            )

    def __len__(self) -> int:
        return len(self._proposable)

    @overload
    def __getitem__(self, index: int) -> Fidelity: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[Fidelity]: ...

    def __getitem__(self, index: Any) -> Any:
        return self._proposable[index]

    def clean(self, setting: object) -> dict[str, Any]:
        """A user's setting, checked, with the right types."""
        if not isinstance(setting, Mapping) or set(setting) != set(self.knobs):
            example = {name: knob.high for name, knob in self.knobs.items()}
            raise InputError(
                f"a fidelity must be a dict with every knob, such as {example}, not {setting!r}."
            )
        values = {}
        for name, knob in self.knobs.items():
            with located(f"knob {name!r}"):
                values[name] = knob.clean(setting[name])
        return values

    def level(self, setting: object) -> int:
        """A setting's position in the sequence. One that is not in it gets a negative number of its own."""
        key = self._space.key(self.clean(setting))
        if key not in self._levels:
            self._settings[len(self) - len(self._levels) - 1] = self.clean(setting)
            self._levels[key] = len(self) - len(self._levels) - 1
        return self._levels[key]

    def place(self, level: int) -> list[float]:
        """The unit coordinates of a level's setting."""
        return self._space.encode(self.setting(level)).tolist()

    def setting(self, level: int) -> dict[str, Any]:
        """The inverse of `level`."""
        return self._settings[level]

    @cached_property
    def _space(self) -> Space:
        return Space(self.knobs)

    @cached_property
    def _settings(self) -> dict[int, dict[str, Any]]:
        return {level: fidelity.name for level, fidelity in enumerate(self._proposable)}

    @cached_property
    def _levels(self) -> dict[tuple[Any, ...], int]:
        return {self._space.key(fidelity.name): level for level, fidelity in enumerate(self._proposable)}

    @cached_property
    def _proposable(self) -> list[Fidelity]:
        steps = np.linspace(0, 1, _GRID_POINTS.get(len(self.knobs), 2))
        grid = np.stack(np.meshgrid(*[steps] * len(self.knobs), indexing="ij"), -1).reshape(
            -1, len(self.knobs)
        )
        settings = {self._space.key(setting): setting for setting in map(self._space.decode, grid)}
        settings.pop(self._space.key(dict(self.target)), None)
        *others, target = map(self._with_cost, [*settings.values(), self.target])
        cheaper = [fidelity for fidelity in others if (fidelity.cost or 0) < (target.cost or 0)]
        return [*sorted(cheaper, key=lambda fidelity: fidelity.cost or 0), target]

    def _with_cost(self, setting: Mapping[str, float]) -> Fidelity:
        try:
            cost = self.cost(dict(setting))
        except Exception as error:  # The user's function may raise anything.
            raise InputError(
                f"cost fails on {dict(setting)}: {error!r}. It takes one dict, with each knob's value."
            ) from error
        needs = {key: getattr(self, key) for key in RUN_KEYS}
        return _Setting(dict(setting), positive(f"cost at {label(setting)}", cost), **needs)


def _param(name: str, value: Any) -> Any:
    check_name("param", name)
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int) and not (isinstance(value, float) and math.isfinite(value)):
        raise InputError(f"param {name!r} must be a finite number, a text or a boolean, not {value!r}.")
    return value


def _amount(field: str, value: object) -> float:
    amount = positive(field, value, or_zero=True)
    if amount > 1 and not amount.is_integer():
        raise InputError(f"{field} must be a whole number, or a fraction below 1, not {value!r}.")
    return int(amount) if amount.is_integer() else amount
