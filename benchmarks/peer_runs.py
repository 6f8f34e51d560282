"""The peers' campaigns with one worker. Their regrets are kept, by version and seed, in peer-runs.json."""

import contextlib
import json
import math
from pathlib import Path

import numpy as np
import scipy.optimize
from scipy.stats import qmc

from benchmarks.cases import case
from benchmarks.development import HELD_OUT
from benchmarks.harness import in_parallel, print_table
from mfbo_ray.problem.trial import BadAnswer, read_outputs

_FILE = Path(__file__).with_name("peer-runs.json")


class _Spent(Exception):
    pass


class _Campaign:
    """Charges a peer's runs to the budget, and keeps the regret of its best feasible target result."""

    def __init__(self, name: str, seed: int) -> None:
        self.known = case(name, seed)
        self.problem = self.known.problem
        self.left, self.regret, self._best = self.problem.budget or 0, math.inf, math.inf

    def run(self, unit: np.ndarray, level: int) -> list[float]:
        """The value to minimize, then each side of each limit as a value that must be at most 0."""
        problem, x = self.problem, self.problem.space.decode(unit)
        fidelity = problem.fidelities[-1 if level else 0]
        self.left -= fidelity.cost
        if self.left < -1e-9:
            raise _Spent
        try:
            outputs = read_outputs(problem.evaluate(x, fidelity.name), problem.outputs)
        except BadAnswer:  # Only the wing fails, and COBYLA takes NaN for that.
            return [math.nan] * (1 + np.isfinite([c.bounds for c in problem.constraints.values()]).sum())
        loss = problem.sign(problem.objective) * outputs[problem.objective]
        if level and problem.feasible(outputs) and loss < self._best:
            self._best, self.regret = loss, self.known.regret(x)
        sides = (
            side * (outputs[name] - end)
            for name, limit in problem.constraints.items()
            for side, end in zip((-1, 1), limit.bounds, strict=True)
        )
        return [loss, *filter(math.isfinite, sides)]


def _ask_and_tell(name: str, campaign: _Campaign, seed: int) -> None:
    """BoTorch starts from 2 (d + 1) Sobol designs, or with a cheap level as `auto` does."""
    from benchmarks.peers import PEERS, Optuna

    dimension = campaign.problem.space.dimension
    peer, new = PEERS[name](dimension, seed), []
    units = qmc.Sobol(dimension, rng=seed).random(128)
    sizes = [0, min(2 * dimension + 2, int(campaign.left / 2)) * (name != "optuna")]
    sizes = [min(int(1.2 * campaign.left), 10 * dimension), 3] if peer.multi_fidelity else sizes
    if name == "optuna" and campaign.left < 30:  # Its ten random trials would take most of a small budget.
        peer = Optuna(dimension, seed, int(campaign.left / 3))
    design = [(unit, level) for level, size in enumerate(sizes) for unit in units[:size]]
    while campaign.left > 1 - 1e-9:
        if design:
            unit, level = design.pop(0)
        else:
            (unit, level), new = peer.propose(new, []), []
        level = level if campaign.left > 1.1 - 1e-9 else 1
        new.append((unit, level, campaign.run(unit, level)))


def _cobyla(campaign: _Campaign, seed: int) -> None:
    """From random designs, again whenever it converges. Outputs are scaled by their first values."""
    dimension, rng, seen = campaign.problem.space.dimension, np.random.default_rng(seed), {}

    def scaled(unit: np.ndarray) -> np.ndarray:
        if (key := unit.clip(0, 1).tobytes()) not in seen:
            seen[key] = np.array(campaign.run(unit.clip(0, 1), 1))
        return seen[key] / np.fmax(np.abs(next(iter(seen.values()))), 1)

    while True:
        scipy.optimize.minimize(
            lambda unit: scaled(unit)[0],
            rng.random(dimension),
            method="COBYLA",
            bounds=[(0, 1)] * dimension,
            constraints={"type": "ineq", "fun": lambda unit: -scaled(unit)[1:] - 1e-6},
            options={"rhobeg": 0.25},
        )


def _peer_run(job: tuple[str, str, int]) -> float | None:
    name, problem, seed = job
    campaign = _Campaign(problem, seed)
    with contextlib.suppress(_Spent):
        _cobyla(campaign, seed) if name == "cobyla" else _ask_and_tell(name, campaign, seed)
    return float(f"{campaign.regret:.4g}") if math.isfinite(campaign.regret) else None


def recorded(problem: str) -> dict[str, list[float]]:
    """The regrets of each peer that has run the problem. Without a feasible design, it is infinite."""
    return {
        peer: [math.inf if regret is None else regret for regret in problems[problem]]
        for peer, problems in json.loads(_FILE.read_text()).items()
        if problem in problems
    }


def peers(peer: list[str] | None = None, problem: list[str] | None = None, seeds: int = 10) -> None:
    """Run the seeds that peer-runs.json lacks, of optuna, logei, gibbon or cobyla. It prints the medians."""
    from benchmarks.peers import PEERS

    labels = {name: each.name for name, each in PEERS.items()} | {
        "cobyla": f"SciPy {scipy.__version__} COBYLA"
    }
    names, kept = peer or ["optuna", "logei", "cobyla"], json.loads(_FILE.read_text())

    def median(name: str, problem: str) -> float | str:
        limited = bool(case(problem, 0).problem.constraints)
        if name == ("gibbon" if limited else "cobyla"):
            return ""
        runs = kept.setdefault(labels[name], {}).setdefault(problem, [])
        runs += in_parallel(_peer_run, [(name, problem, seed) for seed in range(len(runs), seeds)])
        _FILE.write_text(json.dumps(kept, indent=1) + "\n")
        return float(np.median(recorded(problem)[labels[name]]))

    rows = ([each, *(median(name, each) for name in names)] for each in problem or HELD_OUT)
    print_table(["Problem", *(labels[name] for name in names)], rows)
