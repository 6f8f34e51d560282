"""A slow score holds up nothing else."""

import threading
import time

from support import bowl, cli, events, square, until

from mfbo_ray import Strategy, optimize
from mfbo_ray.acquisition import ExpectedImprovement


def test_results_are_recorded_and_a_stop_obeyed_while_a_score_hangs(shared_ray, store, tmp_path):
    hanging, directory, seen = tmp_path / "hanging", tmp_path / "run", {}

    class Stuck(ExpectedImprovement):
        def score(self, belief, rng):
            hanging.touch()
            time.sleep(3600)

    def evaluate(x, fidelity):
        while fidelity == "high" and not hanging.exists():
            time.sleep(0.05)
        return 1 + x["a"]

    def watch():
        until(lambda: sum(entry["status"] == "done" for entry in events(directory, "trial")) == 4)
        seen.update(status=cli("status", directory), stop=cli("stop", directory))

    watcher = threading.Thread(target=watch)
    watcher.start()
    strategy = Strategy(acquisition=Stuck(), initial=[2, 2])
    options = {"workers": 3, "wait": "never", "grace": 3000, "directory": directory, "tracking_uri": store}
    result = optimize(square(evaluate), 20, strategy=strategy, **options)
    watcher.join()
    assert result.stop_reason == "interrupted" and [trial.status for trial in result.trials] == ["done"] * 4
    assert [done.returncode for done in seen.values()] == [0, 0]


def test_a_slow_batch_starts_its_first_trials_before_its_last_are_chosen():
    from mfbo_ray.runtime.threaded_optimizer import ThreadedOptimizer
    from mfbo_ray.storage.settings import Settings

    handed, turn = [], threading.Semaphore(1)

    class Paced(ExpectedImprovement):
        def score(self, belief, rng):
            turn.acquire()
            return super().score(belief, rng)

    def meanwhile(trials):
        for trial in trials:
            handed.append(optimizer.tell(trial.id, bowl(trial.x, trial.fidelity)))
            turn.release()
        return True

    optimizer = ThreadedOptimizer(square(), Strategy(acquisition=Paced(), initial=2), Settings(budget=50))
    for trial in optimizer.ask(4):
        optimizer.tell(trial.id, bowl(trial.x, trial.fidelity))
    last = optimizer.ask_interruptibly(2, meanwhile)
    assert handed[0].id == 4 and optimizer.trials[4].status == "done"
    assert list(optimizer.pending) == [trial.id for trial in last]
