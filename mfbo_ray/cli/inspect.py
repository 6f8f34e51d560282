"""The commands `status`, `stop`, `export` and `list`, which need neither torch nor Ray."""

import os
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from mfbo_ray.cli import options as opt
from mfbo_ray.cli.terminal import print_table
from mfbo_ray.config.problem_sources import built_ins, load_problem
from mfbo_ray.problem.errors import CampaignError
from mfbo_ray.problem.fidelities import label
from mfbo_ray.problem.formatting import aligned, number, printable
from mfbo_ray.report.summary import status_of
from mfbo_ray.runtime.batch.job_folder import JobFolder
from mfbo_ray.runtime.batch.jobs import BatchJobs, delay_remarks, left_jobs_remark
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.stop_requests import request_stop


def status(directory: opt.Folder, json_output: opt.Json = False) -> None:
    """Show where a campaign stands, also while it runs."""
    running = folder.is_running(directory)
    campaign = Campaign.open(directory)
    print(status_of(campaign, campaign.result(), running, json_output))
    if running:
        for remark in delay_remarks(directory):
            print(printable(remark), file=sys.stderr if json_output else sys.stdout)


def stop(
    directory: opt.Folder,
    now: Annotated[
        bool, Option("--now", help="Do not wait for running trials, and cancel batch jobs.")
    ] = False,
) -> None:
    """Stop a running campaign. The first request lets running trials finish; the second does not."""
    if not folder.is_running(directory):
        Campaign.open(directory)
        print(printable(f"The campaign in {directory} is not running."))
        if now and JobFolder.all_in(directory):
            with folder.claimed_briefly(directory):
                print(f"Batch jobs cancelled: {BatchJobs(directory, os.environ).cancel_all()}")
        elif remark := left_jobs_remark(directory):
            print(printable(remark))
        return
    try:
        requests = request_stop(directory, 2 if now else 1)
    except OSError as error:
        raise CampaignError(
            f"cannot write in {directory}: {error.strerror}. Send the campaign SIGTERM."
        ) from None
    print(
        "Stopping at once."
        if requests > 1
        else "Stopping when the running trials finish, or their grace time ends."
    )


def export(
    directory: opt.Folder,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A file: .csv, .tsv, .xlsx or .jsonl. Default: print CSV.")
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace the file, whatever it holds.")] = False,
) -> None:
    """Print every trial as CSV, or write them to a file."""
    from mfbo_ray.tables.io import JSON_LINES, write_table
    from mfbo_ray.tables.saving import Written

    nested = output is not None and output.suffix.lower() in JSON_LINES
    header, rows = Campaign.open(directory).result().table(nested)
    if output is None:
        print_table(header, rows)
    else:
        folder.protect_records(output)
        advice = "Choose another name, or replace it with --force."
        with Written(directory).saving(output, advice, force) as draft:
            write_table(header, rows, draft)


def list_problems() -> None:
    """List the built-in problems. Other installed packages may add theirs."""
    rows = [["name", "variables", "fidelities (cost)", "budget", ""]]
    for name in built_ins():
        try:
            problem = load_problem(name)
        except Exception as error:  # Another package's fault must not hide the rest.
            rows.append([name, "", "", "", f"cannot be loaded: {error}"])
            continue
        shown = [f"{label(f.name)} ({number(f.cost or 'learned')})" for f in problem.groups.values()]
        levels = (" to " if problem.range else ", ").join(shown)
        rows.append(
            [name, str(problem.space.dimension), levels, number(problem.budget or ""), problem.description]
        )
    print(printable("\n".join(aligned(rows))))
