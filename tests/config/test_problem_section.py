"""Known constraints, fronts and uncertainty, from the campaign file through the journal to MLflow."""

import itertools

import numpy as np
import pytest

from mfbo_ray import Fidelity, Limit, Problem, Real, Trial, load, load_problem
from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.known_constraints import Formula, Linear
from mfbo_ray.problem.result import Estimate, Figure
from mfbo_ray.problem.uncertainty import Interval, MeanDeviation, Scenarios, Tolerance
from mfbo_ray.report.summary import describe
from mfbo_ray.storage.campaign_state import Campaign, end_event, trial_event
from mfbo_ray.storage.journal import FORMAT, JournalWriter, event
from mfbo_ray.storage.problem_schema import problem_schema
from mfbo_ray.tracking import curves, schema

FILE = """
known = ["a + 2 * b <= 2", "a * b < 0.4", { coefficients = { a = 1, b = -1 }, min = 0 }, "wing_rules:fits"]
robust = { weight = 0.75 }

[variables]
a = { low = 0, high = 1 }
b = { low = 0, high = 1 }

[uncertain]
load = { distribution = "gumbel_r", loc = 10, scale = 2 }
heat = { low = 0, high = 40 }
road = { scenarios = ["wet", "dry"], weights = [1, 3] }
a = { tolerance = 0.1 }
b = { tolerance = { distribution = "norm", scale = 0.02 }, relative = true }

[constraints]
stress = { max = 250, probability = 0.99 }
"""


def read(tmp_path, text):
    (tmp_path / "wing_rules.py").write_text("def fits(x):\n    return x['a'] < 0.9\n")
    (tmp_path / "wing.toml").write_text(text)
    return load_problem(tmp_path / "wing.toml")


def journaled(folder, problem, events):
    settings = {"budget": 10, "strategy": {}}
    session = event(
        "session",
        format=FORMAT,
        campaign="c",
        source=None,
        problem=problem_schema(problem),
        settings=settings,
    )
    with JournalWriter(folder) as journal:
        journal.append([session, *events])
    return Campaign.open(folder)


def test_the_keys_reach_the_problem_the_journal_and_mlflow(tmp_path):
    problem = read(tmp_path, FILE)
    data = (Linear({"a": 1, "b": 2}, max=2), Formula("a * b < 0.4"), Linear({"a": 1, "b": -1}, min=0))
    assert problem.rules[:3] == data
    assert [problem.allows({"a": a, "b": 0.1}) for a in (0.5, 0.95)] == [True, False]
    figures = {"stress": Figure("probability", 0.992, 0.99, 0.995)}
    estimate = Estimate({"a": 0.5, "b": 0.1}, 2, 1, 3, "mean", figures)
    campaign = journaled(tmp_path, problem, [end_event("budget", estimate)])
    assert campaign.problem.rules == data and load(tmp_path).estimate == estimate
    for each in (problem, campaign.problem):
        assert each.robust == MeanDeviation(0.75)
        assert each.constraints == {"stress": Limit(max=250, probability=0.99)}
        assert each.uncertain["load"].mean() == pytest.approx(10 + 2 * 0.5772157)
        assert each.uncertain["heat"] == Interval(0, 40)
        assert each.uncertain["road"] == Scenarios({"wet": 1, "dry": 3})
        assert each.uncertain["a"].spread == Tolerance(0.1).spread and each.uncertain["b"].relative
    params, tags = schema.settings_entries(campaign).params, schema.answer_tags(campaign, campaign.result())
    assert params["known.3"] == '{"function": "wing_rules:fits"}' and params["robust"] == '{"weight": 0.75}'
    assert "gumbel_r" in params["uncertain.load"]
    assert (tags["estimate.x.a"], tags["estimate.constraints.stress.low"]) == ("0.5", "0.99")
    text = describe(campaign.result(), 1, False)
    assert text.startswith("Estimate for value, mean: 2 (95% interval 1 to 3)")
    assert "stress (must be at most 250 with probability 0.99), probability: 0.992" in text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 * b", "2 * c", r"known\[0\]: unknown variable 'c'"),
        ("min = 0 }", "minimum = 0 }", r"known\[2\]: unknown key 'minimum'"),
        ("wing_rules:fits", "wing_rules:fit", "Did you mean 'fits'"),
        ('"a * b < 0.4"', "3", r"known\[1\]: expected"),
        ("gumbel_r", "normal", "uncertain.load: unknown distribution 'normal'. Did you mean 'norm'"),
        ("loc", "mean", "unknown parameter of gumbel_r: 'mean'"),
        ("gumbel_r", "lognorm", "s is missing"),
        ("low = 0, high = 40", "low = 0", "uncertain.heat: high is missing"),
        ("weights", "weight", "Did you mean 'weights'"),
        ("weight =", "w =", "robust: unknown key 'w'"),
    ],
)
def test_mistakes_in_them_are_located(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, FILE.replace(old, new))


@pytest.mark.parametrize("given", [False, True])
def test_the_hypervolume_curve_keeps_a_given_reference_or_covers_the_front_and_ends_at_the_results(
    tmp_path, given
):
    problem = Problem(
        {"a": Real(0, 1)},
        [Fidelity("high", 1)],
        objectives={"mass": "min", "lift": "max"},
        reference={"mass": 12, "lift": 0} if given else None,
    )
    asked = [Trial(id=i, x={"a": 0.5}, fidelity="high", cost=1, origin="ei") for i in range(7)]
    ended = [
        Trial(**vars(asked[i]) | {"status": "done", "value": size, "outputs": {"mass": size, "lift": size}})
        for i, size in [(6, 1), (1, 2), (2, 3), (3, 4), (4, 11), (0, 50), (5, 8)]
    ]
    campaign = journaled(tmp_path, problem, map(trial_event, asked + ended))
    points = list(itertools.chain(*itertools.takewhile(bool, curves.progress(campaign))))
    curve = {step: value for name, value, _, step in points if name == "hypervolume_by_cost"}
    # Without one given, the design of size 50 moves it a tenth of the front's range beyond 50 and below 1.
    mass, lift = (12, 0) if given else (54.9, -3.9)
    sizes = np.array([1, 2, 3, 4, 11, 50][: 6 - given])
    volume = np.diff(sizes, append=mass) @ (sizes - lift)
    assert curve == pytest.approx(
        {100: 11, 200: 21, 300: 30, 400: 38, 500: 45, 600: volume, 700: volume + 12}
    )
    assert load(tmp_path).hypervolume == pytest.approx(volume + 12)
    assert float(
        schema.answer_tags(campaign, campaign.result())["hypervolume.reference.mass"]
    ) == pytest.approx(mass)


def test_a_file_gives_the_reference(tmp_path):
    head = 'reference = { m = 3, l = 0 }\nobjectives = { m = "min", l = "max" }\n'
    problem = read(tmp_path, head + "variables.a = { low = 0, high = 1 }")
    assert journaled(tmp_path, problem, []).problem.reference == {"m": 3, "l": 0}
