"""A distribution of scipy.stats, reduced to what a campaign needs: its quantiles, and a record of it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfbo_ray.problem.errors import InputError, finite, unknown
from mfbo_ray.problem.parsing import keyword, respelled
from mfbo_ray.problem.variables import Array, Integer, Real

# The probabilities at which a distribution without a name is recorded: dense in the tails.
_LOGITS = np.sinh(np.linspace(-3.7, 3.7, 129))
_KNOTS = 1 / (1 + np.exp(-_LOGITS))
_EXAMPLE = "scipy.stats.norm(loc=10, scale=2)"


class Distribution:
    """Wraps a frozen distribution, or one of SciPy's newer kind, such as `scipy.stats.Normal`."""

    def __init__(self, source: Any) -> None:
        from scipy import stats  # Slow to import, and workers never need it.

        self.source = source
        quantile: Any = getattr(source, "ppf" if hasattr(source, "ppf") else "icdf", None)
        self._quantile = quantile
        family = getattr(source, "dist", source)
        if hasattr(family, "xk"):
            raise InputError("it lists values and their probabilities. Give those to Scenarios.")
        name = str(getattr(source, "name", ""))
        if name and getattr(stats, name, None) is source:
            raise InputError(f"scipy.stats.{name} lacks its parameters. Call it, as in {_EXAMPLE}.")
        try:
            ends = np.array(source.support(), dtype=float)
            middle = self.quantile(np.array([0.001, 1 / math.pi, 0.999]))
        except (AttributeError, TypeError, ValueError):
            ends = middle = np.zeros(0)
        if ends.shape != (2,) or middle.shape != (3,):
            raise InputError(
                f"expected a distribution of one number, such as {_EXAMPLE}, an Interval, Scenarios or a "
                f"Tolerance, not {source!r}."
            )
        if not np.isfinite(middle).all() or middle[0] >= middle[2]:
            raise InputError("the distribution's parameters are invalid, or leave it no spread. Check them.")
        self.support: tuple[float, float] = tuple(ends.tolist())
        whole = bool(np.all((middle == np.rint(middle)) & (np.abs(middle) < 2**31)))
        self.discrete = isinstance(family, stats.rv_discrete) or (
            whole and not isinstance(source, _Tabulated)
        )
        named = family is not source and type(getattr(stats, str(family.name), None)) is type(family)
        self._family = family if named else None

    @property
    def bounded(self) -> bool:
        return all(map(math.isfinite, self.support))

    def quantile(self, probability: Array) -> Array:
        return np.asarray(self._quantile(probability), dtype=float)

    def span(self, tail: float) -> tuple[float, float]:
        """Its support, cut at probability `tail` from any end that is infinite."""
        low, high = np.where(
            np.isfinite(self.support), self.support, self.quantile(np.array([tail, 1 - tail]))
        )
        return float(low), float(high)

    def axis(self, tail: float) -> Real | Integer:
        """The values that may be simulated, on a log scale if only that puts the median near the middle."""
        low, high = self.span(tail)
        if self.discrete:
            if not (low.is_integer() and high.is_integer()):
                raise InputError("a discrete distribution must have whole values. Use Scenarios.")
            return Integer(int(low), int(high))
        least, median = self.quantile(np.array([tail, 0.5])).tolist()
        if low >= 0 and least > 0 and not self.bounded:
            logged = Real(low or least, high, log=True)
            if abs(logged.encode(median) - 0.5) < 0.15 and Real(low, high).encode(median) < 0.25:
                return logged
        return Real(low, high)

    def table(self) -> dict[str, Any]:
        """The distribution as the journal records it.

        That is its name and parameters, or if it has no name in scipy.stats, a table of its quantiles.
        """
        if self._family is None:
            if isinstance(self.source, _Tabulated):
                return self.source.table
            ends = [end if math.isfinite(end) else None for end in self.support]
            return {"quantiles": [float(f"{q:.10g}") for q in self.quantile(_KNOTS)], "support": ends}
        given = dict(zip(_parameters(self._family), self.source.args, strict=False)) | self.source.kwds
        defaults = {"loc": 0} if self.discrete else {"loc": 0, "scale": 1}
        return {"distribution": self._family.name} | {k: float(v) for k, v in (defaults | given).items()}


class _Tabulated:
    """Stands in for a distribution that the journal holds only as quantiles."""

    def __init__(self, table: Mapping[str, Any]) -> None:
        self.table = dict(table)

    def support(self) -> tuple[float, float]:
        low, high = self.table["support"]
        return -math.inf if low is None else low, math.inf if high is None else high

    def ppf(self, probability: Array) -> Array:
        inside = np.clip(probability, _KNOTS[0], _KNOTS[-1])
        return np.interp(np.log(inside / (1 - inside)), _LOGITS, self.table["quantiles"])


def _parameters(family: Any) -> list[str]:
    shapes = family.shapes.replace(",", " ").split() if family.shapes else []
    return [*shapes, "loc", *(["scale"] if hasattr(family, "pdf") else [])]


def parse_distribution(table: Mapping[str, Any]) -> Any:
    """The inverse of `Distribution.table`."""
    from scipy import stats

    if set(table) == {"quantiles", "support"}:
        return _Tabulated(table)
    families = {
        n: f for n, f in vars(stats).items() if isinstance(f, stats.rv_continuous | stats.rv_discrete)
    }
    given = dict(table)
    name = keyword(str(given.pop("distribution", None)))
    if name not in families:
        hint = str(unknown("distribution", name, families)).partition(" Choose from")[0]
        raise InputError(f"{hint} Use a name from scipy.stats, such as norm, lognorm, uniform or gumbel_r.")
    parameters = _parameters(families[name])
    given = respelled(given, parameters)
    for key in given:
        if key not in parameters:
            raise unknown(f"parameter of {name}:", key, parameters)
    for key in parameters[: parameters.index("loc")]:
        if key not in given:
            raise InputError(f"{key} is missing. The parameters of {name} are {', '.join(parameters)}.")
    return families[name](**{key: finite(key, value) for key, value in given.items()})
