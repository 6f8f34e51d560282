"""Asynchronous multi-fidelity Bayesian optimization of simulation campaigns."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import CampaignError, InputError
from mfbo_ray.problem.fidelities import Fidelity, FidelityRange
from mfbo_ray.problem.known_constraints import Linear
from mfbo_ray.problem.limit import Limit
from mfbo_ray.problem.match import Match
from mfbo_ray.problem.notebooks import without_widget_notes
from mfbo_ray.problem.result import Estimate, Result
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.uncertainty import Interval, MeanDeviation, Scenarios, Tolerance
from mfbo_ray.problem.variables import Categorical, Integer, Ordinal, Real

if TYPE_CHECKING:
    from mfbo_ray.analysis.cross_validation import diagnose
    from mfbo_ray.analysis.sensitivity import importance
    from mfbo_ray.config.problem_sources import load_problem
    from mfbo_ray.optimizer.ask_tell import Optimizer
    from mfbo_ray.optimizer.strategy import Strategy
    from mfbo_ray.runtime.comparison.compare import compare
    from mfbo_ray.runtime.driver import optimize
    from mfbo_ray.simulators.command import Command
    from mfbo_ray.storage.campaign_state import load

# Every worker imports this package, so whatever needs torch or Ray loads on first use.
_LAZY = {
    "Command": "simulators.command",
    "Optimizer": "optimizer.ask_tell",
    "Strategy": "optimizer.strategy",
    "compare": "runtime.comparison.compare",
    "diagnose": "analysis.cross_validation",
    "importance": "analysis.sensitivity",
    "load": "storage.campaign_state",
    "load_problem": "config.problem_sources",
    "optimize": "runtime.driver",
}

__all__ = [
    "CampaignError",
    "Categorical",
    "Command",
    "Estimate",
    "Fidelity",
    "FidelityRange",
    "InputError",
    "Integer",
    "Interval",
    "Limit",
    "Linear",
    "Match",
    "MeanDeviation",
    "Optimizer",
    "Ordinal",
    "Problem",
    "Real",
    "Result",
    "Scenarios",
    "Strategy",
    "Tolerance",
    "Trial",
    "compare",
    "diagnose",
    "importance",
    "load",
    "load_problem",
    "optimize",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with without_widget_notes():
        return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
