"""Processor time from a result to the next proposal: hartmann6, 80% cheap data, 32 pending, one thread."""

import time
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness import print_table
from mfbo_ray import Optimizer, Strategy, load_problem

PENDING = 32
STRATEGIES = {"auto": {}, "thompson": {"acquisition": "thompson"}, "turbo": {"search": "turbo"}}
_PROBLEM = load_problem("hartmann6")


def _value(unit: np.ndarray, level: int) -> float:
    assert _PROBLEM.evaluate is not None
    return _PROBLEM.evaluate(_PROBLEM.space.decode(unit), _PROBLEM.fidelities[level].name)


def _data(count: int) -> list[tuple[np.ndarray, int]]:
    return [(unit, int(row % 5 == 0)) for row, unit in enumerate(np.random.default_rng(0).random((count, 6)))]


class Farm:
    """An optimizer with `count` results, warm, and with a queue of pending trials."""

    def __init__(self, count: int, strategy: dict[str, Any]) -> None:
        self.optimizer = Optimizer(_PROBLEM, 1e6, strategy=Strategy(**strategy))
        for unit, level in _data(count):
            self.optimizer.add(
                _PROBLEM.space.decode(unit), _PROBLEM.fidelities[level].name, _value(unit, level)
            )
        self.pending = deque(self.optimizer.ask(PENDING))

    def cycle(self, batch: int = 1) -> float:
        """Seconds to tell the oldest results, down to 31 pending, and ask for `batch` trials."""
        assert _PROBLEM.evaluate is not None
        done = [self.pending.popleft() for _ in range(len(self.pending) - PENDING + 1)]
        values = [_PROBLEM.evaluate(trial.x, trial.fidelity) for trial in done]
        began = time.process_time()
        for trial, value in zip(done, values, strict=True):
            self.optimizer.tell(trial.id, value)
        self.pending += (new := self.optimizer.ask(batch))
        assert len(new) == batch
        return time.process_time() - began


def peer_seconds(name: str, count: int, cycles: int) -> tuple[str, list[float]]:
    """A peer without fidelities is given every point at the target. Its first, cold cycle is not counted."""
    from benchmarks.peers import PEERS

    peer = PEERS[name](6, 0)
    runs = [(unit, level if peer.multi_fidelity else 1) for unit, level in _data(count + PENDING)]
    finished, pending, seconds = runs[:count], deque(runs[count:]), []
    for _ in range(cycles + 1):
        new = [(unit, level, [_value(unit, level)]) for unit, level in [*finished, pending.popleft()]]
        began = time.process_time()
        pending.append(peer.propose(new, list(pending)))
        finished = []
        seconds.append(time.process_time() - began)
    return peer.name, seconds[1:]


def speed(peers: list[str], observations: int, peer_cycles: int) -> None:
    """Against the first of `peers`, which refits in every cycle and proposes one point at a time."""
    timed = [peer_seconds(name, observations, peer_cycles) for name in peers]
    print_table(
        ["Peer", "Median, s", "Mean, s"],
        [(name, float(np.median(s)), float(np.mean(s))) for name, s in timed],
    )
    median, mean = (float(average(timed[0][1])) if timed else np.nan for average in (np.median, np.mean))

    def rows() -> Iterator[list[str]]:
        for name, strategy in STRATEGIES.items():
            farm = Farm(observations, strategy)
            cycles = [farm.cycle() for _ in range(200)]
            per_point = np.median([Farm(observations, strategy).cycle(64) / 64 for _ in range(3)])
            pairs = [(np.median(cycles), median), (np.mean(cycles), mean), (per_point, median)]
            yield [f"`{name}`", *(f"{1e3 * ours:.1f} ms ({theirs / ours:.0f}×)" for ours, theirs in pairs)]

    print_table(
        ["Strategy", "Median tell + ask(1)", "Mean of 200, with refits", "Per point in ask(64)"], rows()
    )


def gibbon(peer_cycles: int = 1) -> None:
    """`gibbon` with `per-cost` beside BoTorch's MF-GIBBON, at 200 results with 32 pending."""
    name, seconds = peer_seconds("gibbon", 200, peer_cycles)
    farm = Farm(200, {"acquisition": "gibbon", "fidelity": "per-cost"})
    ours = float(np.mean([farm.cycle() for _ in range(25)]))
    print_table(
        [f"{name}, s", "Ours, with refits, s", "Ratio"],
        [[float(np.mean(seconds)), ours, np.mean(seconds) / ours]],
    )
