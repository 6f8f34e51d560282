"""A comparison of strategies: a campaign for each strategy and seed, each in a folder of its own."""

import math
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.result import Result
from mfbo_ray.problem.variables import Array
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.convergence import Curve, best_so_far, goal

#: The journal's event with the processor `seconds` that a number of `proposals` took.
EFFORT = "effort"


def run_folder(directory: Path, label: str, seed: int) -> Path:
    """The folder of the campaign for one strategy and seed.

    A label that is no safe name for a folder ends in a hash, so that no two collide.
    """
    safe = re.sub(r"[^a-z0-9_=,+-]+", "-", label.lower()).strip("-")[:80]
    name = label if safe == label else f"{safe}-{zlib.crc32(label.encode(errors='replace')):08x}".lstrip("-")
    return directory / "runs" / name / f"seed-{seed}"


@dataclass(frozen=True)
class ComparisonRun:
    """One finished campaign of a comparison.

    `proposal_seconds` is the mean processor time of a model's proposal, fits included.
    """

    label: str
    seed: int
    result: Result
    proposal_seconds: float | None

    @classmethod
    def read(cls, folder: Path, label: str, problem: Problem | None = None) -> "ComparisonRun":
        campaign = Campaign(folder)
        efforts = [entry for entry in campaign.refresh() if entry["event"] == EFFORT]
        proposals = sum(entry["proposals"] for entry in efforts)
        seconds = sum(entry["seconds"] for entry in efforts) / proposals if proposals else None
        return cls(label, campaign.settings["seed"], campaign.result(problem), seconds)

    def figures(self, reference: Mapping[str, float] | None = None) -> dict[str, float | None]:
        result, best = self.result, best_so_far(self.result, "cost", reference).best
        return {
            "best": float(best[-1]) if len(best) and not math.isnan(best[-1]) else None,
            "spent": result.spent,
            "trials": len(result.trials),
            "target_runs": sum(trial.fidelity == result.problem.target.name for trial in result.trials),
            "failures": sum(trial.status == "failed" for trial in result.trials),
            "proposal_seconds": self.proposal_seconds,
        }


@dataclass(frozen=True)
class Comparison(Mapping[str, list[Result]]):
    """The result of `compare`. It maps each strategy's label to a list with a `Result` for each seed."""

    runs: Sequence[ComparisonRun]
    directory: Path

    def __getitem__(self, label: str) -> list[Result]:
        if results := [run.result for run in self.runs if run.label == label]:
            return results
        raise KeyError(label)

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(run.label for run in self.runs))

    def __len__(self) -> int:
        return len({run.label for run in self.runs})

    @property
    def problem(self) -> Problem:
        return self.runs[0].result.problem

    @cached_property
    def reference(self) -> dict[str, float] | None:
        """With several objectives, the one point up to which all hypervolumes go: the worst of the runs'."""
        points, sign = [point for run in self.runs if (point := run.result.reference)], self.problem.sign
        if not points:
            return None
        return {name: sign(name) * max(sign(name) * point[name] for point in points) for name in points[0]}

    def curves(self, label: str, against: str = "cost") -> list[Curve]:
        return [best_so_far(result, against, self.reference) for result in self[label]]

    def quartiles(self, label: str, used: ArrayLike, against: str = "cost") -> Array:
        """The lower quartile, median and upper quartile (3, n) of the best value at each of `used` (n).

        A campaign without a result yet ranks last. Where a quartile falls on such a one, it is NaN.
        """
        sign = goal(self.problem)[1]
        losses = sign * np.array([curve.at(used) for curve in self.curves(label, against)])
        ranked = np.sort(losses, axis=0)  # NaN sorts last.
        ranks = np.array([0.25, 0.5, 0.75]) * (len(ranked) - 1)
        below, above = ranked[np.floor(ranks).astype(int)], ranked[np.ceil(ranks).astype(int)]
        return sign * (below + (ranks % 1)[:, None] * (above - below))[:: int(sign)]

    def summary(self) -> list[dict[str, Any]]:
        """A row for each strategy: the quartiles of its best value, and the medians of its other figures."""
        rows = []
        for label in self:
            figures = [run.figures(self.reference) for run in self.runs if run.label == label]
            low, median, high = (
                None if math.isnan(q) else float(q) for (q,) in self.quartiles(label, [1e300])
            )
            row = {"strategy": label, "seeds": len(figures), "best": median, "best_q1": low, "best_q3": high}
            for name in figures[0]:
                known = [value for each in figures if (value := each[name]) is not None]
                row.setdefault(name, float(np.median(known)) if known else None)
            rows.append(row)
        return rows
