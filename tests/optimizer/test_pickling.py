"""An optimizer is pickled or copied at any time, with any part, and goes on as the original would."""

import copy
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import ROOT, bowl, identities, square

from mfbo_ray import Interval, Limit, Optimizer, Strategy
from mfbo_ray.acquisition import Pointwise
from mfbo_ray.surrogates import NAMED


def pickled(optimizer):
    return pickle.loads(pickle.dumps(optimizer))


def step(optimizer):
    """Two trials, of which one stays pending."""
    trials = optimizer.ask(2)
    optimizer.tell(trials[0].id, optimizer.problem.evaluate(trials[0].x, trials[0].fidelity))
    return identities(trials)


def started(problem, **strategy):
    effort = "auto" if problem.uncertain else {"candidates": 64, "restarts": 1, "steps": 3}
    optimizer = Optimizer(
        problem, 99, strategy=Strategy(initial=[5, 3], acquisition_optimizer=effort, **strategy)
    )
    for trial in optimizer.ask(8):
        optimizer.tell(trial.id, problem.evaluate(trial.x, trial.fidelity))
    step(optimizer)
    return optimizer


def own_part():
    class Local(Pointwise):
        def value(self, mean, variance, belief):
            return variance.sqrt() - mean

    return Local()


def limited(x, fidelity):
    return None if x["a"] > 0.8 else {"value": bowl(x, fidelity), "sum": x["a"] + x["b"]}


CASES = {
    **{name: (square(), {"surrogate": name}) for name in NAMED if name != "gp"},
    **{name: (square(), {"search": name}) for name in ("turbo", "embedding", "active-subspace", "additive")},
    **{name: (square(), {"acquisition": name}) for name in ("thompson", "hedge", "kg")},
    "nested": (square(), {"fidelity": "nested", "batch": "joint"}),
    "kernel": (square(), {"surrogate": {"name": "ar1", "kernel": "matern32"}}),
    "local class": (square(lambda x, fidelity: bowl(x, fidelity)), {"acquisition": own_part()}),
    "limits": (square(limited, constraints={"sum": Limit(max=0.9)}, known=lambda x: x["b"] > 0.1), {}),
    "uncertain": (square(uncertain={"load": Interval(0, 1)}), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_pickle_and_a_copy_go_on_as_the_original_does(name):
    problem, strategy = CASES[name]
    optimizer = started(problem, **strategy)
    twins = [pickled(optimizer), copy.deepcopy(optimizer)]
    assert [step(twin) for twin in twins] == [step(optimizer)] * 2


def test_it_goes_on_in_another_process():
    optimizer = started(square())
    code = (
        "import pickle, sys; optimizer = pickle.load(sys.stdin.buffer); "
        "print([trial.x for trial in optimizer.ask(3)])"
    )
    other = subprocess.run(
        [sys.executable, "-c", code],
        input=pickle.dumps(optimizer),
        cwd=ROOT / "tests",
        capture_output=True,
        check=True,
    )
    assert other.stdout.decode().strip() == str([trial.x for trial in optimizer.ask(3)])


def test_a_refit_in_the_background_and_a_simulator_that_holds_a_lock_are_no_obstacle():
    with ThreadPoolExecutor(1) as executor:
        optimizer = Optimizer(square(), 99, strategy=Strategy(initial=[5, 3]), executor=executor)
        for _ in range(7):
            step(optimizer)
        assert pickled(optimizer).ask()[0].origin == copy.copy(optimizer).ask()[0].origin == "search"
        assert len(optimizer.trials) == 14
    lock = threading.Lock()
    optimizer = started(square(lambda x, fidelity: lock.locked() or bowl(x, fidelity)))
    assert step(copy.deepcopy(optimizer)) == step(optimizer)
