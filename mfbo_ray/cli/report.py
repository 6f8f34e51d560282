"""The `report` command. Matplotlib and torch are imported only once the campaign has been read."""

import contextlib
from pathlib import Path
from typing import Annotated

from typer import Option

from mfbo_ray.cli import options as opt
from mfbo_ray.problem.formatting import printable
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.tracking_uri import choose_store
from mfbo_ray.tracking.launcher import REPORT, attaching


def report(
    directory: opt.Folder,
    output: Annotated[
        Path | None, Option("--output", "-o", help="The file to write. Default: report.html in the folder.")
    ] = None,
    surrogate: Annotated[str | None, Option(help="The model to show. Default: the campaign's.")] = None,
    attach: Annotated[bool, Option(help="Attach it to the campaign's MLflow run.")] = True,
    tracking_uri: opt.TrackingUri = None,
    force: Annotated[bool, Option("--force", help="Replace the file, whatever it holds.")] = False,
) -> None:
    """Write a campaign's report as one HTML file, also while it runs."""
    campaign = Campaign.open(directory)
    file = output or campaign.directory / REPORT
    with contextlib.ExitStack() as stack:
        if attach:
            store = choose_store(tracking_uri, campaign.settings["tracking_uri"])
            stack.enter_context(attaching(campaign, store, file))
        from mfbo_ray.report.page import write_report

        print(printable(str(write_report(directory, file, surrogate, force=force))), flush=True)
