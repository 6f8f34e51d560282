"""What MLflow is shown of a campaign and its trials, in the names and sizes that it accepts."""

import json
import re
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from mfbo_ray.problem import pareto
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.fidelities import family, knob_columns
from mfbo_ray.problem.formatting import answer, cautions, printable
from mfbo_ray.problem.match import Match
from mfbo_ray.problem.result import ReferencePoint, is_verified
from mfbo_ray.problem.trial import GRADIENT, Trial
from mfbo_ray.problem.trial_table import slopes_of, titled
from mfbo_ray.storage.campaign_state import Campaign

CAMPAIGN_TAG, TRIAL_TAG = "mfbo.campaign", "trial.id"
STATUSES = {"running": "RUNNING", "done": "FINISHED", "failed": "FAILED", "cancelled": "KILLED"}
#: The artifact of a trial that has lists or a gradient, and the tag that says it has one.
OUTPUTS, OUTPUTS_TAG = "outputs.json", "trial.outputs"
LONGEST_VALUE = 5000
_CODE = "    "

#: A metric's name, value, time in milliseconds, and step.
Point = tuple[str, float, int, int]


@dataclass
class Entries:
    """The parameters, tags, metrics and text files to log to one MLflow run."""

    params: dict[str, str] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    metrics: list[Point] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)


def key(name: str) -> str:
    """A name that MLflow takes. One that had to change ends in a hash, so that no two collide."""
    safe = re.sub(r"[^\w .-]+|^[ .]|\.\.| $", "_", name)[:200]
    return name if safe == name else f"{safe}-{zlib.crc32(name.encode(errors='replace')):08x}"


def shorten(text: str) -> str:
    """Cut a long text down to its two ends: an error begins with its kind, and a log ends with the cause."""
    text = text.encode(errors="replace").decode().replace("\0", "")
    half = LONGEST_VALUE // 2 - 10
    return text if len(text) <= LONGEST_VALUE else f"{text[:half]}\n[…]\n{text[-half:]}"


def milliseconds(seconds: float) -> int:
    return int(1000 * seconds)


def _texts(values: Mapping[str, Any]) -> dict[str, str]:
    return {
        key(name): shorten(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
        for name, value in values.items()
        if value is not None
    }


def trial_entries(problem: Problem, trial: Trial, asked: float) -> Entries:
    tags = {f"trial.{name}": getattr(trial, name) for name in ("status", "origin", "node", "error")}
    params = {
        **{n: str(v) for n, v in titled(problem, trial.x).items()},
        "fidelity": trial.fidelity,
        **knob_columns(trial.fidelity),
    }
    entries = Entries(_texts(params), _texts(tags))
    if trial.status in ("done", "failed"):
        own = {"trial.cost": trial.cost, "trial.seconds": trial.seconds}
        own |= {f"trial.stderr.{name}": error for name, error in trial.stderr.items()}
        values = {**{f"output.{n}" if n in own else n: v for n, v in trial.numbers.items()}, **own}
        values = {name: s for name, s in slopes_of(trial).items() if not isinstance(s, list)} | values
        when = milliseconds(trial.finished or asked)
        entries.metrics = [(key(name), value, when, 0) for name, value in values.items() if value is not None]
    if trial.gradient or any(isinstance(value, list) for value in trial.outputs.values()):
        entries.files[OUTPUTS] = json.dumps({"outputs": trial.outputs, GRADIENT: trial.gradient})
        entries.tags[OUTPUTS_TAG] = OUTPUTS
    return entries


def settings_entries(campaign: Campaign) -> Entries:
    """The parameters and tags that record a campaign's problem and settings.

    Parameters cannot change, so they keep the first session's settings, and tags the latest's.
    """
    settings = {name: value for name, value in campaign.settings.items() if name != "strategy"}
    settings |= {f"strategy.{part}": choice for part, choice in campaign.settings["strategy"].items()}
    problem_schema = campaign.problem_schema
    params = {"problem": problem_schema["name"], **settings}
    for kind in ("variables", "knobs", "objectives", "constraints", "derived", "reference", "uncertain"):
        params |= {f"{kind}.{name}": table for name, table in problem_schema.get(kind, {}).items()}
    params |= {f"known.{number}": rule for number, rule in enumerate(problem_schema.get("known", []))}
    params |= {f"objectives.{name}": _in_short(match) for name, match in campaign.problem.matches.items()}
    params["candidates"] = campaign.problem.candidates and campaign.problem.space.size
    params["robust"] = problem_schema.get("robust")
    params |= {
        f"fidelities.{family(fidelity['name'])}": fidelity for fidelity in problem_schema["fidelities"]
    }
    tags = {f"settings.{name}": value for name, value in settings.items()}
    return Entries(
        _texts(params), _texts(tags | {"directory": str(campaign.directory), "stop_reason": "running"})
    )


def _in_short(match: Match) -> str:
    span = f" from {min(match.at):g} to {max(match.at):g}" if match.at else ""
    return f"match of {len(match.values)} {'weighted ' * bool(match.weights)}values{span}"


def ending_entries(campaign: Campaign) -> Entries:
    result = campaign.result()
    best, nearest = result.best, result.nearest
    tags: dict[str, Any] = {"stop_reason": campaign.stop_reason or "killed"}
    if best is not None:
        tags |= {"best.trial": best.id, **{f"best.x.{name}": value for name, value in best.x.items()}}
    if nearest is not None:
        tags |= {"nearest.trial": nearest.id, **{f"nearest.x.{name}": v for name, v in nearest.x.items()}}
    if campaign.problem.constraints and not campaign.problem.uncertain:
        tags["feasible"] = best is not None
    if result.reference:
        tags |= {f"hypervolume.reference.{name}": value for name, value in result.reference.items()}
        tags |= {"hypervolume": result.hypervolume, "pareto.trials": [trial.id for trial in result.pareto]}
    if result.estimate:
        tags |= _flat("estimate", asdict(result.estimate))
    if result.set_aside:
        tags["set_aside.trials"] = list(result.set_aside)
    if not (result.best_prediction and best and best.value is not None):
        return Entries(tags=_texts(tags))
    # Until now the curve has followed the observed values, of which the lowest is mostly the luckiest.
    last = ("best", best.value, milliseconds(campaign.updated), len(campaign.finished) + 1)
    return Entries(
        tags=_texts(tags | _flat("best.prediction", asdict(result.best_prediction))), metrics=[last]
    )


def description(campaign: Campaign) -> str:
    """The run's description: the campaign's answer, indented as code so that no name is read as Markdown."""
    lines = shorten(printable("\n".join([*answer(result := campaign.result()), *cautions(result)]))).split(
        "\n"
    )
    return "\n".join(_CODE + line for line in lines)[:LONGEST_VALUE].rstrip()


def is_our_description(text: str) -> bool:
    """Whether a run's description may be replaced. One that a user has written or added to may not."""
    return not text or all(line.startswith(_CODE) for line in text.split("\n"))


def _flat(prefix: str, table: Any) -> dict[str, Any]:
    if not isinstance(table, dict):
        return {prefix: table}
    return {k: v for name, inner in table.items() for k, v in _flat(f"{prefix}.{name}", inner).items()}


class _Volumes:
    """The curves of hypervolume. Their points are held back until the reference point has settled."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._reference = ReferencePoint(problem)
        self._held: list[tuple[list[Trial], int, int, int]] = []
        self._front: list[Trial] = []

    def after(self, trial: Trial, when: int, step: int, cost: int) -> list[Point]:
        problem = self._problem
        if trial.status != "done" or trial.fidelity != problem.target.name:
            return []
        self._reference.add(trial)
        if is_verified(problem, trial):
            self._front = pareto.non_dominated(problem, [*self._front, trial])
        self._held.append((self._front, when, step, cost))
        points: list[Point] = []
        while self._reference.settled and self._reference.point and self._held:
            trials, when, step, cost = self._held.pop(0)
            volume = pareto.hypervolume(problem, trials, self._reference.point)
            points += [("hypervolume", volume, when, step), ("hypervolume_by_cost", volume, when, cost)]
        return points


def progress(campaign: Campaign) -> Iterator[list[Point] | None]:
    """Yield the parent run's metrics after each trial that has ended, for ever; None while none is new.

    `best` and `spent` step by trial. `best_by_cost` steps by hundredths of a target run, or by
    core-seconds where costs are learned. With several objectives, `hypervolume` and
    `hypervolume_by_cost` do the same after each target trial.
    """
    problem, best, spent, step = campaign.problem, None, 0.0, 0
    sign = problem.sign(problem.objective)
    unit = problem.target.cost / 100 if problem.target.cost else 1
    volumes = _Volumes(problem)
    while True:
        while step == len(campaign.finished):
            yield None
        trial = campaign.trials[campaign.finished[step]]
        step, spent = step + 1, round(spent + float(trial.charge), 9)
        if (
            trial.value is not None
            and is_verified(problem, trial)
            and (best is None or sign * trial.value < sign * best)
        ):
            best = trial.value
        when = milliseconds(trial.finished or campaign.asked[trial.id])
        points = [("spent", spent, when, step)]
        if best is not None:
            points += [("best", best, when, step), ("best_by_cost", best, when, round(spent / unit))]
        if len(problem.objectives) > 1:
            points += volumes.after(trial, when, step, round(spent / unit))
        yield points
