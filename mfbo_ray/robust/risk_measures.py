"""Risk measures: the statistics by which a design is judged (Eq. 67 and 68), each as a loss to minimize.

Values are in the output's own units, of shape (..., I, J): I outer cases, of which the worst counts, by
J inner ones, which have weights. A constraint is kept where its loss is at most 0.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.limit import Limit
from mfbo_ray.problem.uncertainty import MeanDeviation

_STRIDE = 16
_ROUNDING = 1e-9  # Scenarios whose weights add up to just the risk allowed are within it.


@dataclass(frozen=True)
class RiskMeasure:
    """A statistic of the excess, sign × value − bound, on the worst of `sides`, which are (sign, bound).

    With a `risk` it is the quantile that is passed with that probability. Unless `worst`, it is
    otherwise `weight` times the mean plus `deviations` times the standard deviation. The `joint` measures
    of a problem are judged together: see `RiskPosterior.judged`.
    """

    output: str
    sides: tuple[tuple[float, float], ...]
    worst: bool = False
    risk: float | None = None
    weight: float = 1.0
    deviations: float = 0.0
    joint: bool = False

    def excess(self, values: Tensor, band: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """Of each value, on its worst side. `band` is as in `by_outer`."""
        down, up = band or (values, values)
        return torch.stack([sign * (down if sign > 0 else up) - bound for sign, bound in self.sides]).amax(0)

    def loss(self, values: Tensor, weights: Tensor, band: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """Of shape (...). With `band`, a bound on it: see `by_outer`."""
        return self.by_outer(values, weights, band).amax(-1)

    def by_outer(self, values: Tensor, weights: Tensor, band: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """The loss (..., I) in each outer case.

        `band` holds the values to assume where low is good, and where high is good. If they are the ends
        of a band around `values`, the loss is a lower bound for all functions in it; if swapped, an upper.
        """
        if self.worst:
            return self.excess(values, band).amax(-1)
        if self.risk:
            ordered, _, deciding = self._ranked(self.excess(values, band), weights)
            return ordered.gather(-1, deciding)[..., 0]
        down, up = band or (values, values)
        means = self.excess(values, (self.weight * down @ weights, self.weight * up @ weights))
        if not self.deviations:
            return means
        deviation = _norm(values - (values @ weights)[..., None], weights)
        if band:  # A deviation moves no further than the root mean square of the change in the values.
            slack = (up - down) / 2
            deviation = (deviation - slack.sum(-1).sign() * _norm(slack, weights)).clamp_min(0)
        return means + self.deviations * deviation

    def probability(self, values: Tensor, weights: Tensor, margin: Tensor, sampled: bool) -> Tensor:
        """That every side is kept with `margin` (...) to spare, in the worst outer case.

        Between cases that are `sampled`, it is interpolated so as to reach 1 − `risk` just where `loss` is 0.
        It goes by `_STRIDE` cases, since the gap between two is too erratic to turn a margin into a chance.
        """
        excess = self.excess(values) + margin[..., None, None]
        if not sampled:
            return (1 - ((excess > 0).double() @ weights).amax(-1)).clamp_min(0)
        ordered, own, deciding = self._ranked(excess, weights)
        tails = own.cumsum(-1)
        tails = tails - own * ((tails - (self.risk or 0)) / own).gather(-1, deciding)
        broken = (ordered > 0).sum(-1, keepdim=True)
        above = broken - 1 - (broken - 1 - deciding) % _STRIDE
        above, below = above.clamp_min(0), (above + _STRIDE).clamp_max(len(weights) - 1)
        high, low = ordered.gather(-1, above), ordered.gather(-1, below)
        between = tails.gather(-1, above).lerp(tails.gather(-1, below), high / (high - low))
        failing = torch.where(broken % len(weights) == 0, (broken > 0).double(), between)
        return (1 - failing[..., 0].amax(-1)).clamp(0, 1)

    def _ranked(self, excess: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The excesses from the highest down, their weights, and the place of the quantile."""
        ordered, order = excess.sort(descending=True)
        beyond = (weights[order].cumsum(-1) <= (self.risk or 0) * (1 + _ROUNDING)).sum(-1, keepdim=True)
        return ordered, weights[order], beyond.clamp_max(len(weights) - 1)

    @property
    def statistic(self) -> str:
        """In words, for the first of its sides."""
        if self.worst or self.risk:
            return "worst case" if self.worst else "joint probability" if self.joint else "probability"
        if not self.deviations:
            return "mean"
        mean = "mean" if self.weight == 1 else f"{self.weight:g} × mean"
        return f"{mean} {'+' if self.sides[0][0] > 0 else '−'} {self.deviations:g} × deviation"


def _norm(values: Tensor, weights: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values * weights.sqrt(), dim=-1)


def measures_of(problem: Problem) -> list[RiskMeasure]:
    """That of the objective, then those of the constraints: the order of a belief's outputs."""
    name, robust = problem.objective, problem.robust
    weight = robust.weight if isinstance(robust, MeanDeviation) else 1.0
    objective = RiskMeasure(
        name, ((problem.sign(name), 0.0),), worst=robust == "worst", weight=weight, deviations=1 - weight
    )
    return [objective, *(_of_limit(name, limit) for name, limit in problem.constraints.items())]


def risk_of_failing(problem: Problem) -> float | None:
    """The probability with which a design's limits and statistics allow the solver to fail, if they say."""
    risks = []
    for measure in measures_of(problem):
        if measure.worst:
            risks.append(problem.tail)
        elif measure.risk:
            risks.append(measure.risk)
    return min(risks, default=None)


def _of_limit(name: str, limit: Limit) -> RiskMeasure:
    ends = [(1.0, limit.max), (-1.0, limit.min)]
    return RiskMeasure(
        name,
        tuple((sign, sign * end) for sign, end in ends if end is not None),
        worst=limit.probability is None and limit.deviations is None,
        risk=None if limit.probability is None else 1 - limit.probability,
        deviations=limit.deviations or 0.0,
        joint=limit.joint,
    )
