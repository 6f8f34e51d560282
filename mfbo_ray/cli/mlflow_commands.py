"""The commands `sync` and `ui`, which copy a campaign to MLflow and open it there."""

import contextlib
from typing import Annotated

from typer import Exit, Option

from mfbo_ray.cli import options as opt
from mfbo_ray.cli.terminal import interruptible, present, say
from mfbo_ray.problem.errors import unknown
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.settings import CHILD_RUNS
from mfbo_ray.storage.tracking_uri import DATABASE, choose_store
from mfbo_ray.tracking.launcher import SyncProcess


def sync(
    directory: opt.Folder,
    tracking_uri: opt.TrackingUri = None,
    child_runs: Annotated[
        str | None, Option(help="all or important: which trials get a run of their own. Default: as before.")
    ] = None,
) -> None:
    """Bring MLflow level with a campaign's journal. With --tracking-uri, copy it to that store."""
    if child_runs not in (None, *CHILD_RUNS):
        raise unknown("child_runs", child_runs, CHILD_RUNS)
    campaign = Campaign.open(directory)
    with folder.claimed_briefly(directory):
        campaign.refresh()
        if not catch_up(campaign, tracking_uri, child_runs=child_runs, patient=True):
            raise Exit(1)
    print(f"MLflow has all {len(campaign.trials)} trials.")


def ui(
    directory: opt.Folder,
    port: Annotated[int | None, Option(min=1, max=65535, help="Default: 5000, or else a free one.")] = None,
    browser: Annotated[bool, Option(help="Open the page, if there is a screen.")] = True,
    tracking_uri: opt.TrackingUri = None,
) -> None:
    """Open MLflow on a campaign, which only its link opens. Ctrl-C ends it."""
    from mfbo_ray.tracking import ui

    campaign = Campaign.open(directory)
    store = tracking_uri or campaign.settings["tracking_uri"]
    store = store and choose_store(tracking_uri, store)
    interruptible()
    with contextlib.suppress(KeyboardInterrupt):
        if not store and not (campaign.directory / DATABASE).exists() and not folder.is_running(directory):
            catch_up(campaign, None)
        if not ui.is_server(store):
            say("Starting MLflow…")
        with ui.showing(campaign, store, port) as link:
            present(link.url, link.port, browser)
            link.wait()


def catch_up(
    campaign: Campaign, tracking_uri: str | None, *, child_runs: str | None = None, patient: bool = False
) -> bool:
    """Copy to MLflow a campaign that no process runs. Return whether MLflow then has all of it.

    `child_runs` and `patient` are those of `SyncProcess`.
    """
    from mfbo_ray.runtime.progress import progress

    store = choose_store(tracking_uri, campaign.settings["tracking_uri"])
    mirror = SyncProcess(campaign, store, child_runs=child_runs, patient=patient)
    with progress() as watcher, contextlib.closing(mirror):

        def tick(left: int | None) -> bool:
            watcher.syncing(left)
            return True

        out = any(trial.status == "running" for trial in campaign.trials.values())
        return mirror.finish(tick, over=campaign.stop_reason != folder.WAITING or not out)
