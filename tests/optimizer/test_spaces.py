"""Campaigns on stock sizes, conditions, mixtures and candidates."""

import copy

import numpy as np
import pandas
import pytest
from scipy import stats
from support import LEVELS, cube, drive, proposed, square, vector

from mfbo_ray import (
    Categorical,
    InputError,
    Integer,
    Interval,
    Limit,
    Optimizer,
    Ordinal,
    Problem,
    Real,
    Strategy,
)
from mfbo_ray.acquisition.expected_improvement import log_expected_improvement
from mfbo_ray.proposal import candidate_pool
from mfbo_ray.surrogates.base import at_level, tensor

E12 = [
    round(size * decade, 1)
    for decade in (1, 10)
    for size in (1, 1.2, 1.5, 1.8, 2.2, 2.7, 3.3, 3.9, 4.7, 5.6, 6.8, 8.2)
]


def test_the_order_of_stock_sizes_finds_the_best_of_thousands():
    def miss(x, fidelity):
        return (np.log(vector(x) / [3.3, 47, 12]) ** 2).sum() + 0.2 * (fidelity == "low") * np.log(x["a"])

    problem = Problem(dict.fromkeys("abc", Ordinal(E12, log=True)), LEVELS, miss)
    assert drive(Optimizer(problem, 12), workers=2).best.x == {"a": 3.3, "b": 47, "c": 12}


def test_numeric_choices_get_one_hint(caplog):
    problem = Problem({"r": Categorical(E12), "flag": Categorical([0, 1]), "size": Ordinal(E12)})
    Optimizer(problem, 5), Optimizer(problem, 5)
    assert caplog.text.count("The choices of r are numbers, but choices are unordered") == 1


@pytest.mark.parametrize("search", ["auto", "turbo"])
def test_no_two_runs_differ_only_in_an_inactive_variable(search):
    def mass(x, fidelity):
        return 0.1 * (x["n"] - 3) ** 2 + (0.05 if x["rib"] == "none" else (x["h"] - 7) ** 2 / 9)

    variables = {
        "rib": Categorical(["none", "box"]),
        "n": Integer(1, 4),
        "h": Real(1, 9, when="rib == 'box'", default=4),
    }
    optimizer = Optimizer(Problem(variables, LEVELS, mass), 16, strategy=Strategy(search=search))
    result = drive(optimizer, workers=3)
    bare = [(t.fidelity, t.x["n"]) for t in result.trials if t.x["rib"] == "none"]
    assert len(set(bare)) == len(bare) > 0 and {t.x["h"] for t in result.trials if t.x["rib"] == "none"} == {
        4
    }
    assert result.best.value <= 0.05
    means, deviations = optimizer.predict([{"rib": "none", "n": 2, "h": h} for h in (1, 9)])
    assert (means[0], deviations[0]) == pytest.approx((means[1], deviations[1]))


def test_a_space_with_conditions_is_exhausted_after_its_distinct_designs():
    variables = {"fins": Integer(0, 2), "pitch": Ordinal([1, 2, 5], when="fins > 1")}
    result = drive(Optimizer(Problem(variables, evaluate=lambda x, _: sum(x.values())), 20))
    assert (len(result.trials), result.stop_reason) == (5, "exhausted")


@pytest.mark.parametrize(
    ("centre", "optimum", "search"),
    [
        ([0.3, 0.1, 0.2, 0.25, 0.15], [0.3, 0.1, 0.2, 0.25, 0.15], "auto"),
        ([0.7, 0.5, -0.2, -0.2, -0.1], [0.6, 0.4, 0, 0, 0], "auto"),
        ([0.7, 0.5, -0.2, -0.2, -0.1], [0.6, 0.4, 0, 0, 0], "turbo"),
        ([1.3, 0, 0, -0.1, 0], [1, 0, 0, 0, 0], "auto"),
    ],
)
def test_a_mixture_is_searched_on_its_simplex_with_faces_and_corners(centre, optimum, search):
    def distance(x, fidelity):
        return ((vector(x) - centre) ** 2).sum() + 0.05 * x["x0"] * (fidelity == "low")

    problem = Problem(cube(5), LEVELS, distance, known="x0 + x1 + x2 + x3 + x4 == 1")
    result = drive(Optimizer(problem, 20, strategy=Strategy(search=search)), workers=2)
    assert all(sum(trial.x.values()) == 1 for trial in result.trials) and sum(result.estimate.x.values()) == 1
    assert vector(result.best.x) == pytest.approx(optimum, abs=0.04)  # By chance: about 1 in 1,000 runs.
    assert [part == 0 for part in result.best.x.values()] == [part == 0 for part in optimum]


def test_a_mixture_keeps_a_narrow_inequality_and_a_limit_too():
    def blend(x, fidelity):
        return {"value": -x["x0"], "sulphur": x["x0"] + 0.5 * x["x1"]}

    known = ["x0 + x1 + x2 + x3 == 1", "0.2 <= x1 <= 0.2002"]
    result = drive(
        Optimizer(Problem(cube(4), LEVELS, blend, known=known, constraints={"sulphur": Limit(max=0.6)}), 10)
    )
    assert all(result.problem.allows(trial.x) for trial in result.trials)
    assert result.best.value == pytest.approx(-0.5, abs=0.01)


def test_equalities_that_contradict_each_other_are_refused():
    with pytest.raises(InputError, match=r"known\[0\].*together with known\[1\]"):
        Optimizer(Problem(cube(3), known=["x0 + x1 == 1", "x0 + x1 == 0.5"]), 5)


def table(rows, seed=0):
    frame = pandas.DataFrame(np.random.default_rng(seed).random((rows, 3)), columns=list("abc"))
    return frame.assign(name=[f"m{row}" for row in range(rows)])


def bowl(x, fidelity):
    return (
        (x["a"] - 0.3) ** 2 + (x["b"] - 0.7) ** 2 + (x["c"] - 0.5) ** 2 + 0.05 * x["a"] * (fidelity == "low")
    )


@pytest.mark.parametrize("cached", [10**9, 1])
def test_only_rows_run_each_once_at_a_level_and_the_best_is_found(cached, monkeypatch):
    monkeypatch.setattr(candidate_pool, "_CACHED", cached)
    frame = table(6000)
    result = drive(
        Optimizer(Problem(list("abc"), LEVELS, bowl, candidates=frame, known="c <= 0.45"), 14), workers=3
    )
    rows = {row["name"]: row for row in frame[frame.c <= 0.45].to_dict("records")}
    assert all(rows[x["name"]] == x for x in [result.estimate.x, *(trial.x for trial in result.trials)])
    assert len({(t.x["name"], t.fidelity) for t in result.trials}) == len(result.trials)
    assert result.best.x == min(rows.values(), key=lambda x: bowl(x, "high"))


def test_every_row_is_scored_at_its_own_values():
    problem = Problem(list("abc"), evaluate=bowl, candidates=table(5000))
    optimizer = Optimizer(problem, 30)
    while len(proposed(optimizer.result())) < 3:
        (trial,) = optimizer.ask()
        optimizer.tell(trial.id, bowl(trial.x, ""))
    (trial,) = (twin := copy.deepcopy(optimizer)).ask()
    belief = twin._proposer._states["search"].models.update()
    scores = log_expected_improvement(
        *belief.objective.moments(at_level(tensor(problem.space.rows), 0)), belief.incumbent
    )
    assert trial.x["name"] == f"m{int(scores.argmax())}"


def test_rows_with_equal_features_each_run_and_wholly_equal_ones_once():
    rows = [{"size": size, "maker": maker} for size in (1, 2, 3) for maker in "AB"]
    problem = Problem(
        ["size"], evaluate=lambda x, _: x["size"] + (x["maker"] == "A") / 2, candidates=rows + rows[:1]
    )
    optimizer = Optimizer(problem, 20)
    with pytest.raises(InputError, match=r"rows 1 and 2 of candidates both have these values\. Give 'maker'"):
        optimizer.add({"size": 1}, "target", 1)
    optimizer.add({"size": 3, "maker": "B"}, "target", 3)
    optimizer.add({"size": 2, "maker": "unlisted"}, "target", -5)
    result = drive(optimizer, workers=2)
    # To a model, rows with equal features and other results look noisy, until a repeat shows otherwise.
    once = [t for t in result.trials if t.value > 0 and t.origin != "repeat"]
    assert sorted(tuple(t.x.values()) for t in once) == [tuple(r.values()) for r in rows]
    assert len(result.trials) <= len(once) + 2 and not result.noisy
    assert (result.best.x, result.stop_reason) == (rows[1], "exhausted")


@pytest.mark.parametrize(
    ("variables", "more", "message"),
    [
        (["a", "z"], {}, "unknown column in variables: 'z'"),
        ({"a": Real(0, 1), "z": Real(0, 1)}, {}, "unknown column 'z'.*Each variable needs one"),
        ({"a": Real(0, 0.5)}, {}, r"row \d+: column 'a': .* outside the bounds"),
        (["a"], {"candidates": [{"a": 1.0}, {"a": None}]}, "row 2: column 'a' is blank"),
        (["a"], {"candidates": [{"a": 1, "n": 1}, {"a": 1, "n": 2}]}, "no variable differs"),
        (["a"], {"candidates": []}, "with rows"),
        (["a"], {"candidates": "rows.csv"}, "pandas.read_csv"),
        (["a"], {"candidates": [{"a": 1, "fidelity": 2}]}, "reserved name"),
        (["a"], {"candidates": None}, "variables must be a dict"),
        (["a"], {"known": "a * a > 2"}, "no row of candidates keeps"),
        (["a"], {"uncertain": {"u": Interval(0, 1)}}, "no uncertain input could vary"),
        (["a", "b"], {"strategy": Strategy(search="turbo")}, "only candidates may run"),
    ],
)
def test_candidates_without_meaning_are_refused_at_the_start(variables, more, message):
    arguments = {"candidates": table(9)} | {key: value for key, value in more.items() if key != "strategy"}
    with pytest.raises(InputError, match=message):
        Optimizer(Problem(variables, **arguments), 5, strategy=more.get("strategy"))


def test_the_last_run_checks_the_best_cheap_result_that_the_target_has_not_run():
    """The levels agree everywhere but at 21, so the model is sure that 21 is only the second best."""
    optimizer = Optimizer(Problem({"n": Integer(0, 40)}, LEVELS), 1)
    for n in [*range(0, 41, 4), 21]:
        for level in ("low", "high") if n != 21 else ("low",):
            optimizer.add({"n": n}, level, abs(n - 20) ** 0.5 if n != 21 else 0.3)
    assert [(trial.x, trial.fidelity) for trial in optimizer.ask()] == [({"n": 21}, "high")]


def test_a_chance_of_failure_given_as_a_limits_probability_is_warned_of(caplog):
    for probability in (0.9999, 1e-4):
        limits = {"stress": Limit(max=1, probability=probability)}
        Optimizer(square(constraints=limits, uncertain={"load": stats.norm()}), 5)
    (message,) = caplog.messages
    assert "If 0.0001 is the chance of failure that you allow, give 0.9999." in message
