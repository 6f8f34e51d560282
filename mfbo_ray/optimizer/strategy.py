"""The `Strategy`: a user's choice of parts, and its form in campaign files and the journal.

The parts need torch, so they are imported only for a strategy that chooses one.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from mfbo_ray.problem.errors import unknown
from mfbo_ray.problem.notebooks import without_widget_notes
from mfbo_ray.proposal.initial_design import Sizes

if TYPE_CHECKING:
    from mfbo_ray.acquisition.base import Acquisition
    from mfbo_ray.acquisition.optimize import AcquisitionOptimizer
    from mfbo_ray.proposal.parts import BatchRule, FidelityRule
    from mfbo_ray.proposal.search import ResolvedStrategy, Search
    from mfbo_ray.surrogates.base import Surrogate

Choice = str | Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """The parts that a campaign proposes with. docs/strategies.md lists their names and options.

    Each part is a name, an object, or a dict of `name` and that part's options. The default of each is
    "auto", which chooses for the problem.

    Args:
        surrogate: The model of the outputs.
        acquisition: The acquisition function, which scores designs.
        fidelity: The rule that chooses each run's fidelity.
        batch: The rule for proposing while other trials are pending.
        search: Where proposals may lie, such as everywhere or in trust regions.
        constraints: The method for limits on outputs.
        acquisition_optimizer: How hard a proposal searches for the best score: an `AcquisitionOptimizer`, or
            a dict of its options, such as {"restarts": 16, "steps": 100}.
        initial: The number of runs in the initial design: a dict by fidelity, a list, or one number for all.
            By default it follows the budget and the number of variables.
    """

    surrogate: Choice | Surrogate = "auto"
    acquisition: Choice | Acquisition = "auto"
    fidelity: Choice | FidelityRule = "auto"
    batch: Choice | BatchRule = "auto"
    search: Choice | Search = "auto"
    constraints: Choice | Acquisition = "auto"
    acquisition_optimizer: Choice | AcquisitionOptimizer = "auto"
    initial: Sizes | None = None

    def __post_init__(self) -> None:
        if chosen := chosen_parts(self):
            with without_widget_notes():
                from mfbo_ray.optimizer.registry import check_parts
            check_parts(chosen)


def chosen_parts(strategy: Strategy | ResolvedStrategy) -> dict[str, Any]:
    """By kind, the parts that are not left at "auto"."""
    parts = {f.name: getattr(strategy, f.name) for f in fields(strategy) if f.name != "initial"}
    return {kind: part for kind, part in parts.items() if not (isinstance(part, str) and part == "auto")}


def strategy_table(strategy: Strategy | ResolvedStrategy) -> dict[str, Any]:
    """As campaign files and the journal spell it. A user's own part appears as its class's path."""
    table = {f.name: getattr(strategy, f.name) for f in fields(strategy)}
    for kind, part in chosen_parts(strategy).items():
        from mfbo_ray.optimizer.registry import spell_part

        table[kind] = spell_part(kind, part)
    return table


def parse_strategy(table: Mapping[str, Any]) -> Strategy:
    """The inverse of `strategy_table`, for built-in parts."""
    keys = [f.name for f in fields(Strategy)]
    for key in table:
        if key not in keys:
            raise unknown("key", key, keys)
    return Strategy(**table)
