"""What each steering command does to a campaign's optimizer, and what the journal says of it.

A running campaign's coordinator and a command on a stopped one both come here.
"""

import inspect
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from mfbo_ray.optimizer.results import corrected, discarded, with_cost
from mfbo_ray.problem.errors import InputError, listed, unknown
from mfbo_ray.problem.fidelities import label
from mfbo_ray.problem.formatting import number
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer
from mfbo_ray.runtime.told_results import answers_from, outcome_of
from mfbo_ray.storage.campaign_state import steer_event, trial_event
from mfbo_ray.storage.journal import Event
from mfbo_ray.storage.requests import Request
from mfbo_ray.storage.settings import STEERED


@dataclass(frozen=True)
class _Effect:
    """A sentence on what a command did, the trials' new states, and further fields of its `steer` line."""

    text: str
    trials: list[Trial] = field(default_factory=list)
    fields: dict[str, Any] = field(default_factory=dict)
    revises: bool = False


def carry_out(optimizer: ResumableOptimizer, request: Request) -> list[Event]:
    """Change the optimizer as requested, and return the events to journal. A refusal changes nothing.

    The line with the request's id comes last. If a kill tears it off, the request is carried out again, and
    that changes none of the trials a second time.
    """
    try:
        inspect.signature(command := _COMMANDS[request.command]).bind(optimizer, **request.arguments)
    except (KeyError, TypeError):
        raise InputError("the campaign runs another release of mfbo-ray. Steer it with that one.") from None
    effect = command(optimizer, **request.arguments)
    lines = [trial_event(trial, revised=effect.revises) for trial in effect.trials]
    return [*lines, steer_event(effect.text, request=request.id, **effect.fields)]


def _enqueue(optimizer: ResumableOptimizer, x: dict[str, Any], fidelity: Any) -> _Effect:
    optimizer.enqueue(x, fidelity)
    entry = optimizer.queue[-1]
    text = f"Queued {_pairs(entry.x)} at {label(entry.fidelity)}."
    if not optimizer.fits(entry):
        text += " It waits until the budget and max_trials leave room for it."
    return _Effect(text, fields={"queued": [entry]})


def _discard(optimizer: ResumableOptimizer, ids: list[int], places: list[tuple[int, str, float]]) -> _Effect:
    """`places` has the id, node and start of those that run, since no worker will report on them."""
    ids, now = list(dict.fromkeys(ids)), time.time()
    old = list(map(optimizer.trial, ids))
    for id, node, started in places:
        if (trial := old[ids.index(id)]).status == "running":
            trial = with_cost(optimizer.problem, trial, None, max(now - started, 0))
            old[ids.index(id)] = replace(trial, node=node, started=started, finished=max(now, started))
    optimizer.revise(trials := [discarded(trial) for trial in old if trial.status != "discarded"])
    names = listed([f"{trial.id} ({trial.status})" for trial in old]).replace(";", ",")
    return _Effect(f"Discarded trial{'s' * (len(ids) > 1)} {names}.", trials, revises=True)


def _correct(optimizer: ResumableOptimizer, id: int, outputs: dict[str, Any]) -> _Effect:
    old = optimizer.trial(id)
    outputs = {name: float("nan") if value is None else value for name, value in outputs.items()}
    optimizer.revise([trial := corrected(optimizer.problem, old, outputs)])
    was = {name: old.outputs[name] for name in outputs if name in old.outputs and old.status == "done"}
    now = _pairs(outputs) if trial.status == "done" else trial.status
    before = f" It was {_pairs(was) or old.status}." * bool(was or old.status != "done")
    return _Effect(f"Corrected trial {id}: {now}.{before}", [trial], revises=True)


def _set(optimizer: ResumableOptimizer, **changes: Any) -> _Effect:
    for name in changes:
        if name not in STEERED:
            raise unknown("setting", name, STEERED)
    if not changes:
        raise InputError("no setting is given. Name at least one, as in --budget 40.")
    old = optimizer.settings
    optimizer.change(new := replace(old, **changes))
    values = {name: getattr(new, name) for name in changes}
    words = [f"{name} from {_value(getattr(old, name))} to {_value(value)}" for name, value in values.items()]
    return _Effect(f"Set {' and '.join(words)}.", fields={"settings": values})


def _tell(optimizer: ResumableOptimizer, answers: list[Any], since: int) -> _Effect:
    summary = outcome_of(optimizer.problem, optimizer.trials, answers_from(answers), since)
    trials = list(map(optimizer.record, [*summary.told, *summary.added]))
    text = f"Told {len(summary.told)} of the trials, and added {len(summary.added)} as data."
    return _Effect(text, trials, {"reply": summary.ids()})


def _value(value: Any) -> str:
    return "none" if value is None else number(value)


def _pairs(values: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {number(value):.80}" for name, value in values.items())


_COMMANDS: dict[str, Callable[..., _Effect]] = {
    "enqueue": _enqueue,
    "discard": _discard,
    "correct": _correct,
    "set": _set,
    "tell": _tell,
}
