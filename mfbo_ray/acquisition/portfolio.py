"""Portfolios of acquisition functions (the review's section 5.3)."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo_ray.acquisition.base import Acquisition, Score
from mfbo_ray.acquisition.belief import Belief
from mfbo_ray.acquisition.entropy_search import EntropySearch
from mfbo_ray.problem.errors import InputError, positive
from mfbo_ray.surrogates.base import at_level

_ROUNDS = 64


@dataclass(frozen=True, kw_only=True)
class Portfolio(Acquisition):
    """The base of portfolios: each of `members` nominates a design, and `judge` chooses among them."""

    members: Sequence[Any] = ("ei", "pi", "lcb")

    def __post_init__(self) -> None:
        if not isinstance(self.members, list | tuple) or len(self.members) < 2:
            raise InputError(
                f"members must list two acquisitions or more, such as ['ei', 'lcb']: {self.members!r}."
            )
        object.__setattr__(self, "members", tuple(self.members))

    @property
    def fidelity_aware(self) -> bool:
        return all(member.fidelity_aware for member in self.members)

    def nominators(self) -> Sequence[Acquisition]:
        return self.members

    def score(self, belief: Belief, rng: np.random.Generator) -> Score:
        """For a search that takes no nominations: that of any one member."""
        member = self.members[int(rng.integers(len(self.members)))]
        return member.as_logarithm(member.score(belief, rng), belief)

    @property
    def logarithmic(self) -> bool:
        return True

    @abstractmethod
    def judge(self, belief: Belief, nominees: Tensor, rng: np.random.Generator) -> int:
        """Which of the members' designs (members, d) is to run."""


@dataclass(frozen=True, kw_only=True)
class Hedge(Portfolio):
    """GP-Hedge (Hoffman et al. 2011): a member is drawn with odds exp(`rate` × its gains).

    In each round a member gains minus the target's mean at its nominee. A round counts only once its
    trial has given a result, and the last 64 rounds are all valued anew by the present model. So credit
    does not depend on when, or in which order, results arrive. A restart begins with even odds.

    Args:
        members: Two acquisitions or more, each spelled as in a `Strategy`. The default is "ei", "pi" and
            "lcb".
        rate: The factor on the gains, which are in standard deviations of the results. The default is 1.
    """

    rate: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        positive("rate", self.rate)

    def odds(self, belief: Belief) -> Tensor:
        """Each member's probability. Rounds whose trial failed or never started are forgotten."""
        situation = belief.situation
        rounds: list[tuple[Tensor, Tensor, int]] = situation.memory.setdefault(Hedge, [])
        settled = [_holds(situation.finished[results:], design) for _, design, results in rounds]
        counted = [each[0] for each, done in zip(rounds, settled, strict=True) if done]
        live = [
            each
            for each, done in zip(rounds, settled, strict=True)
            if done or _holds(situation.pending, each[1])
        ]
        surplus = [id(each) for each, done in zip(rounds, settled, strict=True) if done][:-_ROUNDS]
        rounds[:] = [each for each in live if id(each) not in surplus]
        gains = torch.zeros(len(self.members), dtype=torch.float64)
        if counted:
            points = at_level(torch.cat(counted[-_ROUNDS:]), belief.target)
            losses = belief.objective.mean(points)
            losses = losses + sum(r.violation(r.posterior.mean(points)) for r in belief.requirements)
            gains = -losses.view(-1, len(self.members)).sum(0)
        return (self.rate * gains).softmax(0)

    def judge(self, belief: Belief, nominees: Tensor, rng: np.random.Generator) -> int:
        chosen = int(rng.choice(len(nominees), p=self.odds(belief).numpy()))
        belief.situation.memory[Hedge].append((nominees, nominees[chosen], len(belief.situation.finished)))
        return chosen


def _holds(points: Tensor, design: Tensor) -> bool:
    return bool(((points[:, :-1] - design).abs() < 1e-9).all(1).any())


@dataclass(frozen=True, kw_only=True)
class EntropyPortfolio(Portfolio):
    """The entropy search portfolio (Shahriari et al. 2014): the nominee that tells most about the minimizer.

    Args:
        members: Two acquisitions or more, each spelled as in a `Strategy`. The default is "ei", "pi" and
            "thompson".
    """

    members: Sequence[Any] = ("ei", "pi", "thompson")

    def judge(self, belief: Belief, nominees: Tensor, rng: np.random.Generator) -> int:
        return int(EntropySearch(samples=2048).score(belief, rng)(belief.views(nominees)).argmax())
