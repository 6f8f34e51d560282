"""Following a journal that grows, or that is replaced by another campaign's."""

from pathlib import Path

from mfbo_ray.problem.errors import CampaignError
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.journal import JOURNAL, Event

_HEAD = 200  # The first bytes of a journal, which hold the time and the id of its campaign.


class Follower:
    """The `campaign` in a folder, as of the last `refresh`."""

    def __init__(self, directory: Path) -> None:
        self.campaign = Campaign.open(directory)
        self._head, self._size = self._look()
        self._failed = False

    def refresh(self) -> list[Event] | None:
        """Take in, and return, the new events. It is None if the journal had to be read from its start."""
        head, size = self._look()
        anew, self._failed = self._failed or head != self._head or size < self._size, True
        if anew:
            self.campaign = Campaign.open(self.campaign.directory)
        events = None if anew else self.campaign.refresh()
        self._head, self._size, self._failed = head, size, False
        return events

    def _look(self) -> tuple[bytes, int]:
        path = self.campaign.directory / JOURNAL
        try:
            with path.open("rb") as file:
                return file.read(_HEAD), file.seek(0, 2)
        except OSError as error:
            raise CampaignError(f"cannot read {path}: {error.strerror}.") from None
