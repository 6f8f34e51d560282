import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from mfbo_ray import Integer, Limit, Optimizer, Problem, Real
from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.uncertainty import Interval, MeanDeviation, Scenarios, Tolerance
from mfbo_ray.storage.problem_schema import differences, problem_from, problem_schema

X = {"a": Real(1, 2), "n": Integer(1, 3)}
NORMAL = {"s": stats.norm(10, 2)}


def test_uncertain_inputs_are_further_axes_and_tolerances_widen_their_variable():
    uncertain = {
        **NORMAL,
        "a": Tolerance(0.1, relative=True),
        "skewed": stats.lognorm(1),
        "count": stats.binom(4, 0.5),
        "heat": Interval(0, 40),
        "speed": Scenarios([8, 1, 2], [1, 2, 1]),
        "road": Scenarios({"wet": 1, "dry": 3}),
    }
    problem = Problem(X, uncertain=uncertain, constraints={"g": Limit(max=0, probability=0.999)})
    axes = problem.space.variables
    assert problem.variables == X and problem.uncertain == uncertain
    assert list(axes) == ["a", "n", "s", "skewed", "count", "heat", "speed", "road"]
    assert (axes["a"], axes["count"], axes["heat"]) == (Real(0.9, 2.2), Integer(0, 4), Real(0, 40))
    assert (axes["s"].high - 10) / 2 == pytest.approx(4.2649, abs=1e-4)  # One in 100,000 lies beyond.
    assert axes["skewed"].log and not axes["s"].log
    assert problem.space.categories[-2:] == [0, 2]
    assert [axes["speed"].decode(u) for u in (0, 0.2, 0.6)] == [1, 2, 8]
    assert axes["speed"].snap(np.array([0.2, 0.6])) == pytest.approx([1.5 / 10.5, 7.5 / 10.5])


@pytest.mark.parametrize(
    "source",
    [
        stats.gumbel_r(3, scale=2),
        stats.truncnorm(-1, 2, loc=5),
        stats.poisson(4),
        stats.Normal(mu=3, sigma=2),
        stats.rv_histogram(([1, 3, 2], [0, 1, 2, 3])),
    ],
)
def test_a_distribution_survives_the_journal(source):
    problem = Problem(
        X, uncertain={"s": source, "a": Tolerance(stats.norm(0, 0.1))}, robust=MeanDeviation(0.7)
    )
    table = json.loads(json.dumps(problem_schema(problem), allow_nan=False))
    again = problem_from(table)
    assert not list(differences(table, problem_schema(again), set())) and again.robust == problem.robust
    levels = np.array([0.001, 0.3, 0.9])
    expected = source.ppf(levels) if hasattr(source, "ppf") else source.icdf(levels)
    np.testing.assert_allclose(again.sources["s"].quantile(levels), expected, atol=0.005)


def test_another_uncertainty_is_another_problem():
    old = problem_schema(Problem(X, uncertain=NORMAL))
    assert not list(
        differences(old, problem_schema(Problem(X, uncertain={"s": stats.norm(scale=2, loc=10)})), set())
    )
    changed = Problem(X, uncertain={"s": stats.norm(10, 3)}, robust=MeanDeviation())
    assert [line.split(" was")[0] for line in differences(old, problem_schema(changed), set())] == [
        "uncertain input 's'",
        "robust",
    ]


def test_one_lucky_run_is_not_the_best_design():
    optimizer = Optimizer(Problem(X, uncertain=NORMAL), 5)
    optimizer.add({"a": 1, "n": 1, "s": 4}, "target", 0)
    result = optimizer.result()
    assert (result.best, result.nearest, result.pareto) == (None, None, [])
    assert result.to_dataframe()["s"].tolist() == [4]


def test_problems_import_without_scipy_stats_or_moocore():
    code = (
        "import sys, mfbo_ray.problem.result; sys.exit(bool({'scipy.stats', 'moocore'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Problem(X, uncertain={"s": 3}), "'s': expected a distribution"),
        (lambda: Problem(X, uncertain={"s": stats.norm}), "lacks its parameters"),
        (lambda: Problem(X, uncertain={"s": stats.norm(0, -1)}), "parameters are invalid"),
        (lambda: Problem(X, uncertain={"s": stats.norm([0, 1])}), "distribution of one number"),
        (lambda: Problem(X, uncertain={"s": stats.multivariate_normal([0, 1])}), "of one number"),
        (lambda: Problem(X, uncertain={"a": stats.norm()}), "give the variable a tolerance"),
        (lambda: Problem(X, uncertain={"b": Tolerance(1)}), "unknown variable for a tolerance"),
        (lambda: Problem(X, uncertain={"n": Tolerance(1)}), "only a real variable"),
        (lambda: Problem({"a": Real(1, 9, log=True)}, uncertain={"a": Tolerance(2)}), "make it relative"),
        (lambda: Problem(X, uncertain={"value": Interval(0, 1)}), "both a variable and an output"),
        (lambda: Problem(X, uncertain=NORMAL, robust="worst"), "'s' has no worst case"),
        (lambda: Problem(X, uncertain=NORMAL, constraints={"g": Limit(max=0)}), "give the limit a probab"),
        (lambda: Problem(X, constraints={"g": Limit(max=0, probability=0.9)}), "needs an uncertain input"),
        (lambda: Problem(X, uncertain={"s": Interval(0, 1)}, robust=MeanDeviation()), "or use 'worst'"),
        (lambda: Problem(X, robust="worst"), "nothing is uncertain"),
        (lambda: Problem(X, uncertain=NORMAL, robust="max"), "robust must be"),
        (lambda: Limit(max=0, probability=99), "between 0 and 1"),
        (lambda: Limit(max=0, probability=0.9, deviations=1), "not both"),
        (lambda: Scenarios([1, 2], [1]), "one number for each"),
        (lambda: Interval(1, 1), "must be below"),
        (lambda: Tolerance(-1), "above zero"),
        (lambda: MeanDeviation(2), "from 0 to 1"),
    ],
)
def test_bad_uncertainty_is_explained(make, message):
    with pytest.raises(InputError, match=message):
        make()
