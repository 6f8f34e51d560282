"""The order of the queue, and the size of its bundles."""

import pytest

from mfbo_ray import Fidelity
from mfbo_ray.problem.licences import Licences
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.trial_queue import TrialQueue


def queue_of(names, seconds, runs=16, **options):
    queue = TrialQueue({"a": Fidelity("a", 1, **options), "b": Fidelity("b", 1)})
    queue.add(Trial(id=n, x={}, fidelity=name, origin="model") for n, name in enumerate(names))
    for name, each in [*seconds.items()] * runs:
        queue.learn(Trial(id=0, x={}, fidelity=name), each)
    return queue


def taken(queue, room, busy=0, available=None, **options):
    return [[t.id for t in bundle] for bundle in queue.take(room, busy, Licences(available or {}), **options)]


def test_a_bundle_has_one_fidelity_whose_runs_are_known_to_be_short():
    assert taken(queue_of("abab" * 2, {"a": 1e-4}), 3) == [[0, 2, 4, 6], [1], [3]]
    assert taken(queue_of("abab" * 2, {"a": 1e-4, "b": 5}), 3) == [[0, 2, 4, 6], [1], [3]]


@pytest.mark.parametrize(("seconds", "size"), [(0.001, 100), (0.02, 9), (0.15, 1)])
def test_a_bundle_is_a_workers_share_of_the_queue_and_lasts_a_fraction_of_a_second(seconds, size):
    assert len(taken(queue_of("a" * 400, {"a": seconds}), 1, busy=3)[0]) == size


def test_with_a_worker_for_each_only_trials_far_shorter_than_a_task_are_bundled():
    assert taken(queue_of("aaa", {"a": 1e-4}), 3) == [[0, 1, 2]]
    assert taken(queue_of("aaa", {"a": 0.01}), 3) == [[0], [1], [2]]


def test_trials_run_alone_if_few_have_run_or_they_have_checkpoints_or_the_last_run_was_long():
    assert taken(queue_of("aaa", {"a": 1e-4}, runs=5), 2) == [[0], [1]]
    assert taken(queue_of("aaa", {"a": 1e-4}, checkpoints=True), 1) == [[0]]
    assert taken(queue_of("aaa", {"a": 1e-4}), 1, bundled=False) == [[0]]
    (queue := queue_of("aaa", {"a": 1e-4})).learn(Trial(id=0, x={}, fidelity="a"), 2)
    assert taken(queue, 1) == [[0]]


def test_the_users_own_design_goes_first_and_a_lacking_licence_holds_up_only_those_that_need_it():
    queue = queue_of("aab", {}, resources={"seat": 1})
    queue.add([Trial(id=9, x={}, fidelity="b", origin="enqueued")])
    assert taken(queue, 4, available={"seat": 1}) == [[9], [0], [2]] and 1 in queue and len(queue) == 1
