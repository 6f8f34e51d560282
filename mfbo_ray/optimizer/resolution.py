"""What `auto` means for a problem, and which parts can work together."""

from collections.abc import Iterator
from dataclasses import fields, replace

from mfbo_ray.acquisition.analytic import AugmentedImprovement
from mfbo_ray.acquisition.base import Acquisition
from mfbo_ray.acquisition.expected_improvement import ExpectedImprovement
from mfbo_ray.acquisition.multi_objective import improvement_for
from mfbo_ray.acquisition.optimize import AcquisitionOptimizer
from mfbo_ray.optimizer.registry import PARTS, build_part, part_label
from mfbo_ray.optimizer.strategy import Strategy
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, located
from mfbo_ray.proposal.dataset import domain_of
from mfbo_ray.proposal.parts import BatchRule
from mfbo_ray.proposal.search import ResolvedStrategy
from mfbo_ray.robust.search import Robust, unsupported_part
from mfbo_ray.strategy.batch import Believer, Penalize
from mfbo_ray.strategy.fidelity.sequential import TargetOnly, VarianceRule
from mfbo_ray.strategy.search.whole_space import GlobalSearch
from mfbo_ray.surrogates.core.kernels import MANY


def resolve(strategy: Strategy, problem: Problem) -> ResolvedStrategy:
    """Settle every `auto`. Raises `InputError` if the parts cannot serve the problem together."""
    chosen = {kind: build_part(kind, getattr(strategy, kind)) for kind in PARTS}
    if problem.uncertain and (wrong := unsupported_part(chosen)):
        raise InputError(f"{wrong[0]} {part_label(wrong[0], chosen[wrong[0]])} {wrong[1]}.")
    surrogate = chosen["surrogate"] or build_part("surrogate", _default_surrogate(problem))
    with located(f"surrogate {part_label('surrogate', surrogate)}"):
        surrogate.check(domain_of(problem))
    several = surrogate.multi_fidelity and len(problem.fidelities) > 1
    own = chosen["search"] and chosen["search"].default_acquisition()
    default = own or _default_acquisition(problem, chosen["batch"])
    acquisition = _acquisition(chosen["acquisition"], chosen["constraints"], default, problem)
    plain = chosen["acquisition"] is None and chosen["constraints"] is None  # A named one runs as published.
    search = chosen["search"] or (Robust() if problem.uncertain else GlobalSearch(restarts=plain))
    resolved = ResolvedStrategy(
        surrogate=surrogate,
        acquisition=acquisition.for_trust_region() if search.in_trust_regions else acquisition,
        fidelity=chosen["fidelity"]
        or (VarianceRule(sceptical=True, explore=plain) if several else TargetOnly()),
        # A believed result leaves the mean as it is, so a batch would all go to its one minimum.
        batch=chosen["batch"] or (Believer() if acquisition.uses_variance else Penalize()),
        acquisition_optimizer=chosen["acquisition_optimizer"] or AcquisitionOptimizer(),
        search=search,
    )
    with located(f"search {part_label('search', resolved.search)}"):
        resolved.search.check(problem, surrogate)
        if problem.candidates and not search.takes_candidates:
            raise InputError("it chooses designs of its own, and only candidates may run. Use 'global'.")
    if len(acquisition.nominators()) > 1 and len(problem.objectives) > 1:
        raise InputError("a portfolio judges its members by one objective. For several, use 'ehvi'.")
    for member in acquisition.nominators():
        if cause := next(_conflicts(replace(resolved, acquisition=member), problem), None):
            raise InputError(cause)
    return resolved


def _default_acquisition(problem: Problem, batch: BatchRule | None) -> Acquisition:
    if (objectives := len(problem.objectives)) > 1:
        return improvement_for(objectives)
    # Among many variables a model takes fine structure for noise, and EI then stays near its incumbent.
    noisy = problem.noisy or problem.space.dimension >= MANY
    augmented = AugmentedImprovement()
    noisy &= not problem.is_composite(problem.objective)  # Only EI reads its samples.
    return augmented if noisy and (batch is None or batch.serves(augmented)) else ExpectedImprovement()


def _acquisition(
    chosen: Acquisition | None, method: Acquisition | None, default: Acquisition, problem: Problem
) -> Acquisition:
    """The acquisition that `acquisition` and `constraints` choose together.

    The method 'feasibility' weighs any acquisition but a posterior draw. Each other method is an acquisition
    itself, which stands in for 'thompson' if it is a draw, and else for 'ei'.
    """
    if method is None:
        return chosen or default
    replaced = "thompson" if method.posterior_draw else "ei"
    if method == build_part("constraints", "feasibility"):
        if chosen is None or not chosen.posterior_draw:
            return chosen or default
    elif chosen is None or isinstance(chosen, PARTS["acquisition"][1][replaced]):
        if not problem.constraints and not method.posterior_draw:
            raise InputError(
                f"constraints {part_label('constraints', method)} needs a limit on an output, and this "
                f"problem has none. Add one, or leave constraints at 'auto'."
            )
        return method
    raise InputError(
        f"constraints {part_label('constraints', method)} goes with the acquisition {replaced!r}, not "
        f"{part_label('acquisition', chosen)}. Change one, or leave constraints at 'auto'."
    )


def _conflicts(parts: ResolvedStrategy, problem: Problem) -> Iterator[str]:
    """Each combination that has no meaning, with one that would work."""
    score, rule, batch = parts.acquisition, parts.fidelity, parts.batch
    names = {kind.name: part_label(kind.name, getattr(parts, kind.name)) for kind in fields(parts)}
    the_score, the_rule = f"the acquisition {names['acquisition']}", f"the fidelity rule {names['fidelity']}"
    objectives, levels = len(problem.objectives), len(problem.fidelities)
    if objectives > 1 and not score.multi_objective:
        yield (
            f"objectives names {objectives} outputs, but {the_score} optimizes one. Use 'ehvi' or 'parego', "
            f"or keep one objective and bound the others in constraints."
        )
    if objectives == 1 and score.multi_objective:
        yield f"{the_score} needs several objectives, and this problem has one. Use 'ei'."
    if levels > 1 and rule.multi_fidelity and not parts.surrogate.multi_fidelity:
        yield (
            f"the surrogate {names['surrogate']} ignores cheap runs, which {the_rule} would pay for. Use the "
            f"surrogate {_default_surrogate(problem)!r}, or the rule 'target'."
        )
    yield from rule.conflicts_with(parts, problem, names)
    yield from batch.conflicts_with(parts, problem, names)


def _default_surrogate(problem: Problem) -> str:
    if problem.range or len(problem.fidelities) == 1:
        return "continuous" if problem.range else "gp"
    return "ar1" if problem.parents == domain_of(problem).chain else "graph"
