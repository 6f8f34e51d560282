"""A user's parts that override or read released names work as they did."""

import pickle
from dataclasses import dataclass, replace

import pytest
from beliefs import BELIEF, X
from ray import cloudpickle
from support import drive, square

from mfbo_ray import Optimizer, Strategy
from mfbo_ray.acquisition import EntropySearch, ExpectedImprovement, KnowledgeGradient, Pointwise
from mfbo_ray.strategy import GlobalSearch, VarianceRatio


class Plain(Pointwise):
    def value(self, mean, variance, belief):
        self.seen.append((len(mean), mean.requires_grad))
        return variance.sqrt() - mean


class OnTheClass(Plain):
    smooth, breadth = False, 20


class Mixin:
    smooth, breadth = False, 20


class ByAMixin(Mixin, Plain):
    pass


class OnTheInstance(Plain):
    def __init__(self):
        self.smooth, self.breadth = False, 20


class AsProperties(Plain):
    smooth, breadth = property(lambda self: False), property(lambda self: 20)


@dataclass
class AsFields(Plain):
    smooth: bool = True
    breadth: int | None = None


@pytest.mark.parametrize(
    "acquisition",
    [OnTheClass(), ByAMixin(), OnTheInstance(), AsProperties(), AsFields(False, 20)],
    ids=lambda part: type(part).__name__,
)
def test_the_engine_heeds_an_attribute_under_its_released_name(acquisition):
    acquisition.seen = []
    drive(Optimizer(square(), 3, strategy=Strategy(acquisition=acquisition, fidelity="target", initial=2)))
    assert set(acquisition.seen) == {(20, False)}


def test_built_in_parts_answer_to_both_names():
    assert EntropySearch.smooth is EntropySearch().smooth is EntropySearch().differentiable is False
    assert (KnowledgeGradient().breadth, KnowledgeGradient().levelled) == (128, True)


def test_overridden_methods_are_called_and_can_call_the_base():
    called = set()

    class Score(KnowledgeGradient):
        def worth(self, *args):
            called.add("worth")
            return super().worth(*args)

    class Rule(VarianceRatio):
        def at(self, *args):
            called.add("at")
            return super().at(*args)

    class Everywhere(GlobalSearch):
        def wake(self, scout, count, rng):
            called.add("wake")
            return super().wake(scout=scout, count=count, rng=rng)

        def estimate(self, surrogate, evidence):
            assert len(evidence.leaders(1)) == 1
            return replace(super().estimate(surrogate, evidence), statistic="mine")

    class Bidder(ExpectedImprovement):
        def bid(self, *args):
            called.add("bid")
            return super().bid(*args)

    strategy = Strategy(acquisition=Score(), fidelity=Rule(), search=Everywhere(), initial=[4, 2])
    assert drive(Optimizer(square(), 6, strategy=strategy, max_trials=10)).estimate.statistic == "mine"
    drive(
        Optimizer(
            square(),
            5,
            strategy=Strategy(acquisition=Bidder(), search={"name": "turbo", "regions": 2}),
            max_trials=9,
        )
    )
    assert called == {"worth", "at", "wake", "bid"}


def test_a_part_that_travels_to_the_coordinator_by_value_keeps_its_override():
    class Local(ExpectedImprovement):
        smooth = False

    copy = pickle.loads(cloudpickle.dumps(Local(), protocol=5))
    assert (copy.smooth, copy.differentiable) == (False, False)


def test_a_belief_is_read_and_replaced_by_its_released_names():
    assert BELIEF.leader is BELIEF.incumbent_x is not None
    assert BELIEF.known is BELIEF.situation
    changed = replace(BELIEF, leader=X[:1], mute=frozenset({(0, 0)}))
    assert changed.incumbent_x.equal(X[:1])
    assert changed.tells(0, BELIEF.situation.finished).tolist() == [False] * 4 + [True] * 3
