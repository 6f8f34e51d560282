"""The folders that trials start from, under a fidelity's `start_from`."""

import shutil
from pathlib import Path

import numpy as np

from mfbo_ray.problem.fidelities import Fidelity
from mfbo_ray.problem.trial import ADDED, Trial
from mfbo_ray.problem.variables import Array
from mfbo_ray.simulators.attempt import FOR_STARTS, trial_folder
from mfbo_ray.storage.campaign_state import Campaign

#: The stop reasons after which a campaign is expected to be resumed.
PAUSES = (None, "interrupted", "error", "max_seconds", "failures")


class StartFolders:
    """Finds the folder that a trial starts from. It follows the journal, and so knows earlier sessions."""

    def __init__(self, directory: Path) -> None:
        self._campaign = Campaign(directory)
        self._units: dict[int, Array] = {}

    def nearest(self, trial: Trial, fidelity: Fidelity) -> Path | None:
        """The folder of the nearest successful trial at the fidelity's `start_from`, of those that have one.

        Distance is in unit coordinates, and another category is as far away as a variable's other bound.
        """
        if fidelity.start_from is None:
            return None
        campaign = self._campaign
        campaign.refresh()
        space = campaign.problem.space
        done = [
            other
            for other in campaign.trials.values()
            if (other.status, other.fidelity) == ("done", fidelity.start_from) and other.origin != ADDED
        ]
        if not done:
            return None
        self._units |= {other.id: space.encode(other.x) for other in done if other.id not in self._units}
        gaps = np.array([self._units[other.id] for other in done]) - space.encode(trial.x)
        distances = (np.where(space.ordered, gaps, gaps != 0) ** 2).sum(1)
        folders = (trial_folder(campaign.directory, done[i].id) for i in distances.argsort(kind="stable"))
        return next(filter(Path.is_dir, folders), None)


def remove_start_folders(campaign: Campaign) -> None:
    """If the campaign is over, remove the folders that outlasted `keep` for other trials to start from."""
    if campaign.stop_reason in PAUSES:
        return
    for marker in campaign.directory.glob(f"trials/*/{FOR_STARTS}"):
        # A failed trial may have copied the marker along with the files that it started from.
        trial = campaign.trials.get(int(marker.parent.name)) if marker.parent.name.isdigit() else None
        if trial and trial.status != "failed":
            shutil.rmtree(marker.parent, ignore_errors=True)
