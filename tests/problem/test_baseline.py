"""The sentence that compares the answer with the user's first design."""

import pytest
from support import square

from mfbo_ray import Limit, Result, Trial
from mfbo_ray.problem.baseline import baseline_remark
from mfbo_ray.report.summary import as_json, describe


def result_of(objectives, *runs):
    trials = [
        Trial(
            id=number,
            x={"a": 0, "b": 0},
            fidelity="high",
            status="done",
            origin="search" if number else "first",
            outputs=dict(zip(["lift", "mass", "stress"], run, strict=True)),
            value=run[0],
        )
        for number, run in enumerate(runs)
    ]
    return Result(square(objectives=objectives, constraints={"stress": Limit(max=1)}), trials, 9)


@pytest.mark.parametrize(
    ("first", "later", "said"),
    [
        ((8, 0, 0), (10, 0, 0), "lift goes from 8 to 10, which is 25% better."),
        ((-8, 0, 0), (-2, 0, 0), "lift goes from -8 to -2, which is 75% better."),
        ((-1, 0, 0), (2, 0, 0), "lift goes from -1 to 2, which is 3 better."),
        ((10, 0, 2), (9, 0, 0), "which is 10% worse. Your first design breaks the limit on stress."),
        ((10, 0, 0), (11, 0, 2), "Nothing has beaten your first design (trial 0)."),
    ],
)
def test_one_objective(first, later, said):
    result = result_of({"lift": "max"}, first, later)
    assert baseline_remark(result).endswith(said) and said in describe(result, 1, False)
    assert as_json(result)["first"]["value"] == first[0]


def test_of_a_front_it_takes_a_design_that_is_no_worse_in_any_objective():
    result = result_of(
        {"lift": "max", "mass": "min"}, (8, 4, 0), (1, 1, 0), (8, 3, 0), (20, 5, 0), (30, 6, 0)
    )
    assert baseline_remark(result) == (
        "Trial 2 of the front against your first design (trial 0): lift stays at 8; mass goes from 4 to 3, "
        "which is 25% better."
    )
