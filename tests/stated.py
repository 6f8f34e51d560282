"""Problems with formulas, lists, gradients, conditions and candidates, and their results without a search."""

from dataclasses import replace

import numpy as np
from support import LEVELS

from mfbo_ray import Categorical, Limit, Match, Ordinal, Problem, Real, Result, Trial, load
from mfbo_ray.optimizer.results import with_answer
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import end_event, trial_event
from mfbo_ray.storage.journal import JournalWriter
from mfbo_ray.storage.settings import Settings


def decay(points=12, pairs=False, slopes=True, **match):
    """A curve to match, at rate 1.5 and height 2. The cheap level lies too high."""
    times = np.linspace(0, 3, points)

    def evaluate(x, fidelity):
        at = np.linspace(0, 3, points + 7) if pairs else times
        curve = x["height"] * np.exp(-x["rate"] * at) + 0.1 * (fidelity == "low")
        gradient = {"y [m]": {"height": np.exp(-x["rate"] * at)}, "end": {"rate": -3 * curve[-1]}}
        return {
            "y [m]": np.c_[at, curve] if pairs else curve,
            "end": curve[-1],
            "gradient": gradient if slopes else {},
        }

    objectives = {"y [m]": Match(2 * np.exp(-1.5 * times), at=times, **match)}
    return Problem({"rate": Real(0.5, 3), "height": Real(1, 3)}, LEVELS, evaluate, objectives=objectives)


def fly(x, fidelity):
    lift = x["span"] + 0.1 * x["skin"] + (x["web"] if x["rib"] == "box" else 0) + 0.2 * (fidelity == "low")
    return {"lift": lift, "drag": 1 + (x["span"] - 2) ** 2, "heat": 3.0, "stress": [x["span"], 2 * lift]}


WING = Problem(
    {
        "span": Real(1, 4),
        "skin": Ordinal([1 / 3, 2.2, 4.7, 10], log=True),
        "rib": Categorical(["plain", "box"]),
        "web": Real(0, 1, step=1 / 3, when="rib == 'box'"),
    },
    LEVELS,
    fly,
    objectives={"ratio": "max"},
    constraints={"peak": Limit(max=50), "area": Limit(max=100)},
    derived={"ratio": "lift / drag", "peak": "max(stress)", "area": "span * skin", "warm": "2 * heat"},
)

#: The first two rows have equal features, and `yield` is also the output.
SOLVENTS = Problem(
    ["size"],
    LEVELS,
    lambda x, fidelity: {"yield": -x["size"] - len(x["name"])},
    objectives={"yield": "max"},
    candidates=[
        {"name": "C1CC1", "size": 1 / 3, "code": "0012", "yield": 70.5},
        {"name": "c1cc1", "size": 1 / 3, "code": "0012", "yield": 70.5},
        {"name": "=water", "size": 0.5, "code": None, "yield": 90.25},
        {"name": "oil", "size": 2 / 3, "code": "7", "yield": 10.0},
    ],
)


def answered(problem, count=6):
    """The result of random designs, or of the candidates. The fidelities take turns."""
    space, rng, trials = problem.space, np.random.default_rng(0), []
    units = space.spread(rng.random((count, space.dimension))) if space.rows is None else space.rows[:count]
    for number, x in enumerate(map(space.decode, units)):
        level = problem.fidelities[-(number % 2)]
        trial = Trial(id=number, x=x, fidelity=level.name, cost=level.cost, origin="search")
        trial = replace(trial, started=1e9 + number, finished=1e9 + number + 1)
        trials.append(with_answer(problem, trial, problem.evaluate(x, level.name)))
    return Result(problem, trials, count, "budget")


def saved(directory, result):
    """The result as a campaign's folder."""
    directory.mkdir(exist_ok=True)
    folder.begin(directory, result.problem, Settings(budget=result.budget, workers=1), [])
    with JournalWriter(directory) as journal:
        journal.append([*map(trial_event, result.trials), end_event("budget")])
    return load(directory)


def contents(trials):
    return [(t.x, t.fidelity, t.status, t.value, t.outputs, t.gaps, t.gradient) for t in trials]
