"""How one session of a campaign runs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal

from mfbo_ray.problem.errors import InputError, boolean, positive, unknown, whole
from mfbo_ray.problem.goal import Goal, clean_goal
from mfbo_ray.problem.licences import checked_available
from mfbo_ray.simulators.attempt import KEEP
from mfbo_ray.storage.redaction import redact

#: Settings that hold for one session, and are not carried into the next.
ONCE = ("accept_changes", "data_fidelity", "first")
#: Settings that `mfbo-ray set` can change.
STEERED = ("workers", "budget", "max_trials", "goal", "patience")
#: Which trials get a child run in MLflow.
CHILD_RUNS = ("all", "important")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `optimize` for one session. `strategy` is as a campaign file spells it."""

    budget: float
    workers: int | None = None
    seed: int = 0
    strategy: dict[str, Any] = field(default_factory=dict)
    wait: Literal["auto", "never"] = "auto"
    synchronous: bool = False
    max_trials: int | None = None
    max_seconds: float | None = None
    goal: Goal | None = None
    patience: float | None = None
    first: Sequence[Mapping[str, Any]] = ()
    grace: float = 60
    retries: int = 2
    keep: str = "all"
    available: Mapping[str, float] | None = None
    address: str | None = None
    tracking_uri: str | None = None
    experiment: str | None = None
    child_runs: str = "all"
    accept_changes: bool = False
    data_fidelity: Any = None
    #: What the campaign file said, so that `resume` can tell an edit from a flag that won over it.
    file_settings: dict[str, Any] | None = None
    #: The settings that `resume` has from flags or edits, which hold whatever `mfbo-ray set` has said.
    resumed_with: Sequence[str] = ()
    #: Whether the session's data are the results of another campaign, and so of a solver that may change.
    imports_results: bool = False

    def __post_init__(self) -> None:
        if self.budget is None:
            raise InputError("budget is missing. Say how much may be spent, in the units of cost.")
        clean: dict[str, Any] = {
            "budget": positive("budget", self.budget),
            "grace": positive("grace", self.grace, or_zero=True),
            "seed": whole("seed", self.seed, least=0),
            "retries": whole("retries", self.retries, least=0),
        }
        for key in ("workers", "max_trials"):
            if getattr(self, key) is not None:
                clean[key] = whole(key, getattr(self, key), least=1)
        if self.max_seconds is not None:
            clean["max_seconds"] = positive("max_seconds", self.max_seconds)
        if self.available is not None:
            clean["available"] = checked_available(self.available) or None
        if self.goal is not None:
            clean["goal"] = None if self.goal == {} else clean_goal(self.goal)
        if self.patience is not None:
            clean["patience"] = None if self.patience == math.inf else positive("patience", self.patience)
        first = [self.first] if isinstance(self.first, Mapping) else () if self.first is None else self.first
        if not isinstance(first, list | tuple) or not all(isinstance(x, Mapping) for x in first):
            raise InputError(f"first must be a list of designs, such as [{{'span': 2}}], not {first!r:.200}.")
        clean["first"] = tuple(map(dict, first))
        for key, choices in (("wait", ("auto", "never")), ("keep", KEEP), ("child_runs", CHILD_RUNS)):
            if getattr(self, key) not in choices:
                raise unknown(key, getattr(self, key), choices)
        for key in ("address", "tracking_uri", "experiment"):
            if not isinstance(getattr(self, key), str | None) or getattr(self, key) == "":
                raise InputError(f"{key} must be text that is not empty. Correct it, or leave it out.")
        for key in ("synchronous", "accept_changes"):
            boolean(key, getattr(self, key))
        for key, value in clean.items():
            object.__setattr__(self, key, value)

    def public(self) -> dict[str, Any]:
        """The settings that the journal keeps for the next session, without credentials."""
        kept = {
            name: value for name, value in asdict(self).items() if name in SETTING_NAMES and name not in ONCE
        }
        return kept | {"tracking_uri": self.tracking_uri and redact(self.tracking_uri)}


_INTERNAL = ("file_settings", "resumed_with", "imports_results")
SETTING_NAMES = [f.name for f in fields(Settings) if f.name not in _INTERNAL]


def without_defaults(value: Any) -> Any:
    """A setting as the journal would give it back, less the parts that are left at their default."""
    if isinstance(value, Mapping):
        return {key: without_defaults(each) for key, each in value.items() if each not in ("auto", None)}
    return list(map(without_defaults, value)) if isinstance(value, list | tuple) else value
