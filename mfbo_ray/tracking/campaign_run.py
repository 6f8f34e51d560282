"""Which run in a store is a campaign's own.

A copy of a campaign's folder has the same id as the original, and may log to the same store. So a run belongs
to one folder, which it follows through a move, and a copy gets runs of its own.
"""

import itertools
import platform
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Run, ViewType

from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.journal import JOURNAL
from mfbo_ray.tracking.schema import CAMPAIGN_TAG, DIRECTORY_TAG, TRIAL_TAG, Entries, shorten
from mfbo_ray.tracking.store import OWN_TAG, PARENT_TAG, create_run, log
from mfbo_ray.tracking.table import is_continued_by

_HOST_TAG, _INODE_TAG = "mfbo.host", "mfbo.inode"


def parents(client: MlflowClient, experiment: str, campaign: Campaign) -> list[Run]:
    """The runs of the campaign and of its copies, deleted or not."""

    def search(query: str, most: int) -> list[Run]:
        return list(client.search_runs([experiment], query, ViewType.ALL, most))

    if runs := search(f"tags.`{OWN_TAG}` = '{campaign.id}'", 1000):
        return runs
    # One that an earlier release made lacks that tag, but its children name it.
    runs = search(f"tags.`{CAMPAIGN_TAG}` = '{campaign.id}'", 1)
    if runs and TRIAL_TAG in runs[0].data.tags:
        return search(f"attributes.run_id = '{runs[0].data.tags.get(PARENT_TAG)}'", 1)
    return runs


def own_parent(runs: list[Run], campaign: Campaign, own_store: bool) -> Run | None:
    """The run among `runs` that is this folder's. In the folder's `own_store`, no run is another folder's."""
    own = [
        run for run in runs if is_continued_by(run, campaign) and (own_store or _is_of_folder(run, campaign))
    ]
    directory = shorten(str(campaign.directory))
    return max(
        own, key=lambda run: (is_active(run), run.data.tags.get(DIRECTORY_TAG) == directory), default=None
    )


def is_active(run: Run) -> bool:
    return run.info.lifecycle_stage == "active"


def claim_parent(client: MlflowClient, experiment: str, campaign: Campaign, own_store: bool) -> Run:
    """Find or make the folder's run, and mark it as such. Its children get its `CAMPAIGN_TAG`."""
    runs = parents(client, experiment, campaign)
    run, tags = own_parent(runs, campaign, own_store), _folder_tags(campaign)
    if run and is_active(run):
        if changed := {name: text for name, text in tags.items() if run.data.tags.get(name) != text}:
            log(client, run.info.run_id, Entries(tags=changed))
        return run
    taken = {other.data.tags[CAMPAIGN_TAG] for other in runs}
    names = itertools.chain([campaign.id], (f"{campaign.id}-{number}" for number in itertools.count(2)))
    family = run.data.tags[CAMPAIGN_TAG] if run else next(name for name in names if name not in taken)
    return create_run(client, experiment, family, campaign.directory.name, campaign.created, tags)


def _folder_tags(campaign: Campaign) -> dict[str, str]:
    return {
        OWN_TAG: campaign.id,
        DIRECTORY_TAG: shorten(str(campaign.directory)),
        _HOST_TAG: platform.node(),
        _INODE_TAG: str((campaign.directory / JOURNAL).stat().st_ino),
    }


def _is_of_folder(run: Run, campaign: Campaign) -> bool:
    """Whether the run was written from this folder, at its present path or before a move."""
    now = _folder_tags(campaign)
    then = now | run.data.tags
    if then[DIRECTORY_TAG] == now[DIRECTORY_TAG]:
        return True
    journal = Path(then[DIRECTORY_TAG], JOURNAL)
    try:
        with journal.open("rb") as file:
            if campaign.id.encode() in file.readline():
                return journal.samefile(campaign.directory / JOURNAL)
    except (FileNotFoundError, NotADirectoryError):
        pass
    except OSError:  # It may be a colleague's.
        return False
    # A copy on another machine does not see the original either. A renamed file keeps its inode.
    return then[_HOST_TAG] == now[_HOST_TAG] or then[_INODE_TAG] == now[_INODE_TAG]
