"""`ask` and `tell`: a campaign by table, for lab experiments and other schedulers."""

import json
import shlex
import sys
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from mfbo_ray.cli import options as opt
from mfbo_ray.cli.mlflow_commands import catch_up
from mfbo_ray.cli.settings import accepts, continued, given, last_settings, load, settings_of
from mfbo_ray.cli.terminal import print_table, say
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, whole
from mfbo_ray.problem.result import STOP_REASONS
from mfbo_ray.report.summary import as_json, headline
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.journal import JOURNAL
from mfbo_ray.storage.problem_schema import has_known_function


def ask(
    source: Annotated[
        str,
        Argument(
            metavar="DIR", help="The campaign's folder; or to begin one, a campaign file or other problem."
        ),
    ],
    count: Annotated[
        int | None, Option("--count", "-n", help="How many trials. Default: workers, or 1.")
    ] = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A new file: .csv, .tsv, .xlsx or .jsonl. Default: print CSV."),
    ] = None,
    pending: Annotated[bool, Option("--pending", help="Ask for none: list the trials that are out.")] = False,
    directory: Annotated[
        Path | None, Option("--dir", help="A new campaign's folder. Default: the file's, or runs/NAME.")
    ] = None,
    budget: opt.Budget = None,
    seed: opt.Seed = None,
    data: opt.Data = None,
    data_fidelity: opt.DataFidelity = None,
    accept_changes: opt.AcceptChanges = False,
    tracking_uri: opt.TrackingUri = None,
    sync: opt.Sync = True,
    json_output: opt.Json = False,
) -> None:
    """Give the next trials as a table. Run them by hand or by another scheduler: it needs no Ray."""
    from mfbo_ray.tables.ask_tell_sheets import questions
    from mfbo_ray.tables.io import check_writable, write_table
    from mfbo_ray.tables.saving import saving

    if output is not None:
        check_writable(output)
        if output.exists() or not output.parent.is_dir():
            fault = "exists, and may hold results" if output.exists() else "lies in no folder"
            raise InputError(f"{output} {fault}. Choose another name.")
    flags = given(budget=budget, seed=seed, data=data, data_fidelity=data_fidelity, tracking_uri=tracking_uri)
    problem, arguments = _problem(source, directory, flags)
    arguments["accept_changes"] = accepts(arguments, accept_changes)
    settings, home = settings_of(arguments), Path(arguments["directory"])
    wanted = whole("count", (settings.workers or 1) if count is None else count, least=1)
    if pending:
        trials = [trial for trial in Campaign.open(home).trials.values() if trial.status == "running"]
    else:
        from mfbo_ray.runtime import offline_ask_tell

        trials = offline_ask_tell.ask(home, problem, settings, wanted, arguments.get("data"))
    campaign = Campaign.open(home)
    if json_output:
        print(json.dumps({**as_json(campaign.result()), "asked": list(map(asdict, trials))}), flush=True)
    if output is not None:
        # Another call may have taken the name meanwhile.
        advice = f"The trials are out: write them to another name with {_listing(home)} -o FILE"
        with saving(output, lambda old, new: False, advice) as draft:
            write_table(*questions(campaign.problem, trials), draft)
    elif not json_output:
        print_table(*questions(campaign.problem, trials))
    if trials:
        command = shlex.join(["mfbo-ray", "tell", str(home), str(output or "FILE")])
        say(f"Fill in the results of {_trials(len(trials))}, then: {command}")
    if len(trials) < wanted and not pending:
        say(f"No {'further ' * bool(trials)}trial now: {_why_not(campaign, home)}.")
    if sync and not pending:
        catch_up(campaign, settings.tracking_uri)


def tell(
    directory: opt.Folder,
    table: Annotated[
        str, Argument(metavar="[TABLE]", help="The table from ask, filled in. Default: standard input.")
    ] = "-",
    tracking_uri: opt.TrackingUri = None,
    sync: opt.Sync = True,
    json_output: opt.Json = False,
) -> None:
    """Record results: of trials that ask gave, or from elsewhere. The campaign may be running."""
    campaign = Campaign.open(directory)
    if table == "-" and sys.stdin.isatty():
        raise InputError(f"name the table with the results: mfbo-ray tell {shlex.quote(str(directory))} FILE")
    from mfbo_ray.runtime import steering_client

    ids = steering_client.tell(directory, table)
    campaign.refresh()
    result = campaign.result()
    if json_output:
        print(json.dumps(as_json(result) | ids), flush=True)
    else:
        counts = Counter[str](campaign.trials[number].status for number in ids["told"])
        counts.update({"added as data": len(ids["added"]), "known already": len(ids["known"])})
        figures = headline(result, None)
        lines = [
            f"Told: {', '.join(f'{n} {kind}' for kind, n in counts.items() if n) or 'nothing'}",
            f"Still out: {_trials(sum(trial.status == 'running' for trial in result.trials))}",
            f"Budget: {figures['budget']} spent",
            f"Best: {figures['best']}",
        ]
        print("\n".join(lines), flush=True)
    if sync and not folder.is_running(campaign.directory):
        catch_up(campaign, tracking_uri)


def _problem(source: str, directory: Path | None, flags: dict[str, Any]) -> tuple[Problem, dict[str, Any]]:
    """The problem, and the campaign's arguments: a folder's last ones or a file's, and then the flags."""
    if (Path(source) / JOURNAL).is_file():
        if directory is not None:
            raise InputError(f"{source} is a campaign's folder already. Leave --dir out.")
        return _recorded(Campaign.open(source), source, flags)
    try:
        problem, arguments = load(source)
    except InputError:
        if Path(source).is_dir() or ("/" in source and ":" not in source and not Path(source).suffix):
            raise InputError(
                f"{source} holds no campaign. To begin one there: mfbo-ray ask FILE.toml --dir {source}"
            ) from None
        raise
    home = directory or arguments.get("directory") or folder.named_directory(problem.name)
    earlier = folder.existing(Path(home))
    last = last_settings(earlier, arguments) if earlier else {"budget": problem.budget}
    in_file = {name: value for name, value in arguments.items() if value != {}}
    return problem, last | in_file | {"directory": home} | flags


def _recorded(campaign: Campaign, home: str, flags: dict[str, Any]) -> tuple[Problem, dict[str, Any]]:
    """The problem and arguments of an existing campaign.

    The journal holds all of a problem but its code, so a folder goes on without its campaign file.
    """
    source = campaign.source
    if source and not (source.lower().endswith(".toml") and not Path(source).exists()):
        problem, arguments = load(source)
    elif has_known_function(campaign.problem_schema):
        raise InputError(
            f"the campaign in {home} has a known constraint that is a function, which its journal cannot "
            f"hold. Name its campaign file, or module:name, as in: mfbo-ray ask PROBLEM --dir {home}"
        )
    else:
        problem, arguments = campaign.problem, {}
    return problem, continued(campaign, arguments, flags) | {"directory": home}


def _why_not(campaign: Campaign, home: Path) -> str:
    if out := sum(trial.status == "running" for trial in campaign.trials.values()):
        return f"it waits for the results of {_trials(out)} ({_listing(home)})"
    reason = str(campaign.stop_reason)
    return STOP_REASONS.get(reason, reason) + ". To go on, raise --budget" * (reason == "budget")


def _listing(home: Path) -> str:
    return shlex.join(["mfbo-ray", "ask", str(home), "--pending"])


def _trials(count: int) -> str:
    return f"{count} trial{'s' * (count != 1)}"
