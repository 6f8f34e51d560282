"""Thousands of results: the work is bounded, and they still improve the answer."""

from concurrent.futures import Future

import numpy as np
import pytest
from support import LEVELS, bowl, cube, square

from mfbo_ray import Limit, Optimizer, Problem, Strategy, Trial
from mfbo_ray.proposal import retention
from mfbo_ray.proposal.dataset import Dataset
from mfbo_ray.proposal.model_manager import MAX_OBSERVATIONS, ModelManager
from mfbo_ray.proposal.recommendation import recommend
from mfbo_ray.proposal.retention import MOST_ROWS, NEWEST, model_rows, promising_designs, thinned
from mfbo_ray.surrogates import AR1, GP
from mfbo_ray.surrogates.base import at_level, tensor


def plus(dataset, x, levels, **outputs):
    """A NaN value is a failed trial."""
    rows = (dict(zip(outputs, row, strict=True)) for row in np.transpose(list(outputs.values())).tolist())
    trials = [
        Trial(id=dataset.total + n, x={}, fidelity="", outputs={} if np.isnan(row["value"]) else row)
        for n, row in enumerate(rows)
    ]
    return dataset.plus(trials, np.column_stack([x, np.broadcast_to(levels, len(x))]))


def test_thinning_keeps_the_best_and_the_newest_and_the_share_of_failures():
    rng, dataset = np.random.default_rng(0), Dataset.none(square())
    x, levels = rng.random((40_000, 2)), rng.random(40_000) < 0.2
    values = np.where(rng.random(40_000) < 0.3, np.nan, ((x - 0.3) ** 2).sum(1))
    for rows in np.split(np.arange(40_000), 16):
        dataset = thinned(plus(dataset, x[rows], levels[rows], value=values[rows]))
        assert len(dataset) <= MOST_ROWS and dataset.total == rows[-1] + 1
    kept = [trial.id for trial in dataset.trials]
    assert kept == sorted(kept) and kept[-NEWEST:] == list(range(40_000 - NEWEST, 40_000))
    np.testing.assert_array_equal(dataset.points[:, :2], x[kept])
    for level in (0, 1):
        assert set(np.argsort(np.where(levels == level, values, np.nan))[:500]) <= set(kept)
    far = ((dataset.points[:, :2] - 0.3) ** 2).sum(1) > 0.2
    assert (~dataset.usable[far]).mean() == pytest.approx(0.3, abs=0.05)


def test_the_model_of_a_limit_holds_the_best_feasible_results():
    x = np.random.default_rng(0).random((6000, 2))
    problem = square(fidelities=LEVELS[1:], constraints={"stress": Limit(min=0.5)})
    dataset = plus(Dataset.none(problem), x, 0, value=x.sum(1), stress=x[:, 0])
    best = np.argsort(np.where(x[:, 0] >= 0.5, x.sum(1), np.inf))[:100]
    for output in (0, 1):
        assert set(best) <= set(model_rows(dataset, dataset.given[:, output], 400))


def needle(x):
    """A bowl, and far from it a well that holds about 4 of 9,000 random designs."""
    return ((x - 0.2) ** 2).sum(-1) / 4 - 2 * np.exp(-((x - 0.75) ** 2).sum(-1) / 0.1**2)


def around_a_needle(sign):
    x = np.random.default_rng(0).random((9000, 4))
    x[:8] /= 2
    dataset = plus(Dataset.none(Problem(cube(4), LEVELS)), x, 0, value=sign * needle(x))
    return plus(dataset, x[:8], 1, value=needle(x[:8]))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_most_promising_cheap_design_is_known_for_either_sign(sign):
    dataset = around_a_needle(sign)
    assert needle(promising_designs(dataset, 3)[0]) == needle(dataset.points[:, :-1]).min()


def test_a_well_that_only_a_few_of_many_cheap_results_touch_is_found():
    dataset = around_a_needle(1)
    assert needle(dataset.problem.space.encode(recommend(AR1(), dataset).x)) < -1


def test_noisy_results_beyond_the_models_room_are_nearly_as_good_as_in_it():
    rng, at = np.random.default_rng(0), at_level(tensor(np.linspace(0, 1, 200)[:, None]), 0)
    x, problem = rng.random((1500, 1)), Problem(cube(1), LEVELS[1:], noisy=True)
    dataset = plus(Dataset.none(problem), x, 0, value=np.sin(9 * x[:, 0]) + rng.standard_normal(1500))
    data = dataset.observations(0)
    few = GP(warp=False).fit(data[:100], dataset.domain(0))
    exact, pooled = few.observe(data[100:]), few.pooled(data[100:])
    assert len(pooled.points) == 100
    (mean, variance), (own, own_variance) = exact.moments(at), pooled.moments(at)
    # A fifteenth of the data is off by about √14 of the exact model's deviations.
    assert ((few.mean(at) - mean).square() / variance).mean() > 4
    assert ((own - mean).square() / variance).mean() < 1
    assert 0.8 < (own_variance / variance).mean() < 3


def test_a_model_of_ten_times_the_noisy_results_has_under_half_the_error():
    """Averaging ten would give a third."""
    rng, problem = np.random.default_rng(0), Problem(cube(2), LEVELS[1:], noisy=True)
    x, at = rng.random((10_000, 2)), rng.random((400, 2))
    values, errors = np.sin(5 * x).sum(1) + rng.standard_normal(len(x)), []
    for count in (1000, 10_000):
        dataset = plus(Dataset.none(problem), x[:count], 0, value=values[:count])
        posterior = ModelManager(GP(warp=False), dataset).update().objective
        predicted = posterior.warp.invert(posterior.mean(at_level(tensor(at), 0)), 0).numpy()
        errors.append(np.std(predicted - np.sin(5 * at).sum(1)))
    assert errors[1] < errors[0] / 2


def test_a_flood_of_results_does_not_swell_the_model():
    class Stalled:
        def submit(self, job):
            return Future()

    rng, models = np.random.default_rng(0), ModelManager(AR1(), Dataset.none(square()), Stalled())
    for count in (300, 2500):
        x = rng.random((count, 2))
        models.dataset = plus(models.dataset, x, np.arange(count) % 2, value=np.sin(5 * x).sum(1))
        held = len(models.update().objective.points)
    assert held == MAX_OBSERVATIONS


def test_a_campaign_learns_from_each_result_across_a_thinning(monkeypatch):
    for name, rows in {"MOST_ROWS": 120, "NEWEST": 20, "_EARLIEST": 4, "_EACH": 10, "_SAMPLE": 20}.items():
        monkeypatch.setattr(retention, name, rows)
    optimizer = Optimizer(square(), 1000, strategy=Strategy(acquisition="ei"))
    for x in map(optimizer.problem.space.decode, np.random.default_rng(0).random((115, 2))):
        optimizer.add(x, "high", bowl(x, "high"))
    while len(optimizer.trials) < 150:
        for trial in optimizer.ask(3):
            optimizer.tell(trial.id, bowl(trial.x, trial.fidelity))
    (last,) = optimizer.ask()
    for state in optimizer._proposer._states.values():
        held = state.models.update().objective.points.numpy()
        assert len(np.unique(held, axis=0)) == len(held) and len(state.dataset()) <= 120
        assert (held[-3:] == state.dataset().points[-3:]).all()
    assert optimizer._proposer._results().total == last.id == len(optimizer.result().trials) - 1
