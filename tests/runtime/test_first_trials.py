"""The trials that a campaign starts before torch has loaded."""

import subprocess
import sys
from dataclasses import replace

import pytest
from support import LEVELS, events, square

from mfbo_ray import Fidelity, InputError, Integer, Interval, Problem, Strategy, load_problem, optimize
from mfbo_ray.problem.queued import first_designs
from mfbo_ray.runtime.first_trials import FirstTrials
from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer
from mfbo_ray.storage.settings import Settings

LICENSED = [LEVELS[0], replace(LEVELS[1], resources={"licence": 1})]
CASES = {
    **{
        f"{name} for {runs}": (name, {"budget": runs}, None)
        for name in ("forrester", "hartmann3", "gramacy", "branin-currin", "thermal-fin-mesh", "cantilever")
        for runs in (1.5, 14, 40)
    },
    "one level": (square(fidelities=LEVELS[1:]), {"budget": 20}, None),
    "learned costs": (square(fidelities=[Fidelity("low"), Fidelity("high")]), {"budget": 500}, None),
    "chosen sizes": (square(), {"budget": 20}, {"low": 2, "high": 4}),
    "few trials": (square(), {"budget": 20, "max_trials": 4}, None),
    "a licence": (square(fidelities=LICENSED), {"budget": 40, "available": {"licence": 1}}, None),
    "first": (
        square(),
        {"budget": 14, "first": [{"a": 0, "b": 0}, {"a": 1, "b": 0, "fidelity": "low"}]},
        None,
    ),
    "two designs": (Problem({"n": Integer(0, 1)}, LEVELS), {"budget": 40}, None),
    "a known constraint": (square(known=["a + b <= 0.05"]), {"budget": 14}, None),
}


@pytest.mark.parametrize(("problem", "options", "initial"), CASES.values(), ids=CASES)
def test_they_are_the_optimizers_own_and_it_goes_on_from_them(problem, options, initial):
    problem = load_problem(problem) if isinstance(problem, str) else problem
    settings, strategy = Settings(seed=3, wait="never", **options), Strategy(initial=initial)
    settings = replace(settings, budget=settings.budget * (problem.target.cost or 1))
    queue = first_designs(problem, settings.first, [])
    trials = FirstTrials(problem, strategy, settings).take(1000, queue)
    alone, heir = (ResumableOptimizer(problem, strategy, settings) for _ in range(2))
    alone.queue_first()
    expected = alone.ask(len(trials) + 2)
    assert trials and trials == expected[: len(trials)]
    assert FirstTrials(problem, strategy, settings).take(2, queue) == trials[:2]
    for trial in trials[:2]:
        heir.record(trial)
    assert heir.ask(len(expected) - len(heir.trials)) == expected[len(trials[:2]) :]


@pytest.mark.parametrize(
    ("options", "initial"),
    [({"budget": 0.5}, None), ({"goal": {"lift": 1}}, None), ({}, {"medium": 2}), ({}, [1, 2, 3]), ({}, -1)],
)
def test_they_refuse_what_the_optimizer_refuses(options, initial):
    messages = []
    for kind in (FirstTrials, ResumableOptimizer):
        with pytest.raises(InputError) as refusal:
            kind(square(), Strategy(initial=initial), Settings(**{"budget": 10} | options))
        messages.append(str(refusal.value))
    assert messages[0] == messages[1]


def test_they_leave_other_strategies_and_their_refusals_to_the_optimizer():
    assert FirstTrials.serves(square(), Strategy(initial=3))
    assert not FirstTrials.serves(square(), Strategy(search="turbo"))
    uncertain = {"uncertain": {"load": Interval(0, 1)}, "objectives": {"mass": "min", "drag": "min"}}
    with pytest.raises(InputError, match="under uncertainty it optimizes one objective"):
        optimize(square(**uncertain), 10)


PROGRAM = """
import sys
from mfbo_ray.cli import app

app([*"run forrester --budget 2 --workers 2 --dir run".split(), *sys.argv[1:]], standalone_mode=False)
assert not {"torch", "mlflow", "pandas", "matplotlib"} & set(sys.modules)
"""


def test_a_campaign_starts_them_without_torch_and_its_coordinator_takes_them_over(
    shared_ray, store, tmp_path
):
    flags = ["--address", shared_ray, "--tracking-uri", store]
    done = subprocess.run([sys.executable, "-c", PROGRAM, *flags], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    journal = events(tmp_path / "run")
    kinds = [entry["event"] for entry in journal]
    assert kinds[:5] == ["session", "files", "trial", "trial", "coordinator"]
    for number in (0, 1):
        own = [entry for entry in journal if entry["event"] == "trial" and entry["id"] == number]
        assert [entry["status"] for entry in own] == ["running", "done"]
        assert own[1]["started"] < journal[4]["time"]
