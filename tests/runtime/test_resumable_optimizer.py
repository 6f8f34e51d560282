"""Replay restores the state of the optimizer."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import LEVELS, identities, square

from mfbo_ray import Categorical, Integer, Problem, Strategy, Trial
from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer
from mfbo_ray.simulators.attempt import Outcome
from mfbo_ray.storage.settings import Settings
from mfbo_ray.strategy import Turbo


def regions(optimizer):
    live = optimizer._proposer.regions.live
    return [(r.name, r.length, r.successes, r.failures, r.best, sorted(r._to_beat.items())) for r in live]


SMALL = Problem({"n": Integer(1, 5), "kind": Categorical(["a", "b", "c"])}, LEVELS)
TURBO = Strategy(search=Turbo(regions=2, failures=1, successes=1, min_length=0.3))
MOVES = st.tuples(
    st.sampled_from(["ask", "ask", "tell", "tell", "tell", "fail", "cancel", "replay"]), st.integers(0, 99)
)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sampled_from([SMALL, square()]), st.lists(MOVES, min_size=25, max_size=40))
def test_any_order_of_ask_tell_fail_and_replay_keeps_the_books(problem, moves):
    options = Settings(budget=12.3, wait="never")
    optimizer, history = ResumableOptimizer(problem, TURBO, options), []
    for move, number in moves:
        pending = list(optimizer.pending)
        if move == "replay":
            restored = ResumableOptimizer(problem, TURBO, options)
            for state in history:
                restored.record(state)
            assert (restored.result(), regions(restored)) == (optimizer.result(), regions(optimizer))
            optimizer = restored
        elif move == "ask" or not pending:
            history += optimizer.ask(1 + number % 3)
        elif move == "cancel":
            history.append(optimizer.cancel(pending[number % len(pending)]))
        else:
            outcome = Outcome(trial=pending[number % len(pending)], outputs={"value": number % 17})
            history.append(optimizer.finish(replace(outcome, error="why") if move == "fail" else outcome))
        charged = [trial for trial in optimizer.trials if trial.status != "cancelled"]
        assert optimizer.result().spent == pytest.approx(sum(trial.cost for trial in charged))
        assert optimizer.result().spent <= 12.3
        assert len(set(identities(charged))) == len(charged)


@pytest.mark.parametrize("place", [1, 4, 9])
def test_replay_goes_on_from_the_same_place_in_the_first_design(place):
    whole = ResumableOptimizer(square(), None, Settings(budget=30)).ask(15)
    restored = ResumableOptimizer(square(), None, Settings(budget=30))
    for state in whole[:place]:
        restored.record(state)
    assert restored.ask(15 - place) == whole[place:]


def test_an_interrupted_cheap_run_of_the_first_design_keeps_its_trial_though_the_target_has_the_design():
    """Else the first design would propose it as a new trial, which lacks the old one's checkpoint."""
    optimizer = ResumableOptimizer(square(), None, Settings(budget=30))
    cheap, target = optimizer.ask(2)
    optimizer.cancel(cheap.id)
    assert (cheap.fidelity, cheap.x) == ("low", target.x) and optimizer.can_restart(cheap.id)


def test_a_cheap_trial_that_a_kill_cut_short_runs_again_though_the_target_has_overtaken_it():
    optimizer, x = ResumableOptimizer(square(), None, Settings(budget=30)), {"a": 0.2, "b": 0.4}
    optimizer.record(Trial(id=0, x=x, fidelity="low", cost=0.1, origin="search"))
    optimizer.record(Trial(id=1, x=x, fidelity="high", cost=1, origin="search"))
    optimizer.tell(1, 0.5)
    optimizer.cancel(0)
    assert optimizer.can_restart(0)
