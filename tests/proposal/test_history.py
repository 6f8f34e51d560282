"""The bookkeeping of trials: restored in bulk as it was recorded, and at a cost that does not grow."""

from dataclasses import replace

import numpy as np
import pytest
from support import LEVELS, square

from mfbo_ray import Categorical, Fidelity, FidelityRange, Integer, Ordinal, Problem, Real, Trial
from mfbo_ray.problem.licences import Licences
from mfbo_ray.proposal import history as module
from mfbo_ray.proposal.history import TrialHistory

MIXED = {
    "a": Real(1, 9, log=True),
    "n": Integer(1, 3),
    "o": Ordinal([1, 2, 8]),
    "k": Categorical(["x", None]),
}
PROBLEMS = {
    "reals": square(),
    "mixed": Problem(MIXED, [Fidelity("low", ignores=["a", "k"]), Fidelity("high")]),
    "finite": Problem({"n": Integer(1, 3), "o": Ordinal([1, 2, 8])}, LEVELS),
    "listed": Problem({"a": Real(0, 1)}, LEVELS, candidates={"a": [0.1, 0.1, 0.7], "name": ["p", "q", "r"]}),
    "range": Problem(MIXED, FidelityRange({"mesh": Integer(1, 4)}, {"mesh": 4}, lambda s: s["mesh"] / 4)),
}


def random_states(problem, count):
    """Trials that start, end and start again in any order. Some lie beyond the bounds."""
    rng, space, states, open_trials = np.random.default_rng(0), problem.space, [], []
    for number in range(count):
        x = space.decode(rng.random(space.dimension).round(1))
        x |= {name: 11 for name in ("a", "o") if name in x and rng.random() < 0.1}
        name, origin = (
            rng.choice([f.name for f in problem.fidelities]),
            rng.choice(["data", "design", "search"]),
        )
        open_trials.append(Trial(id=number, x=x, fidelity=name, cost=rng.random(), origin=str(origin)))
        states.append(open_trials[-1])
        if rng.random() < 0.9:
            old = open_trials.pop(rng.integers(len(open_trials)))
            status = rng.choice(["done", "done", "failed", "cancelled", "discarded"]).item()
            status = "running" if old.status == "cancelled" else status
            states.append(replace(old, status=status, cost=rng.random(), seconds=rng.random()))
            open_trials += states[-1:] * (status in ("running", "cancelled"))
    return states


def books(history):
    unit = np.full(history.problem.space.dimension, 0.3)
    forecasts = [(history.costs.reserve(t, unit), history.costs.seconds(t, unit)) for t in history.levels]
    kept = {
        name: part
        for name, part in vars(history).items()
        if name not in ("room", "costs", "_points", "cancelled")
    }
    return kept | {"points": history.points.tolist(), "order": list(history.pending), "costs": forecasts}


@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
def test_restoring_gives_the_books_that_recording_each_state_does(problem, monkeypatch):
    monkeypatch.setattr(module, "_BLOCK", 64)
    recorded, restored = TrialHistory(problem, 500, None), TrialHistory(problem, 500, None)
    for state in (states := random_states(problem, 200)):
        recorded.record(state)
    restored.restore(states[:-20])
    for state in states[-20:]:
        restored.record(state)
    assert books(restored) == books(recorded)
    assert recorded.left == 500 - sum(trial.charge for trial in recorded.trials)
    for trial in recorded.trials:
        level, standing = problem.level(trial.fidelity), trial.status not in ("cancelled", "discarded")
        assert restored.has_run(trial.x, level) or not standing


def test_licences_are_counted_by_level_and_not_by_pending_trial(monkeypatch):
    problem = square(fidelities=[Fidelity("low", 0.1), Fidelity("high", 1, resources={"licence": 2})])
    history, takes = TrialHistory(problem, 500, None), []
    history.available = {"licence": 200}
    for number in range(100):
        assert not history.unlicensed()
        history.record(Trial(id=number, x={"a": number / 100, "b": 0}, fidelity="high", origin="search"))
    monkeypatch.setattr(Licences, "take", lambda *given, take=Licences.take: takes.append(take(*given)))
    assert history.unlicensed() == {1} and len(takes) == 1
    history.record(replace(history.trials[7], status="cancelled"))
    assert not history.unlicensed()
