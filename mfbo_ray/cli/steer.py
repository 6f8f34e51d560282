"""`enqueue`, `discard`, `correct` and `set`: steering a campaign, whether it runs or not."""

import json
import math
import shlex
from collections.abc import Iterable, Mapping
from typing import Annotated, Any

from typer import Argument, Option

from mfbo_ray.cli import options as opt
from mfbo_ray.cli.mlflow_commands import catch_up
from mfbo_ray.cli.settings import given, goal_of
from mfbo_ray.cli.terminal import say
from mfbo_ray.problem.errors import InputError, located, unknown
from mfbo_ray.problem.formatting import printable
from mfbo_ray.problem.parsing import parse_boolean, parse_number
from mfbo_ray.problem.queued import Queued
from mfbo_ray.problem.result import FINAL
from mfbo_ray.problem.variables import Categorical, Variable
from mfbo_ray.runtime.steering_client import deliver
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.changes import changes_of
from mfbo_ray.storage.requests import Request
from mfbo_ray.storage.timing import Timing


def enqueue(
    directory: opt.Folder,
    values: Annotated[list[str], Argument(metavar="NAME=VALUE...", help="The design.")],
    fidelity: Annotated[
        str | None, Option(help="A fidelity's name, or a setting such as cells=16. Default: the target.")
    ] = None,
    tracking_uri: opt.TrackingUri = None,
    sync: opt.Sync = True,
) -> None:
    """Run a design of your own next. It is charged as any trial is."""
    campaign = Campaign.open(directory)
    problem, level = campaign.problem, None
    if fidelity is not None:
        level = _typed(fidelity.split(","), problem.range.knobs) if problem.range else fidelity
    x = _typed(values, problem.space.variables, problem.space.labels)
    entry = Queued.of(problem, x, level)
    _steer(campaign, Request("enqueue", {"x": entry.x, "fidelity": entry.fidelity}), tracking_uri, sync)


def discard(
    directory: opt.Folder,
    ids: Annotated[list[int] | None, Argument(metavar="ID...", help="The trials' numbers.")] = None,
    changed: Annotated[
        bool,
        Option("--changed", help="All that came before the change of the solver that was last reported."),
    ] = False,
    tracking_uri: opt.TrackingUri = None,
    sync: opt.Sync = True,
) -> None:
    """Take trials out of the model and the answer. One that is running is stopped. Their cost stays."""
    campaign = Campaign.open(directory)
    stale = {number for change in changes_of(campaign) for number in change.trials} if changed else set()
    ids = [*(ids or []), *sorted(stale)]
    if not ids and changed:
        raise InputError(
            "no trial is known to be from before a change. Run the campaign: it checks its solver."
        )
    if not ids:
        raise InputError("no trial is named. Give their numbers, or --changed.")
    running = Timing.of(campaign, campaign.result(), folder.is_running(campaign.directory)).running
    places = [
        [r.trial.id, r.location.node, r.location.started] for r in running if r.location and r.trial.id in ids
    ]
    _steer(campaign, Request("discard", {"ids": ids, "places": places}), tracking_uri, sync)


def correct(
    directory: opt.Folder,
    trial: Annotated[int, Argument(metavar="ID", help="The trial's number.")],
    values: Annotated[
        list[str], Argument(metavar="NAME=VALUE...", help="The right outputs. Others keep their values.")
    ],
    tracking_uri: opt.TrackingUri = None,
    sync: opt.Sync = True,
) -> None:
    """Replace a trial's result."""
    outputs = {name: _output(name, text) for name, text in _pairs(values).items()}
    _steer(
        Campaign.open(directory), Request("correct", {"id": trial, "outputs": outputs}), tracking_uri, sync
    )


def set_settings(
    directory: opt.Folder,
    workers: Annotated[int | None, Option(help="Trials at once.")] = None,
    budget: Annotated[float | None, Option(help="What may be spent in all, in the units of cost.")] = None,
    max_trials: opt.MaxTrials = None,
    goal: opt.Goal = None,
    patience: opt.Patience = None,
    tracking_uri: opt.TrackingUri = None,
    sync: opt.Sync = True,
) -> None:
    """Change the workers, the budget or another reason to stop."""
    changes = given(
        workers=workers, budget=budget, max_trials=max_trials, goal=goal_of(goal), patience=patience
    )
    _steer(Campaign.open(directory), Request("set", changes), tracking_uri, sync)


def _steer(campaign: Campaign, request: Request, tracking_uri: str | None, sync: bool) -> None:
    print(printable(deliver(campaign, lambda: request)["text"]), flush=True)
    if folder.is_running(campaign.directory):  # Its own process keeps MLflow level.
        return
    if campaign.stop_reason not in (*FINAL, folder.WAITING):
        home = shlex.quote(str(campaign.directory))
        say(f"To go on: mfbo-ray resume {home}" if campaign.source else "To go on, run its program again.")
    if sync:
        catch_up(campaign, tracking_uri)


def _pairs(words: Iterable[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for word in words:
        name, mark, text = (part.strip() for part in word.partition("="))
        if not (name and mark):
            raise InputError(f"expected NAME=VALUE with no space around the sign, not {word!r}.")
        if name in pairs:
            raise InputError(f"{name} is given twice. Give it once.")
        pairs[name] = text
    return pairs


def _typed(
    words: Iterable[str], variables: Mapping[str, Variable], labels: Iterable[str] = ()
) -> dict[str, Any]:
    """The values in words such as `span=2`, each of its variable's type."""
    values: dict[str, Any] = {}
    for name, text in _pairs(words).items():
        if name not in (known := [*variables, *labels]):
            raise unknown("name", name, known)
        number, variable = parse_number(text), variables.get(name)
        if isinstance(variable, Categorical):
            flag, choices = parse_boolean(text), variable.choices
            spelled = [choice for choice in choices if str(choice) == text]
            meant = [c for c in choices if c is not None and c == (flag if isinstance(c, bool) else number)]
            values[name] = next(iter(spelled + meant), text)
        elif variable is not None and number is None:
            raise InputError(f"{name} must be a number, not {text!r}.")
        else:
            values[name] = text if variable is None else number
    return values


def _output(name: str, text: str) -> Any:
    """A number, a boolean or a list. It is None for NaN, which JSON lacks."""
    if (number := parse_number(text)) is not None:
        return number if math.isfinite(number) else None
    if (flag := parse_boolean(text)) is not None:
        return flag
    with located(name):
        try:
            return list(json.loads(text if text.startswith("[") else ""))
        except ValueError:
            raise InputError(f"expected a number, or a list such as [1, 2.5], not {text!r}.") from None
