"""Finished trials as arrays for the models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import moocore
import numpy as np
from numpy.typing import NDArray

from mfbo_ray.aliases import former_names
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.gradients import Contradiction, find_contradictions, unit_gradients
from mfbo_ray.problem.penalties import losses_of, penalty_cells
from mfbo_ray.problem.trial import ADDED, Trial
from mfbo_ray.problem.variables import Array
from mfbo_ray.proposal.wild_values import has_low_tail, moderated
from mfbo_ray.surrogates.base import Domain, Observations, tensor

_PAIRED = 256  # The first results of a level, among which pairs are sought.


def domain_of(problem: Problem) -> Domain:
    """What models are told of the problem."""
    axes, levels = list(problem.space.free), problem.fidelities
    costs = np.log([fidelity.cost or 1 for fidelity in levels])
    # Levels of one cost still differ, so their order counts a little too.
    line = 0.99 * (costs - costs.min()) / (np.ptp(costs) or np.inf) + 0.01 * np.linspace(0, 1, len(levels))
    return Domain(
        tuple(problem.space.categories),
        len(levels),
        problem.noisy,
        parents=problem.parents,
        ignored=tuple(tuple(axes.index(name) for name in f.ignores if name in axes) for f in levels),
        place=problem.range.place
        if problem.range
        else (line / (line.max() or 1))[:, None].tolist().__getitem__,
        ranged=bool(problem.range),
    )


@former_names(leaders="best_points", mute="missing_outputs")
@dataclass(frozen=True)
class Dataset:
    """The training data: a row for each trial, and a column of `values` and `errors` for each quantity.

    Objectives are negated where needed, so that lower is better. A failed trial's values are NaN, and
    so are those that a cheap run did not give.
    """

    problem: Problem
    points: Array
    values: Array
    errors: Array
    trials: tuple[Trial, ...]
    #: For each row, whether it is earlier data, and no run of this campaign.
    imported: NDArray[np.bool_]
    #: (rows, outputs, axes): the derivatives of `values` by the unit coordinates, or NaN. None without any.
    gradients: Array | None = None
    #: Contradictions between gradients and values that are known from other trials than these.
    distrusted: frozenset[Contradiction] = frozenset()
    #: How many rows `take` has left out.
    dropped: int = 0

    @classmethod
    def none(cls, problem: Problem) -> "Dataset":
        outputs = np.zeros((0, len(problem.quantities)))
        return cls(
            problem, np.zeros((0, problem.space.dimension + 1)), outputs, outputs, (), np.zeros(0, dtype=bool)
        )

    def __len__(self) -> int:
        return len(self.points)

    @property
    def total(self) -> int:
        """How many results it has been given."""
        return len(self) + self.dropped

    def since(self, earlier: "Dataset") -> int:
        """The first of the rows that came after those of an `earlier` state, unless some are dropped."""
        return max(len(self) - (self.total - earlier.total), 0)

    def take(self, rows: NDArray[np.intp]) -> "Dataset":
        """A copy with only these rows."""
        return Dataset(
            self.problem,
            self.points[rows],
            self.values[rows],
            self.errors[rows],
            tuple(self.trials[row] for row in rows.tolist()),
            self.imported[rows],
            None if self.gradients is None else self.gradients[rows],
            self.distrusted,
            self.total - len(rows),
        )

    def plus(self, trials: Sequence[Trial], points: Sequence[Array] | Array) -> "Dataset":
        """A copy with a row more for each of the trials, which lie at `points`."""
        if not trials:
            return self
        names = self.problem.quantities
        errors = np.transpose([[trial.stderr.get(name, 0.0) for trial in trials] for name in names])
        gradients = None
        if self.gradients is not None:
            gradients = np.concatenate([self.gradients, unit_gradients(self.problem, trials)])
        elif any(trial.gradient for trial in trials):
            gradients = unit_gradients(self.problem, [*self.trials, *trials])
        return Dataset(
            self.problem,
            np.concatenate([self.points, points]),
            np.concatenate([self.values, losses_of(self.problem, trials)]),
            np.concatenate([self.errors, errors]),
            self.trials + tuple(trials),
            np.concatenate([self.imported, [trial.origin == ADDED for trial in trials]]),
            gradients,
            self.distrusted,
            self.dropped,
        )

    @cached_property
    def at_target(self) -> NDArray[np.bool_]:
        return self.points[:, -1] == len(self.problem.fidelities) - 1

    @cached_property
    def penalties(self) -> NDArray[np.bool_]:
        """(rows, outputs): the penalty values, such as 1e10."""
        return penalty_cells(self.problem, self.points[:, -1], self.values, self.trials)

    @cached_property
    def usable(self) -> NDArray[np.bool_]:
        """The rows with a real result: neither failed, nor with a penalty value."""
        return (np.isfinite(self.values).sum(1) > 0) & (self.penalties.sum(1) == 0)

    @cached_property
    def tally(self) -> list[list[int]]:
        """By level: the usable rows, the campaign's own others, and the imported others."""
        count, kinds = len(self.problem.fidelities), ~self.usable * (1 + self.imported)
        cells = 3 * self.points[:, -1].clip(0).astype(int) + kinds
        return np.bincount(cells, minlength=3 * count).reshape(count, 3).tolist()

    @cached_property
    def simulated(self) -> Array:
        """The columns of `values` that are no formula of others, and so say how well the levels agree."""
        problem = self.problem
        return self.values[
            :, [n in problem.matches or not problem.is_composite(n) for n in problem.quantities]
        ]

    @cached_property
    def given(self) -> NDArray[np.bool_]:
        """(rows, outputs): the real results."""
        return self.usable[:, None] & ~np.isnan(self.values)

    @cached_property
    def sufficient(self) -> bool:
        """Whether every output can be modelled."""
        return bool(self.usable.sum() >= 2 and self.given.any(0).all())

    def missing_outputs(self) -> list[tuple[int, int]]:
        """Each (output, level) such that the level has results, but none with that output."""
        if (self.given == self.usable[:, None]).all():
            return []
        levels = self.points[:, -1].astype(int)
        return [
            (int(output), level)
            for level in set(levels[self.usable].tolist())
            for output in np.flatnonzero(~self.given[levels == level].any(0))
        ]

    def observations(self, output: int, start: int = 0, moderate: bool = False) -> Observations:
        """The usable results of one output, from row `start` on. With `moderate`, wild ones are moderated."""
        rows = start + np.flatnonzero(self.given[start:, output])
        values, errors = self._moderated if moderate else (self.values, self.errors)
        data = Observations(*map(tensor, (self.points[rows], values[rows, output], errors[rows, output])))
        if self.gradients is None or output >= self.gradients.shape[1]:
            return data
        # A gradient is no longer that of a value which has been clipped or compressed.
        wrong = [each.level for each in self.contradictions if each.output == self.problem.quantities[output]]
        kept = (values[rows, output] == self.values[rows, output]) & ~np.isin(self.points[rows, -1], wrong)
        gradients = np.where(kept[:, None], self.gradients[rows, output], np.nan)
        return data if np.isnan(gradients).all() else replace(data, gradients=tensor(gradients))

    @cached_property
    def contradictions(self) -> frozenset[Contradiction]:
        """The outputs and levels whose gradients do not fit the values, and so reach no model."""
        if self.gradients is None:
            return frozenset()
        values = np.where(self.given, self.values, np.nan)
        found = find_contradictions(self.problem, self.points, values, self.errors, self.gradients)
        return self.distrusted.union(found)

    @cached_property
    def _moderated(self) -> tuple[Array, Array]:
        count, given = len(self.problem.outputs), np.where(self.given, self.values, np.nan)
        values, errors = moderated(self.problem, self.points, given[:, :count])
        errors = np.hypot(self.errors[:, :count], errors)
        return np.hstack([values, given[:, count:]]), np.hstack([errors, self.errors[:, count:]])

    def residuals(self, name: str, start: int = 0) -> tuple[NDArray[np.intp], Array]:
        """The usable rows from `start` on that have a match's curve, and `Match.residuals` for each."""
        match = self.problem.matches[name]
        rows = start + np.flatnonzero(self.given[start:, self.problem.outputs.index(name)])
        residuals = [match.residuals(self.trials[row].outputs[name], stored=True) for row in rows]
        return rows, np.reshape(residuals, (len(rows), len(match.values)))

    def domain(self, output: int, part: Observations | None = None) -> Domain:
        """What a model of one output is told, or of a `part` of it, such as a component of its curves.

        Unless it is an objective, it may have its long tail on either side. And where its levels are in the
        same units, a cheap result far beyond a limit must count as that, however little the target's few
        results vary.
        """
        domain = domain_of(self.problem)
        if self.gradients is not None:
            best = self.best_points(1, int(self.points[self.usable, -1].max(initial=0)))
            domain = replace(domain, focus=tuple(best[:, :-1].ravel().tolist()))
        if part is None and output < len(self.problem.objectives):
            return domain
        data = self.observations(output) if part is None else part
        points, values = data.points.numpy(), data.values.numpy()
        levels = points[:, -1].clip(0).astype(int)
        low_tail = has_low_tail(values[levels == np.bincount(levels, minlength=1).argmax()])
        cheap = set(levels.tolist()) - {domain.target}
        alike = bool(cheap) and all(_in_same_units(points, values, t, domain.target) for t in cheap)
        return replace(domain, low_tail=low_tail, same_units=alike)

    def successes(self, start: int = 0) -> Observations:
        """1 for each usable row and −1 for each other, from row `start` on."""
        labels = tensor(2.0 * self.usable[start:] - 1)
        return Observations(tensor(self.points[start:]), labels, 0 * labels)

    def best_points(self, count: int, level: int | None = None) -> Array:
        """The points of the first of `ranked`. Any that lie outside the bounds are moved onto them."""
        best, space = self.points[self.ranked(level)[:count]], self.problem.space
        inside = space.within(best[:, :-1]).any()
        return best if inside else np.column_stack([space.snap_axes(best[:, :-1]), best[:, -1]])

    def ranked(self, level: int | None = None) -> NDArray[np.intp]:
        """The usable rows of a level, by default the target, the best first.

        Feasible ones come first, and several objectives go by Pareto rank. Those outside the bounds count
        only if there are no others.
        """
        level = len(self.problem.fidelities) - 1 if level is None else level
        if level not in self._rankings:
            self._rankings[level] = self._rank(np.flatnonzero(self.usable & (self.points[:, -1] == level)))
        return self._rankings[level]

    @cached_property
    def _rankings(self) -> dict[int, NDArray[np.intp]]:
        return {}

    def _rank(self, rows: NDArray[np.intp]) -> NDArray[np.intp]:
        inside = self.problem.space.within(self.points[rows, :-1])
        rows = rows[inside] if inside.any() else rows
        violation = np.zeros(len(rows))
        for name, limit in self.problem.constraints.items():
            values = self.problem.sign(name) * self.values[rows, self.problem.outputs.index(name)]
            violation += np.nan_to_num(np.abs(values - values.clip(*limit.bounds)))
        losses = np.nan_to_num(self.values[rows, : len(self.problem.objectives)])
        ranks = losses[:, 0]
        if losses.shape[1] > 1 and (feasible := violation == 0).any():
            ranks = np.zeros(len(rows))
            ranks[feasible] = moocore.pareto_rank(losses[feasible])
        return rows[np.lexsort((ranks, violation))]


def _in_same_units(points: Array, values: Array, level: int, target: int) -> bool:
    """Whether the designs that have run at both levels show a slope near 1, and no large offset.

    Pairs that are too few or too alike to show a slope need only be of one size. Before the target has a
    result, the units are taken to be the same, since one limit applies to all levels.
    """
    cheap, top = (
        {point[:-1].tobytes(): value for point, value in zip(points[rows], values[rows], strict=True)}
        for rows in (np.flatnonzero(points[:, -1] == each)[:_PAIRED] for each in (level, target))
    )
    pairs = np.array(sorted((cheap[key], value) for key, value in top.items() if key in cheap))
    if not len(pairs):
        return not top
    (run, rise), spread = pairs[-1] - pairs[0], np.ptp(list(cheap.values()))
    one_size = np.all((pairs.prod(1) > 0) & (np.abs(pairs).max(1) < 3 * np.abs(pairs).min(1)))
    sloped = run / 3 < rise < 3 * run or (run < spread / 4 and one_size)
    return bool(sloped and np.median(np.abs(np.diff(pairs))) < spread / 2)
