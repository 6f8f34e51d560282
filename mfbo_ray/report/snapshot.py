"""A campaign at one moment, as the report and the live page show it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mfbo_ray.problem.result import Result
from mfbo_ray.report.timeline import without_pauses
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.timing import Timing


@dataclass(frozen=True)
class Snapshot:
    """A `result` and, if it has a folder, its `campaign`. It is for the `live` page or for a report."""

    result: Result
    campaign: Campaign | None
    running: bool
    live: bool = False

    @classmethod
    def of(cls, campaign: Campaign, live: bool = False) -> "Snapshot":
        return cls(campaign.result(), campaign, _is_running(campaign), live)

    def later(self) -> "Snapshot":
        """The snapshot of this moment, if the journal has not changed."""
        return replace(self, running=bool(self.campaign and _is_running(self.campaign)))

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The campaign's settings, with the parts that `auto` came to in its `strategy`."""
        if not (campaign := self.campaign):
            return {}
        return campaign.settings | {"strategy": campaign.settings["strategy"] | campaign.parts}

    @cached_property
    def timing(self) -> Timing:
        if not self.campaign:
            return Timing(self.running, 0)
        return Timing.of(self.campaign, self.result, self.running)

    @cached_property
    def timed(self) -> Result:
        """The result with its trials on the clock that the plots show."""
        if not self.campaign:
            return self.result
        times = self.campaign.times
        starts = {
            each.trial.id: each.location.started if each.location else times.dispatched[each.trial.id]
            for each in self.timing.running
        }
        return without_pauses(self.result, times, starts)


def _is_running(campaign: Campaign) -> bool:
    return campaign.stop_reason is None and folder.is_running(campaign.directory)
