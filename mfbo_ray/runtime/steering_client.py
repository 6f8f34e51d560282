"""Delivering a steering request to a campaign, whether it runs or not."""

import contextlib
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mfbo_ray.config.data_sources import name_of, read_raw_table
from mfbo_ray.problem.errors import CampaignError, InputError, located
from mfbo_ray.runtime.told_results import read_answers
from mfbo_ray.storage import folder, requests
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.journal import Event
from mfbo_ray.storage.requests import Request
from mfbo_ray.tables.columns import Columns

logger = logging.getLogger(__name__)

_TICK = 0.2
_SLOW = 20.0  # Seconds without an answer, after which the user is told.


def deliver(campaign: Campaign, make: Callable[[], Request]) -> Event:
    """Have the request carried out once, and return its `steer` line when that is in the journal.

    A running campaign's coordinator does it. If there is none, or it dies first, this process does. `make`
    builds the request from the campaign as it then stands.
    """
    directory, request, told = campaign.directory, None, time.monotonic() + _SLOW
    try:
        while True:
            with folder.claimed_if_idle(directory) as idle:
                campaign.refresh()
                if request and (line := campaign.requests.get(request.id)):
                    return line
                if idle:
                    from mfbo_ray.runtime import offline_ask_tell  # It needs torch.

                    return offline_ask_tell.steer(campaign, request or make())
            request = request or make()
            if reason := requests.refusal(directory, request):
                raise InputError(reason)
            try:
                requests.post(directory, request)
            except OSError as error:
                raise CampaignError(f"cannot write in {directory}: {error.strerror}.") from None
            if time.monotonic() > told:
                logger.warning("Waiting for the campaign, which is starting, ending or proposing a trial.")
                told = float("inf")
            time.sleep(_TICK)
    finally:
        if request:
            requests.withdraw(directory, request)
        with contextlib.suppress(CampaignError):
            campaign.refresh()


def tell(directory: Path, table: Any) -> dict[str, list[int]]:
    """Record the results in `table`: all of them, or if any row is unclear, none.

    It returns the ids of the trials that were "told", "added" as data, and "known" already.
    """
    campaign = Campaign.open(directory)
    piped = isinstance(table, str) and (table == "-" or Path(table).is_fifo())
    with located(name_of(table)):
        # Before the folder is held, as a pipe may take its time.
        raw_table = read_raw_table(table, Columns(campaign.problem))

        def make() -> Request:
            answers = read_answers(raw_table, campaign, piped)
            return Request("tell", {"answers": answers, "since": len(campaign.trials)})

        return dict(deliver(campaign, make)["reply"])
