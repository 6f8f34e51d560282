"""How good the default is: beside the peers, on hard problems, and beside its own last measurement."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.cases import STANDARD, case
from benchmarks.development import DEVELOPMENT, HELD_OUT
from benchmarks.harness import Run, curves, group_of, print_table
from benchmarks.peer_runs import recorded

_BASELINE = Path(__file__).with_name("quick-baseline.json")
_WORST = 3  # In the objective's deviations: what a campaign without a feasible design counts as.


def _regrets(name: str, seeds: int, **options: Any) -> np.ndarray:
    return np.array([each.regret for each in group_of(name, seeds, timed=False, **options)])


def versus(problem: list[str] | None = None, seeds: int = 20) -> None:
    """The default against the best recorded peer on the held-out problems, by Mann and Whitney's test."""
    rows: list[list[Any]] = []
    for name in problem or HELD_OUT:
        ours, peers = _regrets(name, seeds), recorded(name)
        best = min(peers, key=lambda peer: np.median(peers[peer]))
        ratio = float(np.median(peers[best]) / np.median(ours))
        clear = stats.mannwhitneyu(ours, peers[best]).pvalue < 0.05
        verdict = ("win" if ratio > 1 else "loss") if clear else "tie"
        rows.append([name, float(np.median(ours)), best, float(np.median(peers[best])), ratio, verdict])
    counts = ", ".join(f"{sum(row[-1] == word for row in rows)} {word}" for word in ("win", "tie", "loss"))
    rows.append(["median", "", "", "", float(np.median([row[4] for row in rows])), counts])
    print_table(["Problem", "`auto`", "Best peer", "Its regret", "Peer ÷ ours", "Verdict"], rows)


def hard(seeds: int = 20) -> None:
    """The default on the wing, in percent of its optimum, and on problems whose cheap level misleads."""

    def rows() -> Iterator[list[Any]]:
        for name, workers in [
            ("wing", 1),
            ("wing", 8),
            ("hartmann6-park", 1),
            ("rastrigin5", 1),
            ("paciorek", 1),
        ]:
            unit = case(name, 0).optimum / 100 if name == "wing" else 1
            regrets = np.sort(_regrets(name, seeds, workers=workers)) / unit
            peers = [f"{np.median(own) / unit:.2g} ({peer})" for peer, own in recorded(name).items()]
            spread = map(float, [np.median(regrets), regrets[3 * len(regrets) // 4 - 1], regrets[-1]])
            yield [name, workers, *spread, ", ".join(peers) * (workers == 1)]

    print_table(["Problem", "Workers", "Median", "Three in four within", "Worst", "Peers' medians"], rows())


def quick(seeds: int = 4, save: bool = False) -> None:
    """Whether a change helps: the development set against quick-baseline.json, which --save rewrites."""
    names = [*DEVELOPMENT, *STANDARD]
    runs = [Run(name, seed, timed=False) for name in names for seed in range(seeds)]
    scaled = [c.regret / (1e4 * case(r.case, r.seed).floor) for r, c in zip(runs, curves(runs), strict=True)]
    now = np.log10(np.reshape(scaled, (len(names), seeds)).clip(max=_WORST)).round(2)
    if save:
        lines = (f' "{name}": {row}' for name, row in zip(names, now.tolist(), strict=True))
        _BASELINE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    before = np.array([json.loads(_BASELINE.read_text())[name][:seeds] for name in names])
    changes = now[:, : before.shape[1]] - before
    columns = (10 ** table.mean(1) for table in (before, now, changes))
    print_table(["Problem", "Baseline", "Now", "Now ÷ baseline"], zip(names, *columns, strict=True))
    low, middle, high = 10 ** (changes.mean() + np.array([-2, 0, 2]) * stats.sem(changes.ravel()))
    verdict = "It helps" if high < 1 else "It harms" if low > 1 else "No clear change"
    print(f"{verdict}: the regret is {middle:.2f} times the baseline's (95%: {low:.2f} to {high:.2f}).")


TABLES = [quick, versus, hard]
