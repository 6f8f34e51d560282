"""The folders that trials start from, under a fidelity's `start_from`."""

import shutil
from collections import defaultdict
from pathlib import Path

import numpy as np

from mfbo_ray.problem.fidelities import Fidelity
from mfbo_ray.problem.trial import ADDED, Trial
from mfbo_ray.problem.variables import Array
from mfbo_ray.simulators.attempt import FOR_STARTS, trial_folder
from mfbo_ray.storage.campaign_state import Campaign

#: The stop reasons after which a campaign is expected to be resumed.
PAUSES = (None, "interrupted", "error", "max_seconds", "failures", "changed")


class StartFolders:
    """Finds the folder that a trial starts from. It follows the journal, and so knows earlier sessions."""

    def __init__(self, directory: Path) -> None:
        self._campaign = Campaign(directory)
        #: By fidelity, the ids and unit coordinates of the trials that have succeeded.
        self._done: dict[str, tuple[list[int], Array]] = {}
        self._version, self._seen = (0, 0), 0

    def nearest(self, trial: Trial, fidelity: Fidelity) -> Path | None:
        """The folder of the nearest successful trial at the fidelity's `start_from`, of those that have one.

        Distance is in unit coordinates, and another category is as far away as a variable's other bound.
        """
        if fidelity.start_from is None:
            return None
        self._follow()
        if fidelity.start_from not in self._done:
            return None
        campaign, (numbers, units) = self._campaign, self._done[fidelity.start_from]
        space = campaign.problem.space
        gaps = units - space.encode(trial.x)
        distances = (np.where(space.ordered, gaps, gaps != 0) ** 2).sum(1)
        folders = (trial_folder(campaign.directory, numbers[i]) for i in np.lexsort((numbers, distances)))
        return next(filter(Path.is_dir, folders), None)

    def _follow(self) -> None:
        """Take in the trials that have ended since the last call, or all, after a revision or an edit."""
        (campaign := self._campaign).catch_up()
        if self._version != (version := (campaign.sessions, len(campaign.replaced))):
            self._version, self._done, self._seen = version, {}, 0
        new: defaultdict[str, dict[int, Array]] = defaultdict(dict)
        for trial in campaign.trials.read(campaign.finished[self._seen :]):
            if trial.status == "done" and trial.origin != ADDED and isinstance(trial.fidelity, str):
                new[trial.fidelity][trial.id] = campaign.problem.space.encode(trial.x)
        self._seen = len(campaign.finished)
        for name, units in new.items():
            numbers, old = self._done.get(name, ([], np.zeros((0, campaign.problem.space.dimension))))
            self._done[name] = [*numbers, *units], np.vstack([old, list(units.values())])


def remove_start_folders(campaign: Campaign) -> None:
    """If the campaign is over, remove the folders that outlasted `keep` for other trials to start from."""
    if campaign.stop_reason in PAUSES:
        return
    for marker in campaign.directory.glob(f"trials/*/{FOR_STARTS}"):
        # A failed trial may have copied the marker along with the files that it started from.
        trial = campaign.trials.get(int(marker.parent.name)) if marker.parent.name.isdigit() else None
        if trial and trial.status != "failed":
            shutil.rmtree(marker.parent, ignore_errors=True)
