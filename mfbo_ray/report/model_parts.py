"""The parts of a page that show models of the campaign's outputs."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from mfbo_ray.analysis.cross_validation import (
    MODEL_ERRORS,
    MOST_OUTPUTS,
    OutputReport,
    cross_validate,
    diagnostics_of,
)
from mfbo_ray.analysis.fitted import Fitted
from mfbo_ray.analysis.output_models import OutputModels
from mfbo_ray.analysis.relevance import foremost, leading, roles_of
from mfbo_ray.analysis.sensitivity import importance_of
from mfbo_ray.optimizer.strategy import Strategy
from mfbo_ray.problem.errors import InputError
from mfbo_ray.report import model_plots
from mfbo_ray.report.feasibility_plots import draw_contour, draw_limit_slices
from mfbo_ray.report.pictures import Picture
from mfbo_ray.report.snapshot import Snapshot
from mfbo_ray.report.sweeps import SLICES, active_among, anchor
from mfbo_ray.report.templating import Parts, render

_CONTOURED = 3  # A report has a contour for each pair of so many variables.

#: Two variables, by their positions among those that are not pinned.
Pair = tuple[int, int]


@dataclass
class OutputPart:
    """What the page shows of one output's model."""

    output: str
    report: OutputReport
    fitted: Fitted | None = None
    lack: str = ""
    shares: dict[str, float] = field(default_factory=dict)
    pictures: dict[str, Picture] = field(default_factory=dict)


class ModelParts:
    """The models of a snapshot, fitted once. The default `surrogate` is the campaign's own."""

    def __init__(self, snapshot: Snapshot, surrogate: Any = None) -> None:
        self._snapshot, result = snapshot, snapshot.result
        chosen, self._stand_in = _surrogate(surrogate, snapshot.settings.get("strategy", {}))
        self._roles, name = roles_of(result), leading(result.problem)
        shown = foremost(self._roles, MOST_OUTPUTS, name)
        self._outputs = [_output_part(snapshot, chosen, each, self._roles[each]) for each in shown]
        self._first = self._outputs[shown.index(name)]
        #: The variables that are active in the best design, with those that matter most first.
        self._ranked: list[str] = []
        self._contours: dict[Pair, Picture] = {}
        if (first := self._first.fitted) and self._first.shares:
            self._models = OutputModels(
                first, {own.output: own.fitted for own in self._outputs if own.fitted}
            )
            self._ranked = active_among(first.space, anchor(first)[0], list(self._first.shares))

    def analyses(self) -> Parts:
        """The slices, the variables' importance, the cross-validation and the verdicts on fidelities."""
        result, limits = self._snapshot.result, Picture(lack=self._first.lack)
        if self._ranked and result.problem.constraints:
            limits = Picture.of(draw_limit_slices, self._models, self._ranked[:SLICES])
        return render(
            self._snapshot,
            "models",
            models=self._outputs,
            limits=limits,
            diagnostics=diagnostics_of(
                result, self._roles, {own.output: own.report for own in self._outputs}
            ),
            stand_in=self._stand_in,
            most={"slices": SLICES, "bars": model_plots.BARS},
        )

    def contours(self, asked: Sequence[Pair] = ()) -> Parts:
        """The contours that a report offers, or for the live page, the first and those `asked` for."""
        names = list(self._snapshot.result.problem.space.free)
        offered = list(map(names.index, self._ranked[: None if self._snapshot.live else _CONTOURED]))
        pairs = list(itertools.combinations(offered[: 2 if self._snapshot.live else None], 2))
        pairs += [pair for pair in asked if set(pair) <= set(offered) and pair[0] != pair[1]]
        self._contours = {
            pair: self._contours.get(pair) or Picture.of(draw_contour, self._models, [names[n] for n in pair])
            for pair in dict.fromkeys(pairs)
        }
        lack = self._first.lack or "a contour needs two variables that are active."
        choices = {position: names[position] for position in sorted(offered)}
        return render(self._snapshot, "contour", contours=self._contours, choices=choices, lack=lack)


def _surrogate(given: Any, strategy: dict[str, Any]) -> tuple[Any, bool]:
    """The model to show, and whether it stands in for a user's own, which the journal can only name."""
    if given is not None:
        return given, False
    try:
        return Strategy(surrogate=strategy.get("surrogate", "auto")).surrogate, False
    except InputError:
        return "auto", True


def _output_part(snapshot: Snapshot, surrogate: Any, output: str, role: str) -> OutputPart:
    part = OutputPart(output, OutputReport(role))
    try:
        part.fitted = fitted = Fitted(snapshot.result, surrogate, output)
        part.report = cross_validate(fitted, role)
        part.pictures["fidelities"] = Picture.of(model_plots.plot_fidelities, fitted)
        part.pictures["validation"] = Picture.of(model_plots.plot_cross_validation, fitted)
        part.shares = importance_of(fitted)
        part.pictures["importance"] = Picture.of(model_plots.plot_importance, part.shares)
        part.pictures["slices"] = Picture.of(model_plots.draw_slices, fitted, list(part.shares), True)
    except MODEL_ERRORS as error:
        part.lack = str(error)
    return part
