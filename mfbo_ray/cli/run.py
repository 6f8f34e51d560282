"""Commands that run simulations or models. Torch and Ray are imported only once the input has been read."""

import contextlib
import json
import shlex
import sys
import tempfile
from collections import Counter
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Exit, Option

from mfbo_ray.cli import options as opt
from mfbo_ray.cli.settings import accepts, continued, given, goal_of, load, settings_of
from mfbo_ray.cli.terminal import confirm, is_attended, say
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, located
from mfbo_ray.problem.fidelities import family, label
from mfbo_ray.problem.formatting import change_remark, number, printable
from mfbo_ray.problem.licences import check_licences
from mfbo_ray.problem.space import Design
from mfbo_ray.problem.trial import Trial
from mfbo_ray.report.summary import status_of
from mfbo_ray.runtime.batch.single import run_as_job
from mfbo_ray.simulators.attempt import attempt_of
from mfbo_ray.simulators.base import Run, check_simulator, warn_of_doubts
from mfbo_ray.simulators.command import INPUT, Commands
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.changes import changes_of
from mfbo_ray.storage.places import source_file
from mfbo_ray.storage.settings import Settings


def run(
    source: opt.Source,
    budget: opt.Budget = None,
    workers: opt.Workers = None,
    seed: opt.Seed = None,
    directory: Annotated[
        Path | None,
        Option("--dir", help="The campaign's folder. Default: the file's, or a new one in runs/."),
    ] = None,
    data: opt.Data = None,
    data_fidelity: opt.DataFidelity = None,
    address: opt.Address = None,
    tracking_uri: opt.TrackingUri = None,
    experiment: opt.Experiment = None,
    child_runs: opt.ChildRuns = None,
    surrogate: opt.Part = None,
    acquisition: opt.Part = None,
    fidelity: opt.Part = None,
    batch: opt.Part = None,
    search: opt.Part = None,
    constraints: opt.Part = None,
    max_trials: opt.MaxTrials = None,
    max_seconds: opt.MaxSeconds = None,
    goal: opt.Goal = None,
    patience: opt.Patience = None,
    wait: Annotated[
        str | None, Option(help="auto or never: may a worker wait near the budget's end? Default: auto.")
    ] = None,
    grace: opt.Grace = None,
    keep: Annotated[
        str | None, Option(help="all, failed or none: which trials keep their folders. Default: all.")
    ] = None,
    accept_changes: opt.AcceptChanges = False,
    json_output: opt.Json = False,
) -> None:
    """Run a campaign, or resume the one in --dir. Flags win over the campaign file's settings."""
    problem, arguments = load(source)
    parts = given(
        surrogate=surrogate,
        acquisition=acquisition,
        fidelity=fidelity,
        batch=batch,
        search=search,
        constraints=constraints,
    )
    flags = given(
        budget=budget,
        workers=workers,
        seed=seed,
        directory=directory,
        data=data,
        data_fidelity=data_fidelity,
        address=address,
        tracking_uri=tracking_uri,
        experiment=experiment,
        child_runs=child_runs,
        max_trials=max_trials,
        max_seconds=max_seconds,
        goal=goal_of(goal),
        patience=patience,
        wait=wait,
        grace=grace,
        keep=keep,
        strategy=arguments.get("strategy", {}) | parts,
    )
    _run(problem, {"budget": problem.budget} | arguments | flags, accept_changes, json_output)


def resume(
    directory: opt.Folder,
    budget: opt.Budget = None,
    workers: opt.Workers = None,
    address: opt.Address = None,
    tracking_uri: opt.TrackingUri = None,
    child_runs: opt.ChildRuns = None,
    max_trials: opt.MaxTrials = None,
    max_seconds: opt.MaxSeconds = None,
    goal: opt.Goal = None,
    patience: opt.Patience = None,
    grace: opt.Grace = None,
    accept_changes: opt.AcceptChanges = False,
    json_output: opt.Json = False,
) -> None:
    """Go on with a campaign. Its last settings, and edits of its file, stand in for the defaults below."""
    campaign = Campaign.open(directory)
    if campaign.source is None:
        raise InputError(
            f"the campaign in {directory} was defined in a Python program. Run that again with the same "
            f"directory=, or name its problem: mfbo-ray run module:name --dir {directory}"
        )
    if (file := source_file(campaign.source)) and not file.exists():
        example = "FILE.toml" if str(file) == campaign.source else "FILE.py:NAME"
        raise InputError(
            f"cannot read {file}, which is gone. If it has moved, name it once: "
            f"mfbo-ray run {example} --dir {shlex.quote(str(directory))}"
        )
    problem, arguments = load(campaign.source)
    flags = given(
        budget=budget,
        workers=workers,
        address=address,
        tracking_uri=tracking_uri,
        child_runs=child_runs,
        max_trials=max_trials,
        max_seconds=max_seconds,
        goal=goal_of(goal),
        patience=patience,
        grace=grace,
    )
    arguments = continued(campaign, arguments, flags)
    _run(problem, arguments | {"directory": directory}, accept_changes, json_output, campaign)


def check(source: opt.Source, data: opt.Data = None, data_fidelity: opt.DataFidelity = None) -> None:
    """Try the solver once at each fidelity. It runs here, without Ray, and shows what was sent and read."""
    problem, arguments = load(source)
    arguments |= given(data=data, data_fidelity=data_fidelity)
    check_simulator(problem, local=True)
    warn_of_doubts(problem)
    assert problem.evaluate is not None
    settings = settings_of({"budget": problem.budget or 1} | arguments)
    check_licences(problem.fidelities, settings.available or {}, local=settings.address in (None, "local"))
    folder.new_first_designs(None, problem, settings)
    if settings.strategy:
        _strategy(settings)
    if "data" in arguments:
        _check_data(problem, arguments["data"], settings)
    from mfbo_ray.optimizer.results import with_answer

    x = _allowed_design(problem)
    shared = Path.cwd() if any(f.submit for f in problem.fidelities) else None  # A job's nodes must see it.
    home, failed = Path(tempfile.mkdtemp(prefix="mfbo-check-", dir=shared)), False
    succeeded: dict[str | None, Path] = {}
    for level, fidelity in enumerate(problem.groups.values()):
        cheap = fidelity.name != problem.target.name
        ended = Trial(id=level, x=x, fidelity=fidelity.name)
        trial = Run.of(ended, fidelity, home / str(level), {}, cheap)
        trial = replace(trial, start=succeeded.get(fidelity.start_from))
        lines = [f"{label(fidelity.name)}:", f"  folder: {trial.folder}"]
        lines.append(f"  sent: {', '.join(f'{name} = {value}' for name, value in x.items())}")
        lines += [f"  starts from: {trial.start or 'nothing'}"] * bool(fidelity.start_from)
        patterns = {}
        if isinstance(problem.evaluate, Commands):
            command = problem.evaluate.by_fidelity[family(fidelity.name)]
            steps, patterns = command.arguments(trial), command.patterns()
            for step, args in enumerate(steps, start=1):
                lines.append(f"  {f'step {step}' if steps[1:] else 'command'}: {shlex.join(args)}")
            lines.append(f"  files: {', '.join([INPUT, *command.templates, *command.files])}")
        if job := fidelity.batch:
            lines.append(f"  job: {job.scheduler}, nodes = {job.nodes}, cpus = {fidelity.cpus} in all")
        print(printable("\n".join(lines)), flush=True)
        outcome = run_as_job(problem, ended, fidelity, trial) if job else attempt_of(problem, trial, "all")
        for name, pattern in patterns.items():
            print(printable(f"  {name}: {pattern.summary(trial.folder)}"))
        ended = replace(ended, error=outcome.error)
        ended = ended if ended.error else with_answer(problem, ended, outcome.outputs)
        print(printable(f"  failed: {ended.error}" if ended.error else f"  read: {_what_was_read(ended)}"))
        print(f"  seconds: {outcome.seconds:.3g}")
        failed |= ended.error is not None
        succeeded |= {} if ended.error else {family(fidelity.name): trial.folder}
    raise Exit(int(failed))


def _what_was_read(trial: Trial) -> str:
    parts = [
        f"{name} = {f'{len(value)} points' if isinstance(value, list) else number(value)}"
        + (f" (RMS gap {number(trial.gaps[name])})" if name in trial.gaps else "")
        for name, value in trial.outputs.items()
    ]
    parts += [f"stderr.{name} = {number(error)}" for name, error in trial.stderr.items()]
    parts += [f"the gradient of {name} in {len(slopes)} variables" for name, slopes in trial.gradient.items()]
    return ", ".join(parts)


def diagnose(directory: opt.Folder, surrogate: opt.Part = None, json_output: opt.Json = False) -> None:
    """Show how well the model predicts. It also says whether each cheap fidelity is worth its cost."""
    campaign = Campaign.open(directory)
    from mfbo_ray.analysis import cross_validation

    found = cross_validation.diagnose(
        campaign.result(), surrogate or campaign.settings["strategy"].get("surrogate", "auto")
    )
    print(json.dumps(asdict(found)) if json_output else printable(str(found)))


def _allowed_design(problem: Problem) -> Design:
    """The middle of the bounds, or where the known constraints forbid that, a design that they allow."""
    middle = problem.space.decode(np.full(problem.space.dimension, 0.5))
    if not problem.rules:
        return middle
    from mfbo_ray.proposal.room import Room

    for x in [middle, *map(problem.space.decode, Room.of(problem).starts)]:
        if problem.allows(x):
            return x
    raise InputError("no design was found that keeps the known constraints. Loosen them.")


def _check_data(problem: Problem, data: Any, settings: Settings) -> None:
    from mfbo_ray.config.data_origin import checked_origin
    from mfbo_ray.config.data_sources import name_of, read_data

    rows = read_data(data, problem, settings.tracking_uri, fidelity=settings.data_fidelity)
    checked_origin(data, rows, problem, folder.solver_of(problem, None, None), settings)
    counts = Counter(problem.group(row.fidelity) for row in rows if row.error is None)
    read = ", ".join(f"{counts[name]} {name}" for name in problem.groups)
    if failed := len(rows) - counts.total():
        read += f"; {failed} failed"
    print(printable(f"data:\n  from: {name_of(data)}\n  runs: {read}"), flush=True)


def _strategy(settings: Settings) -> Any:
    from mfbo_ray.optimizer.strategy import parse_strategy

    with located("strategy"):
        return parse_strategy(settings.strategy)


def _ask_about_changes(problem: Problem, campaign: Campaign) -> bool:
    """Whether the user accepts a change of the solver. If they decline, the campaign is refused."""
    if folder.is_running(campaign.directory):
        return False
    folder.check_problem(campaign, problem)
    if not (changes := changes_of(campaign, folder.solver_of(problem, campaign.directory, campaign))):
        return False
    say("\n".join(map(change_remark, changes)))
    return confirm("Do those results still hold, so that the campaign may go on with them?")


def _run(
    problem: Problem,
    arguments: dict[str, Any],
    accept_changes: bool,
    json_output: bool,
    earlier: Campaign | None = None,
) -> None:
    from mfbo_ray.runtime.progress import progress

    directory = arguments.get("directory")
    earlier = folder.existing(Path(directory), earlier) if directory else None
    settings = settings_of(arguments | {"accept_changes": accepts(arguments, accept_changes, earlier)})
    if earlier and not settings.accept_changes and is_attended():
        settings = replace(settings, accept_changes=_ask_about_changes(problem, earlier))
    # Ray prints its own messages, such as a worker's death, on standard output.
    with progress() as watcher, contextlib.redirect_stdout(sys.stderr):
        from mfbo_ray.runtime.driver import run_campaign

        result = run_campaign(
            problem, None, settings, directory, arguments.get("data"), watcher, None, earlier
        )
    campaign = folder.existing(Path(str(result.directory)), earlier)
    assert campaign is not None
    print(status_of(campaign, result, False, json_output))
    home = shlex.quote(str(result.directory))
    if result.stop_reason == "interrupted":
        say(f"To go on: mfbo-ray resume {home}")
    elif not json_output:
        say(f"For plots and tables: mfbo-ray report {home}")
    if result.stop_reason in ("failures", "changed") or {trial.status for trial in result.trials} == {
        "failed"
    }:
        raise Exit(1)
