"""The built-in parts by name: building one from its name and options, and spelling it back."""

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from mfbo_ray import acquisition as acquisitions
from mfbo_ray import surrogates
from mfbo_ray.acquisition.base import Acquisition
from mfbo_ray.acquisition.optimize import AcquisitionOptimizer
from mfbo_ray.acquisition.portfolio import Portfolio
from mfbo_ray.problem.errors import InputError, located, unknown
from mfbo_ray.proposal.parts import BatchRule, FidelityRule
from mfbo_ray.proposal.search import Search
from mfbo_ray.robust.search import Robust
from mfbo_ray.strategy.batch import Believer, Joint, Liar, Penalize
from mfbo_ray.strategy.fidelity.cost_weighted import Correlation, PerCost, VarianceRatio
from mfbo_ray.strategy.fidelity.sequential import AllLevels, Boca, Nested, TargetOnly, VarianceRule
from mfbo_ray.strategy.search.additive import Additive
from mfbo_ray.strategy.search.model_management import ModelManagement
from mfbo_ray.strategy.search.nonlinear_embedding import NonlinearEmbedding
from mfbo_ray.strategy.search.subspace import ActiveSubspace, Embedding
from mfbo_ray.strategy.search.turbo import Turbo
from mfbo_ray.strategy.search.whole_space import GlobalSearch
from mfbo_ray.surrogates.base import Surrogate

_FIDELITY_RULES: dict[str, type] = {
    "variance": VarianceRule,
    "target": TargetOnly,
    "all": AllLevels,
    "correlation": Correlation,
    "variance-ratio": VarianceRatio,
    "per-cost": PerCost,
    "boca": Boca,
    "nested": Nested,
}


_SEARCHES: dict[str, type] = {
    "global": GlobalSearch,
    "robust": Robust,
    "turbo": Turbo,
    "model-management": ModelManagement,
    "embedding": Embedding,
    "active-subspace": ActiveSubspace,
    "nonlinear-embedding": NonlinearEmbedding,
    "additive": Additive,
}


#: For each kind of part, its base class and the built-in ones by name.
PARTS: dict[str, tuple[type, dict[str, type]]] = {
    "surrogate": (Surrogate, surrogates.NAMED),
    "acquisition": (Acquisition, acquisitions.NAMED),
    "fidelity": (FidelityRule, _FIDELITY_RULES),
    "batch": (BatchRule, {"believer": Believer, "liar": Liar, "penalize": Penalize, "joint": Joint}),
    "search": (Search, _SEARCHES),
    "constraints": (Acquisition, acquisitions.CONSTRAINED),
    "acquisition_optimizer": (AcquisitionOptimizer, {"l-bfgs-b": AcquisitionOptimizer}),
}


def build_part(kind: str, choice: Any) -> Any:
    """The part that `choice` stands for, or None for `auto`."""
    base, named = PARTS[kind]
    if isinstance(choice, Portfolio) and base is Acquisition:
        return _with_members_built(choice)
    if isinstance(choice, base):
        return choice
    if not isinstance(choice, str | Mapping):
        raise InputError(
            f"{kind} must be a name ({', '.join(named)}) or a {base.__name__} object: {choice!r}."
        )
    options = {"name": choice} if isinstance(choice, str) else dict(choice)
    name = str(options.pop("name", next(iter(named)) if len(named) == 1 else None))  # One needs no name.
    if name == "auto" and not options:
        return None
    if name not in named:
        if keys := " or ".join(key for key, (_, others) in PARTS.items() if name in others):
            raise InputError(f"{name!r} is no choice for {kind}. Give it as {keys}.")
        raise unknown(
            "constraints method" if kind == "constraints" else kind,
            name,
            named if options else ["auto", *named],
        )
    allowed = [f.name for f in fields(named[name])]
    with located(f"{kind} {name!r}"):
        for key in options:
            if key not in allowed:
                raise unknown("option", key, allowed)
        return build_part(kind, named[name](**options))


def check_parts(chosen: Mapping[str, Any]) -> None:
    """Refuse any of the parts, given by kind, that cannot be built or is of another kind."""
    for kind, choice in chosen.items():
        build_part(kind, choice)
    for name, method in acquisitions.CONSTRAINED.items():
        if type(chosen.get("acquisition")) is method and method not in acquisitions.NAMED.values():
            raise InputError(f"{name!r} is a method for limits. Pass it as constraints, not acquisition.")


def _with_members_built(portfolio: Portfolio) -> Portfolio:
    members = [build_part("acquisition", member) for member in portfolio.members]
    if any(member is None or isinstance(member, Portfolio) for member in members):
        raise InputError("a member cannot be 'auto' or a portfolio. Name plain acquisitions, such as 'ei'.")
    return replace(portfolio, members=members)


def spell_part(kind: str, choice: Any) -> Any:
    """A part as campaign files and the journal spell it. A user's own is its class's path."""
    if isinstance(choice, Mapping):  # An option may be an object too, such as a kernel.
        return json.loads(json.dumps(dict(choice), default=_path))
    if isinstance(choice, str):
        return choice
    for name, built_in in {
        **PARTS[kind][1],
        **(acquisitions.CONSTRAINED if kind == "acquisition" else {}),
    }.items():
        if type(choice) is built_in and is_dataclass(choice) and not isinstance(choice, type):
            values = {f.name: getattr(choice, f.name) for f in fields(choice)}
            if isinstance(choice, Portfolio):
                values["members"] = tuple(spell_part(kind, member) for member in choice.members)
            options = {key: value for key, value in values.items() if value != getattr(built_in(), key)}
            return spell_part(kind, {"name": name, **options}) if options else name
    return _path(choice)


def _path(part: object) -> Any:
    return (
        part.item() if isinstance(part, np.generic) else f"{type(part).__module__}:{type(part).__qualname__}"
    )


def part_label(kind: str, part: Any) -> str:
    """The part's name in quotes, for a message."""
    spelled = spell_part(kind, part)
    return repr(spelled if isinstance(spelled, str) else spelled["name"])
