"""A campaign goes on in its folder after its problem is edited."""

from dataclasses import replace

import numpy as np
import pytest
from support import bowl, drive, journaled, square

from mfbo_ray import Categorical, Command, Fidelity, InputError, Limit, Ordinal, Problem, Real, Strategy, load
from mfbo_ray.runtime import offline_ask_tell, steering_client
from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign, trial_event
from mfbo_ray.storage.journal import JournalWriter
from mfbo_ray.storage.settings import Settings

LOW, HIGH = Fidelity("low", cost=0.1), Fidelity("high", cost=1)
BASE = Problem({"a": Real(0, 1), "kind": Categorical(["x", "y"])}, [LOW, HIGH], objectives={"mass": "min"})


def solve(x):
    mass = (x["a"] - 0.3) ** 2 + {"x": 0.1, "y": 0, "z": -1}[x["kind"]] + x.get("b", 0.5) - 0.5
    return {"mass": mass, "sag": 1 - x["a"]}


ROWS = [
    (x := {"a": a, "kind": kind}) | {"fidelity": "high"} | solve(x)
    for a in np.linspace(0, 1, 6).round(1).tolist()
    for kind in "xy"
]


def edited(**variables):
    return replace(BASE, variables=BASE.variables | variables)


def run(home, problem, budget, data=None):
    while trials := offline_ask_tell.ask(home, problem, Settings(budget=budget), 2, data):
        steering_client.tell(home, [{"trial.id": t.id} | solve(t.x) for t in trials])
    return load(home)


@pytest.fixture
def home(tmp_path):
    (trial,) = offline_ask_tell.ask(tmp_path, BASE, Settings(budget=1), 1, ROWS)
    steering_client.tell(tmp_path, [{"trial.id": trial.id, "trial.error": "it broke"}])
    return tmp_path


def said(home):
    return " ".join(text for _, text in Campaign.open(home).changes)


def test_results_outside_narrower_bounds_teach_the_model_and_are_not_the_answer(home):
    problem = edited(a=Real(0.41, 0.59))
    folder.begin(home, problem, Settings(budget=3), [])
    result = load(home)
    assert "a was from 0 to 1, and is now from 0.41 to 0.59. 1" in said(home) and result.best is None
    optimizer = ResumableOptimizer(problem, None, Settings(budget=3))
    optimizer.restore(Campaign.open(home))
    x = {"a": 0.5, "kind": "y"}
    # Moved onto the bounds, or left out, they would predict 0.05 or nothing.
    assert optimizer.predict([x])[0] == pytest.approx(solve(x)["mass"], abs=0.005)
    best = run(home, problem, 4).best
    assert best.x == {"a": pytest.approx(0.41, abs=0.01), "kind": "y"}
    assert run(home, BASE, 4).best.x == {"a": 0.2, "kind": "y"}


def test_another_choice_a_new_variable_and_a_new_level_are_searched(home):
    problem = edited(kind=Categorical(["z", "x", "y"]), b=Real(0, 1, default=0.5))
    problem = replace(problem, fidelities=[replace(LOW, cost=0.2), Fidelity("mid", cost=0.4), HIGH])
    result = run(home, problem, 9, ROWS)
    assert [trial.x["b"] for trial in result.trials[:13]] == [0.5] * 13
    assert sum(trial.origin == "data" for trial in result.trials) == len(ROWS)
    assert result.best.x["kind"] == "z" and result.best.x["b"] < 0.5
    assert "mid" in {trial.fidelity for trial in result.trials}
    for words in (
        "now one of z, x, y",
        "b is new. Earlier trials take 0.5",
        "mid is new",
        "0.1, and is now 0.2",
    ):
        assert said(home).count(words) == 1


def test_a_new_limit_judges_old_results_by_the_outputs_that_they_have(tmp_path):
    first = [{"a": a, "kind": "y"} for a in (0.3, 0.6, 0.9)]
    trials = offline_ask_tell.ask(home := tmp_path, BASE, Settings(budget=3, first=first), 3)
    with JournalWriter(home) as journal:
        done = (replace(t, status="done", outputs=solve(t.x), value=solve(t.x)["mass"]) for t in trials)
        journal.append(map(trial_event, done))
    limited = replace(BASE, derived={"twice": "2 * sag"}, constraints={"twice": Limit(max=1)})
    folder.begin(home, limited, Settings(budget=3), [])
    assert load(home).best.x["a"] == 0.6 and "The limit on twice is new: at most 1." in said(home)
    unknown = replace(limited, constraints={"extra": Limit(max=2)})
    folder.begin(home, unknown, Settings(budget=3), [])
    assert load(home).best is None and "3 of the target's trials did not give extra" in said(home)
    again = Settings(budget=4, first=[first[0], first[0]])
    (trial,) = offline_ask_tell.ask(home, unknown, again, 1)
    assert (trial.x, trial.fidelity) == (first[0], "high")


def test_stock_sizes_may_be_dropped_and_put_in_order(tmp_path):
    problem = Problem({"t": Categorical([2, 4])})
    trials = offline_ask_tell.ask(tmp_path, problem, Settings(budget=5), 2)
    steering_client.tell(tmp_path, [{"trial.id": t.id, "value": t.x["t"]} for t in trials])
    trials = offline_ask_tell.ask(tmp_path, Problem({"t": Ordinal([3, 4, 5])}), Settings(budget=5), 5)
    assert sorted(t.x["t"] for t in trials) == [3, 5] and load(tmp_path).best.x == {"t": 4}


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (edited(b=Real(0, 1)), "'b' is new .give it a default"),
        (replace(BASE, variables={"a": Real(0, 1)}), "'kind' is gone"),
        (edited(kind=Categorical(["x", "z"])), "place for 'y'.*known"),
        (edited(a=Real(0.1, 1, log=True)), "place for 0.0"),
        (edited(a=Real(0.4, 0.4)), "place for"),
        (edited(a=Real(0, 1, when="kind == 'x'")), "when"),
        (replace(BASE, fidelities=[LOW, HIGH, Fidelity("finer", cost=1)]), "the target was 'high'"),
        (replace(BASE, fidelities=[Fidelity("low"), Fidelity("high")]), "declared and learned"),
        (replace(BASE, objectives={"mass": "max"}), "objective 'mass'"),
        (replace(BASE, noisy=True), "noisy"),
    ],
)
def test_an_edit_that_makes_old_results_wrong_is_refused(home, problem, message):
    before = (home / "journal.jsonl").read_bytes()
    with pytest.raises(InputError, match=message):
        offline_ask_tell.ask(home, problem, Settings(budget=5), 1)
    assert (home / "journal.jsonl").read_bytes() == before


def test_a_command_may_change_only_to_pass_a_new_variable_on(tmp_path):
    def stated(*words, **variables):
        return Problem({"a": Real(0, 1), **variables}, evaluate=Command(["echo", "{a}", *words]))

    (trial,) = offline_ask_tell.ask(tmp_path, stated("--mesh", "8"), Settings(budget=5), 1)
    steering_client.tell(tmp_path, [{"trial.id": trial.id, "value": 1}])
    campaign, b = Campaign.open(tmp_path), Real(0, 1, default=0)
    assert folder.check_problem(campaign, stated("--mesh", "8", "--b", "{b:.3f}", b=b))
    with pytest.raises(InputError, match="the command of"):
        folder.check_problem(campaign, stated("--b", "{b}", "--mesh", "9", b=b))


@pytest.mark.parametrize("search", ["auto", "turbo"])
def test_no_search_proposes_outside_narrower_bounds(tmp_path, search, caplog):
    wide = square(
        lambda x, f: {"value": bowl(x, f), "sum": x["a"] + x["b"]}, constraints={"sum": Limit(min=0.9)}
    )
    journaled(tmp_path, wide, budget=5)
    narrow = replace(wide, variables={"a": Real(0.5, 0.9), "b": Real(0.1, 0.6, step=0.05)})
    settings = Settings(budget=10)
    optimizer = ResumableOptimizer(narrow, Strategy(search=search), settings)
    optimizer.restore(campaign := folder.begin(tmp_path, narrow, settings, []))
    result = drive(optimizer, workers=2)
    new = result.trials[len(campaign.trials) :]
    assert len(new) > 4 and all(
        0.5 <= t.x["a"] <= 0.9 and round(t.x["b"] * 20, 9) in range(2, 13) for t in new
    )
    assert (
        result.best.x
        == result.estimate.x | {"a": result.best.x["a"]}
        == {"a": pytest.approx(0.5, abs=0.02), "b": 0.6}
    )
    assert "stands in" not in caplog.text


def test_a_formula_survives_new_spaces_and_bounds_that_leave_out_every_result(tmp_path, caplog):
    def stated(low, high, text):
        return Problem({"a": Real(low, high)}, objectives={"ratio": "min"}, derived={"ratio": text})

    first = [{"a": a} for a in (0, 0.1, 0.3, 0.9)]
    trials = offline_ask_tell.ask(tmp_path, stated(0, 1, "up/down"), Settings(budget=9, first=first), 3)
    steering_client.tell(tmp_path, [{"trial.id": t.id, "up": 1 + t.x["a"], "down": 2} for t in trials])
    trials = offline_ask_tell.ask(tmp_path, stated(0.5, 0.8, "up / down"), Settings(budget=9), 2)
    assert trials[0].origin == "search" and "stands in" not in caplog.text
    assert "1 of the queued designs may no longer run" in said(tmp_path)
