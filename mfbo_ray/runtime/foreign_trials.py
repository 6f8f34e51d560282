"""Setting aside the folders and batch jobs of trials that are not the journal's.

They are left when a journal is removed, or restored from a backup, and new trials would get their numbers.
"""

import contextlib
import json
import logging
import os
import re
import shutil
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path

from mfbo_ray.problem.errors import CampaignError
from mfbo_ray.runtime.batch.job_folder import JobFolder
from mfbo_ray.runtime.batch.jobs import BatchJobs
from mfbo_ray.storage.campaign_state import Campaign

logger = logging.getLogger(__name__)

#: Holds the `session_starts` of the journal that the trials' folders and jobs were made for.
_SESSIONS = ".sessions.json"
_TRIAL = re.compile(r"(\d{5,})(\.\w+)?")


def set_aside_foreign_trials(campaign: Campaign, environment: Mapping[str, str] = os.environ) -> None:
    """Move what belongs to another journal into a folder of its own. A session must just have begun."""
    directory, first = campaign.directory, _first_foreign(campaign)
    names = {path: _TRIAL.fullmatch(path.name) for path in directory.glob("trials/*")}
    folders = [path for path, name in names.items() if name and int(name[1]) >= first]
    jobs = [job for job in JobFolder.all_in(directory) if job.trial.id >= first]
    try:
        if folders or jobs:
            aside = Path(tempfile.mkdtemp(prefix=time.strftime("set-aside-%Y%m%d-"), dir=directory))
            shutil.copymode(directory, aside)
            _cancel(jobs, aside, environment)
            (aside / "trials").mkdir()
            for folder in folders:
                with contextlib.suppress(FileNotFoundError):  # A job has removed its own as it ended.
                    folder.rename(aside / "trials" / folder.name)
            logger.warning("The folders of trials that this journal does not know were moved to %s.", aside)
        staged = directory / f"{_SESSIONS}.part"
        staged.write_text(json.dumps(campaign.session_starts))
        staged.replace(directory / _SESSIONS)
    except OSError as error:
        raise CampaignError(
            f"cannot write in {directory}: {error.strerror}. Mend that, then resume."
        ) from None


def _first_foreign(campaign: Campaign) -> int:
    """The trial's number at which the journal and the folders part ways. Mostly that is the next one."""
    starts = campaign.session_starts
    try:
        recorded = [tuple(start) for start in json.loads((campaign.directory / _SESSIONS).read_bytes())]
    except (FileNotFoundError, ValueError):  # The first releases kept no such record.
        recorded = starts[:-1]
    return min(first for _, first in {*starts} ^ {*recorded})


def _cancel(jobs: list[JobFolder], aside: Path, environment: Mapping[str, str]) -> None:
    """Keep the jobs' folders, and cancel the jobs, which would write into new trials' folders."""
    if not jobs:
        return
    batch = BatchJobs(aside.parent, environment)
    for job in jobs:
        shutil.copytree(job.path, aside / job.path.relative_to(aside.parent))
        batch.withdraw(job.trial.id)
    batch.cancel_withdrawn()
