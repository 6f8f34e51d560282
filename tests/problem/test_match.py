"""Curves that double back, as a load cycle does."""

import numpy as np
import pytest

from mfbo_ray import Match

STRAIN = [0, 1, 2, 3, 4, 3, 2, 1, 0]
STRESS = [0, 4, 6, 6, 4, 0, -2, -2, 0]


def cycle(points):
    """The loop e ± e (4 − e), loading and then unloading."""
    up = np.linspace(0, 4, points)
    return [*((e, e + e * (4 - e)) for e in up), *((e, e - e * (4 - e)) for e in up[::-1])]


@pytest.mark.parametrize("pairs", [cycle(5), cycle(41), list(zip(STRAIN, STRESS, strict=True))])
def test_a_loop_is_matched_branch_by_branch(pairs):
    assert Match(STRESS, at=STRAIN).curve(pairs) == pytest.approx(STRESS)


def test_a_curve_that_goes_one_way_suits_abscissae_in_any_order():
    assert Match([0] * 4, at=[3, 1, 3, 2]).curve([(4, 8), (0, 0)]).tolist() == [6, 2, 6, 4]


@pytest.mark.parametrize(
    ("at", "pairs", "message"),
    [
        ([1, 2, 3], cycle(5), "doubles back. It goes from 0 to 4 to 0, and the values to match from 1 to 3"),
        (STRAIN, cycle(5) * 2, "from 0 to 4 to 0 to 4 to 0"),
        (STRAIN, cycle(5)[:-2], "goes from 2 to 4, and the values to match from 0 to 3"),
    ],
)
def test_branches_that_do_not_correspond_are_refused(at, pairs, message):
    with pytest.raises(ValueError, match=message):
        Match([0] * len(at), at=at).curve(pairs)


def test_a_stored_result_with_pairs_in_no_order_is_still_read():
    assert Match([0, 0], at=[1, 3]).curve([(4, 8), (0, 0), (2, 2)], stored=True).tolist() == [1, 5]
