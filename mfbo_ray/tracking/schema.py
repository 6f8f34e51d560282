"""What MLflow is shown of a campaign and its trials, in the names and sizes that it accepts."""

import json
import re
import unicodedata
import zlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from mfbo_ray.problem.baseline import baseline_of, baseline_remark
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.fidelities import family, knob_columns
from mfbo_ray.problem.formatting import answer, cautions, dated, number, printable
from mfbo_ray.problem.match import Match
from mfbo_ray.problem.result import Result
from mfbo_ray.problem.trial import ENDED, GRADIENT, Trial
from mfbo_ray.problem.trial_table import slopes_of, titled
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.redaction import redact
from mfbo_ray.tracking.solver_tags import solver_tags

CAMPAIGN_TAG, TRIAL_TAG, DIRECTORY_TAG = "mfbo.campaign", "trial.id", "directory"
STATUSES = {"running": "RUNNING", "done": "FINISHED", "failed": "FAILED"}
STATUSES |= dict.fromkeys(["cancelled", "discarded"], "KILLED")
_EDITABLE = r"(variables|knobs|constraints|derived|reference|known|fidelities)\..+|candidates"
#: The parent run's tags that are removed once they no longer hold.
ANSWER_TAGS = re.compile(
    r"(best|nearest|first)\.(trial|value|(x|prediction)\..+)|(estimate|hypervolume\.reference|settings)\..+"
    rf"|(pareto|set_aside)\.trials|queue|feasible|problem\.({_EDITABLE})"
)
#: The artifact of a trial that has lists or a gradient, and the tag that says it has one.
OUTPUTS, OUTPUTS_TAG = "outputs.json", "trial.outputs"
LONGEST_VALUE = 5000
_DENSE_STEPS = 75_000
_CODE = "    "
_CHANGES = 10  # The description has so many of the latest.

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
    return name if _safe(name) == name else hashed(name)


def hashed(name: str) -> str:
    return f"{_safe(name)}-{zlib.crc32(name.encode(errors='replace')):08x}"


def _safe(name: str) -> str:
    return re.sub(r"[^\w .-]+|^[ .]|\.\.| $", "_", name)[:200]


def keys(names: Iterable[str], stored: Collection[str] = ()) -> dict[str, str]:
    """The key of each name in one run, which has the keys `stored` already.

    MySQL and SQL Server ignore case and accents. So of names such as t and T, the later ends in a hash.
    """
    taken, chosen = set(map(_folded, stored)), {}
    for name in dict.fromkeys(names):
        plain = key(name)
        chosen[name] = plain if plain in stored or _folded(plain) not in taken else hashed(name)
        taken.add(_folded(plain))
    return chosen


def _folded(name: str) -> str:
    if name.isascii():
        return name.lower()
    return "".join(c for c in unicodedata.normalize("NFKD", name.casefold()) if not unicodedata.combining(c))


def thinned(points: list[Point], step: int) -> list[Point]:
    """What is logged of the points of the trial at `step`, in a store that takes a million points for a run.

    Each further `_DENSE_STEPS` have fewer than those before, so that the sum is bounded. A new best is kept.
    """
    values = {name: value for name, value, *_ in points}
    is_best = any(name.startswith("trial.value.") and v == values.get("best") for name, v in values.items())
    return points if is_best or step % (step // _DENSE_STEPS + 1) ** 2 == 0 else []


def shorten(text: str) -> str:
    """Cut a long text down to its two ends: an error begins with its kind, and a log ends with the cause."""
    text = text.encode(errors="replace").decode().replace("\0", "")
    half = LONGEST_VALUE // 2 - 10
    return text if len(text) <= LONGEST_VALUE else f"{text[:half]}\n[…]\n{text[-half:]}"


def milliseconds(seconds: float) -> int:
    return int(1000 * seconds)


def _texts(values: Mapping[str, Any], stored: Collection[str] = ()) -> dict[str, str]:
    names = keys(values, stored)
    return {
        names[name]: shorten(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
        for name, value in values.items()
        if value is not None
    }


def trial_entries(problem: Problem, trial: Trial, asked: float, stored: Collection[str] = ()) -> Entries:
    """What a trial's run shows. `stored` has the keys that the run has already."""
    tags = {f"trial.{name}": getattr(trial, name) for name in ("status", "origin", "node", "error")}
    params = {
        **{n: str(v) for n, v in titled(problem, trial.x).items()},
        "fidelity": trial.fidelity,
        **knob_columns(trial.fidelity),
    }
    entries = Entries(_texts(params, stored), _texts(tags))
    if trial.status == "discarded":  # Its outputs would still rank it among the runs.
        trial = replace(trial, outputs={}, stderr={}, gaps={}, gradient={})
    if trial.status in ENDED:
        own = {"trial.cost": trial.cost, "trial.seconds": trial.seconds}
        own |= {f"trial.stderr.{name}": error for name, error in trial.stderr.items()}
        values = {**{f"output.{n}" if n in own else n: v for n, v in trial.numbers.items()}, **own}
        values = {name: s for name, s in slopes_of(trial).items() if not isinstance(s, list)} | values
        when = milliseconds(trial.finished or asked)
        names = keys([*problem.quantities, *values], stored)  # The same in a trial that lacks some.
        entries.metrics = [
            (names[name], value, when, 0) for name, value in values.items() if value is not None
        ]
    if trial.gradient or any(isinstance(value, list) for value in trial.outputs.values()):
        entries.files[OUTPUTS] = json.dumps({"outputs": trial.outputs, GRADIENT: trial.gradient})
        entries.tags[OUTPUTS_TAG] = OUTPUTS
    return entries


def settings_entries(campaign: Campaign, logged: Mapping[str, str] | None = None) -> Entries:
    """The parameters and tags that record a campaign's problem and settings, beside the parameters `logged`.

    Parameters cannot change. So tags have the latest settings, and the parts of the problem that were edited.
    """
    settings = {name: value for name, value in campaign.settings.items() if name != "strategy"}
    settings |= {f"strategy.{part}": choice for part, choice in campaign.settings["strategy"].items()}
    if uri := settings.get("tracking_uri"):  # An earlier release may have left a password in it.
        settings["tracking_uri"] = redact(uri)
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
    logged = logged or {}
    texts = _texts(params, logged)
    for name, first in logged.items():
        if re.fullmatch(_EDITABLE, name) and texts.get(name) != first:
            tags[f"problem.{name}"] = texts.get(name, "removed")
    new = {name: text for name, text in texts.items() if name not in logged}
    return Entries(new, _texts(tags | {DIRECTORY_TAG: str(campaign.directory)}) | solver_tags(campaign))


def _in_short(match: Match) -> str:
    span = f" from {min(match.at):g} to {max(match.at):g}" if match.at else ""
    return f"match of {len(match.values)} {'weighted ' * bool(match.weights)}values{span}"


def answer_tags(campaign: Campaign, result: Result, over: bool = True) -> dict[str, str]:
    """The parent run's tags for the campaign's `result`. It is `over` once no process runs it."""
    best, nearest, first = result.best, result.nearest, baseline_of(result)
    tags: dict[str, Any] = {"stop_reason": campaign.stop_reason or ("killed" if over else "running")}
    tags["changes"] = "\n".join(dated(*change) for change in campaign.changes) or None
    tags["queue"] = list(map(asdict, campaign.queue)) or None
    if first is not None:
        tags |= {"first.trial": first.id, "first.value": first.value}
    if best is not None:
        tags |= {"best.trial": best.id, "best.value": best.value}
        tags |= {f"best.x.{name}": value for name, value in best.x.items()}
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
    if result.best_prediction and best:
        tags |= _flat("best.prediction", asdict(result.best_prediction))
    return _texts(tags)


def description(campaign: Campaign, result: Result) -> str:
    """The run's description: the campaign's answer, indented as code so that no name is read as Markdown."""
    said = [*answer(result), *cautions(result), baseline_remark(result), *result.advice]
    if campaign.stop_reason is None:
        spent = float(campaign.tally().spent)
        said.append(f"That is so far, with {number(spent)} of {number(result.budget)} spent.")
    said += [f"Queued designs: {len(campaign.queue)}"] * bool(campaign.queue)
    said += [dated(*change) for change in campaign.changes[-_CHANGES:]]
    lines = shorten(printable("\n".join(filter(None, said)))).split("\n")
    return "\n".join(_CODE + line for line in lines)[:LONGEST_VALUE].rstrip()


def is_our_description(text: str) -> bool:
    """Whether a run's description may be replaced. One that a user has written or added to may not."""
    return not text or all(line.startswith(_CODE) for line in text.split("\n"))


def _flat(prefix: str, table: Any) -> dict[str, Any]:
    if not isinstance(table, dict):
        return {prefix: table}
    return {k: v for name, inner in table.items() for k, v in _flat(f"{prefix}.{name}", inner).items()}
