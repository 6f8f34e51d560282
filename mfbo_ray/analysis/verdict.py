"""Whether a cheap fidelity is worth its cost, from the errors that it removes at the target."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfbo_ray.problem.errors import listed
from mfbo_ray.problem.variables import Array

_EXACT, _GOOD = 0.02, 0.1  # Errors, as shares of an output's spread.


def is_exact(misses: Array, values: Array) -> bool:
    """Whether leave-one-out `misses` are so small beside the `values` that nothing is left to gain.

    Even a trivial output is missed at a lone run far from the others, so the quartiles may show it too.
    """
    sizes, (low, high) = np.abs(misses[~np.isnan(misses)]), np.quantile(values, [0.25, 0.75])
    return bool(
        not np.ptp(values)
        or np.sqrt(np.mean(sizes**2)) < _EXACT * values.std()
        or np.quantile(sizes, 0.75) < _EXACT * (high - low)
    )


@dataclass(frozen=True)
class Gain:
    """One output's leave-one-out `error` at the target with a cheap fidelity's results, and `without` them.

    `spread` is the standard deviation of its target results, and `exact` says if it `is_exact` without them.
    """

    output: str
    error: float
    without: float
    spread: float
    exact: bool = False

    @property
    def difficulty(self) -> tuple[float, float]:
        """A sort key: the relative error that remains, and among good predictions, the one without."""
        if self.exact:
            return 0, 0
        return max(min(self.error, self.without) / self.spread, _GOOD), self.without / self.spread

    def pays(self, price: float) -> bool:
        """With s the share of the squared error that it removes, it pays if √(1 − s) + √(s · price) < 1.

        Then a control variate of correlation √s beats more runs of the target (Peherstorfer et al. 2016).
        """
        share = 0 if self.exact else 1 - min(self.error / self.without, 1) ** 2
        return math.sqrt(1 - share) + math.sqrt(share * price) < 1


class Verdict(NamedTuple):
    """A judgement in words, with its outcome and the output that decided it, if there is an outcome."""

    verdict: str
    worthwhile: bool | None = None
    decided_by: str | None = None


def judge(fidelity: str, gains: Sequence[Gain], price: float) -> Verdict:
    """Judge a fidelity that costs `price` target runs by the output that remains hardest to predict.

    That output sets how many target runs are needed, and those runs give the other outputs as well.
    """
    first = max(gains, key=lambda gain: gain.difficulty)
    pays = first.pays(price)
    errors = f"error at the target is {first.error:.3g} with its results and {first.without:.3g} without"
    if math.isnan(price):
        return Verdict(f"The cost of {fidelity!r} is not known. For {first.output}, the {errors}.")
    sentences = [
        f"{fidelity!r} is {'' if pays else 'not '}worth its cost, {price:.2g} of a target run.",
        f"That is decided by {first.output}, whose {errors}.",
    ]
    if exact := [gain.output for gain in gains if gain.exact]:
        sentences.append(
            f"It earns nothing for {listed(exact, 5)}: most runs are predicted almost exactly without it."
        )
    if contrary := [gain.output for gain in gains if not gain.exact and gain.pays(price) != pays]:
        sentences.append(f"It would {'not ' if pays else ''}pay for {listed(contrary, 5)} alone.")
    return Verdict(" ".join(sentences), pays, first.output)
