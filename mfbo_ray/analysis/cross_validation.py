"""How well a model predicts a campaign's results, and what each cheap fidelity adds to it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from mfbo_ray.analysis.fitted import Fitted, held_out
from mfbo_ray.analysis.relevance import NOT_BINDING, foremost, leading, remark_on, roles_of, target_results
from mfbo_ray.analysis.verdict import Gain, Verdict, is_exact, judge
from mfbo_ray.problem.errors import listed
from mfbo_ray.problem.formatting import aligned
from mfbo_ray.problem.result import Result
from mfbo_ray.proposal.threads import one_thread
from mfbo_ray.surrogates import GP
from mfbo_ray.surrogates.base import Domain, Observations, Posterior, Surrogate, levels_of, tensor

#: The most outputs in a report. Beyond it, `diagnose` leaves out limits that are not binding.
MOST_OUTPUTS = 8
#: What keeps an output from being modelled: too little data, or numbers that no model can hold.
MODEL_ERRORS = (ValueError, ArithmeticError)
_ENOUGH = 5  # Target results that it takes to judge a cheap fidelity.
_GATHERED = 0.25  # The mean interquartile range of unit coordinates, at half that of evenly spread designs.


@dataclass(frozen=True)
class FidelityReport:
    """How well one output is predicted at one fidelity, and the verdict on a cheap fidelity.

    `error` is the root mean square of leave-one-out errors, in the output's units, and `coverage` the share
    of results within their 95% intervals. The other figures are for cheap fidelities: `decided_by` is the
    output that decided `worthwhile`, `error_without` the target's error without this fidelity's results, and
    `exact_without` whether that leaves next to nothing to gain.
    """

    fidelity: str
    results: int
    error: float | None = None
    coverage: float | None = None
    correlation: float | None = None
    worthwhile: bool | None = None
    verdict: str = ""
    decided_by: str | None = None
    error_without: float | None = None
    exact_without: bool = False


@dataclass(frozen=True)
class OutputReport:
    """The cross-validation of one output, with verdicts on that output alone.

    `role` is "binding limit", "objective" or "limit, not binding". `spread` is the standard deviation of its
    target results. If it could not be modelled, `lack` says why, and `fidelities` is empty.
    """

    role: str
    fidelities: list[FidelityReport] = field(default_factory=list)
    spread: float = 0.0
    lack: str = ""


@dataclass(frozen=True)
class Diagnostics:
    """The cross-validation of a campaign's outputs, and the verdict on each cheap fidelity.

    In `fidelities`, the figures are the first objective's, and the verdicts follow from all objectives and
    binding limits. `outputs` has each output's own by name, binding limits first, and `omitted` names the
    rest. A range's settings count as two fidelities, "cheap" and "target". A formula has no model, so its
    operands stand in its place, and `remarks` says so.
    """

    fidelities: list[FidelityReport]
    outputs: dict[str, OutputReport] = field(default_factory=dict)
    omitted: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        rows = [["output", "fidelity", "results", "error", "95% coverage", "correlation"]]
        notes = [f"{name} has no model: {own.lack}" for name, own in self.outputs.items() if own.lack]
        for name, own in self.outputs.items():
            for place, each in enumerate(own.fidelities):
                figures = ((each.error, ".3g"), (each.coverage, ".0%"), (each.correlation, ".3f"))
                cells = ["-" if figure is None else format(figure, spec) for figure, spec in figures]
                rows.append(
                    ["" if place else f"{name} ({own.role})", each.fidelity, str(each.results), *cells]
                )
        if self.omitted:
            notes.append(f"Left out, as they are not binding: {listed(self.omitted)}.")
        return "\n".join(
            [
                *aligned(rows),
                *self.remarks,
                *notes,
                *(each.verdict for each in self.fidelities if each.verdict),
            ]
        )


def diagnose(result: Result, surrogate: Any = "auto") -> Diagnostics:
    """Cross-validate a model on a campaign's results, and judge if each cheap fidelity is worth its cost.

    It covers every objective and binding limit, and other limits up to eight outputs in all. Each result is
    left out in turn, at the hyperparameters that all of them give.

    Args:
        result: A campaign's `Result`, with three finished trials or more.
        surrogate: The model, as in `Strategy`. The default is "auto".
    """
    first, roles, outputs = Fitted(result, surrogate), roles_of(result), {}
    covered = foremost(roles, MOST_OUTPUTS, first.objective)
    for name, role in roles.items():
        if name == first.objective:
            outputs[name] = cross_validate(first, role)
        elif name in covered or role != NOT_BINDING:
            try:
                outputs[name] = cross_validate(Fitted(result, surrogate, name), role)
            except MODEL_ERRORS as error:
                outputs[name] = OutputReport(role, lack=str(error))
    return diagnostics_of(result, roles, outputs)


def diagnostics_of(result: Result, roles: dict[str, str], outputs: dict[str, OutputReport]) -> Diagnostics:
    """Judge each cheap fidelity on the `outputs` together. `roles` also has those that are left out."""
    reports = list(outputs[leading(result.problem)].fidelities)
    modelled = {name: own for name, own in outputs.items() if own.fidelities}
    unseen = [name for name, role in roles.items() if role != NOT_BINDING and name not in modelled]
    for group, (report, price) in enumerate(zip(reports[:-1], _prices(result), strict=False)):
        if report.verdict:  # A model of the target alone has none.
            text, worthwhile, output = _overall(modelled, group, price)
            caveat = f" This takes no account of {listed(unseen, 5)}." if unseen else ""
            if worthwhile is False and _have_gathered(result):
                caveat += (
                    " The target's runs lie close together and predict each other, so this holds only near "
                    "them. The fidelity may still have helped to find that region."
                )
            reports[group] = replace(report, verdict=text + caveat, worthwhile=worthwhile, decided_by=output)
    remarks = [remark for name in result.problem.outputs if (remark := remark_on(result.problem, name))]
    return Diagnostics(reports, outputs, [name for name in roles if name not in outputs], remarks)


def _have_gathered(result: Result) -> bool:
    """Whether most of the target's runs lie in a small part of the space."""
    units = result.problem.space.locate_all([trial.x for trial in target_results(result)])
    return bool(len(units) and np.diff(np.quantile(units, [0.25, 0.75], axis=0), axis=0).mean() < _GATHERED)


def _overall(outputs: dict[str, OutputReport], group: int, price: float) -> Verdict:
    """The verdict on a cheap fidelity, from those of the objectives and binding limits that it gives."""
    reports = {name: own.fidelities[group] for name, own in outputs.items()}
    given = [name for name, report in reports.items() if report.results]
    matter = [name for name, own in outputs.items() if own.role != NOT_BINDING]
    gains = [
        Gain(
            name,
            outputs[name].fidelities[-1].error or 0,
            without,
            outputs[name].spread,
            reports[name].exact_without,
        )
        for name in matter
        if (without := reports[name].error_without) is not None
    ]
    early = [name for name in matter if name in given and reports[name].error_without is None]
    some = reports[(early or given or matter or list(reports))[0]]
    if not given or (early and all(gain.exact for gain in gains)):
        return Verdict(some.verdict)
    if not gains:
        reason = f"it gives only limits that are not binding: {listed(given, 5)}"
        return Verdict(f"{some.fidelity!r} is not worth its cost, as {reason}.", False, given[0])
    verdict = judge(some.fidelity, gains, price)
    absent = [name for name in matter if name not in given]
    notes = [f"It gives no {listed(absent, 5)}."] if absent else []
    notes += [f"It has too few results of {listed(early, 5)} to count."] if early else []
    return verdict._replace(verdict=" ".join([verdict.verdict, *notes]))


def cross_validate(fitted: Fitted, role: str) -> OutputReport:
    """Cross-validate one output's model, and judge each cheap fidelity on that output alone."""
    model, domain, data, counts = fitted.model, fitted.domain, fitted.data, fitted.counts
    groups, reports = fitted.groups(data), []
    misses, covered = _misses(fitted.sign * data.values, tensor(fitted.held_out.T))
    for group, name in enumerate(fitted.names):
        rows = (groups == group) & ~misses.isnan()
        figures = [_rms(misses[rows]), float(covered[rows].double().mean())] if rows.sum() > 1 else []
        reports.append(FidelityReport(name, counts[group], *figures))  # type: ignore[arg-type]
    targets = data.values[groups == len(reports) - 1]
    spread = float(targets.std()) if len(targets.unique()) > 1 else 0.0
    prices = _prices(fitted.result)
    for group, report in enumerate(reports[:-1] if model.multi_fidelity else ()):
        if counts[-1] < _ENOUGH or report.error is None:
            needed = f"{_ENOUGH} target results and 2 of its own"
            verdict = f"It is too early to judge {report.fidelity!r}: that takes {needed}."
            if not counts[group] and _has_results(fitted.result, report.fidelity):
                verdict = f"{report.fidelity!r} gives no {fitted.objective}."
            reports[group] = replace(report, verdict=verdict)
            continue
        levels = levels_of(data.points)[groups == group].clamp_min(0)
        rest, left = data[groups != group], groups[groups != group]
        other = model if len(left.unique()) > 1 else GP()
        with one_thread():
            without = left_out(other, domain, rest, other.fit(rest, domain))[0][left == len(reports) - 1]
        exact = is_exact(without.numpy(), targets.numpy())
        gain = Gain(fitted.objective, reports[-1].error or 0, _rms(without), spread, exact)
        reports[group] = replace(
            report,
            correlation=float(fitted.posterior.correlations()[levels].mean()),
            error_without=gain.without,
            exact_without=exact,
            **judge(report.fidelity, [gain], prices[group])._asdict(),
        )
    return OutputReport(role, reports, spread)


def left_out(
    model: Surrogate, domain: Domain, data: Observations, posterior: Posterior
) -> tuple[Tensor, Tensor]:
    """For each result, its value less the median without it, or NaN; and if it is in the 95% interval."""
    return _misses(data.values, held_out(model, domain, data, posterior))


def _misses(values: Tensor, quantiles: Tensor) -> tuple[Tensor, Tensor]:
    low, median, high = quantiles.T
    return values - median, (low <= values) & (values <= high)


def _has_results(result: Result, fidelity: str) -> bool:
    return any(t.status == "done" and result.problem.group(t.fidelity) == fidelity for t in result.trials)


def _rms(misses: Tensor) -> float:
    return float(misses.square().nanmean().sqrt())


def _prices(result: Result) -> list[float]:
    """For each group of fidelities, the mean cost of its runs as a share of the target's, or NaN."""
    problem = result.problem
    costs: dict[str, list[float]] = {name: [] for name in problem.groups}
    for trial in result.trials:
        level = problem.level(trial.fidelity)
        if cost := trial.cost or problem.fidelities[max(level, 0)].cost:
            costs[problem.group(trial.fidelity)].append(cost)
    means = [float(np.mean(each)) if each else math.nan for each in costs.values()]
    return [mean / means[-1] for mean in means]
