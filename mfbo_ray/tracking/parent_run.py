"""The curves and the answer on a campaign's own run."""

import time
from collections.abc import Collection, Iterator, Sequence

from mlflow import MlflowClient
from mlflow.entities import Run

from mfbo_ray.problem.result import Result
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.tracking import schema
from mfbo_ray.tracking.curves import corrections, progress, revised_values
from mfbo_ray.tracking.schema import Entries
from mfbo_ray.tracking.store import GATHER_SECONDS, WRITE_SECONDS, Writer, log

_STEPS_TAG, _REVISED_TAG, _NOTE_TAG = "mfbo.steps", "mfbo.revised", "mlflow.note.content"
_POINTS_AT_ONCE = 990  # With one more trial's, they fit the thousand that MLflow takes in a request.
_ANSWER_SECONDS = 3.0  # The least time between two updates of a running campaign's answer.
#: Beyond so many trials, the answer is worked out from the target's alone, and from all only at the end.
_LARGE = 50_000
_LOAD_AT_ONCE = 5000
_STATUSES: dict[str | None, str] = {
    **dict.fromkeys(["error", "failures"], "FAILED"),
    **dict.fromkeys(["interrupted", "changed", None], "KILLED"),
}


class Curves(Writer):
    """A writer of the parent run's metrics, with a step for each trial in the order of their ending.

    Tags count what has been logged, and follow it. What a kill leaves uncounted is logged again, and MLflow
    keeps equal points once.
    """

    def __init__(self, client: MlflowClient, parent: Run, campaign: Campaign) -> None:
        super().__init__(client, parent, campaign)
        self._logged = int(parent.data.tags.get(_STEPS_TAG, 0))
        self._revised = int(parent.data.tags.get(_REVISED_TAG, 0))
        self._limited = client.tracking_uri.startswith("databricks")
        #: The counts of revisions and sessions for which `_progress` holds.
        self._valid_for: tuple[int, int] | None = None

    @property
    def left(self) -> int:
        campaign = self.campaign
        return max(len(campaign.finished) - self._logged, len(campaign.replaced) - self._revised, 0)

    def write(self) -> float:
        campaign, deadline = self.campaign, time.monotonic() + WRITE_SECONDS
        if self._valid_for != (counts := (len(campaign.replaced), campaign.sessions)):
            # Go on from the earlier trials as they now stand. Points that are logged already stay.
            self._progress = progress(campaign, self._logged)
        self._valid_for = None
        step = self._logged
        points = revised_values(campaign, campaign.replaced[self._revised :], step)
        while len(points) < _POINTS_AT_ONCE and time.monotonic() < deadline:
            if (new := next(self._progress)) is None:
                break
            step += bool(new)
            points += schema.thinned(new, step) if self._limited else new
        logged = step, len(campaign.replaced)
        if logged != (self._logged, self._revised):
            log(self.client, self.parent, Entries(metrics=points))
            tags = {_STEPS_TAG: str(logged[0]), _REVISED_TAG: str(logged[1])}
            log(self.client, self.parent, Entries(tags=tags))
        (self._logged, self._revised), self._valid_for = logged, counts
        return 0 if self.behind else GATHER_SECONDS


class Answer(Writer):
    """A writer of the parent run's settings, answer and description, and at the end of its status."""

    def __init__(self, client: MlflowClient, parent: Run, campaign: Campaign, curves: Curves) -> None:
        super().__init__(client, parent, campaign)
        #: The ids of the trials that were the answer when it was last worked out.
        self.best: Collection[int] = ()
        self._curves = curves
        #: The time of the journal's last event, and `over`, as the store has them, and as last written.
        self._level_with: tuple[float, bool] | None = None
        self._written: tuple[float, bool] | None = None
        self._stages: Iterator[bool] | None = None
        self._seconds, self._was_level = 0.0, False

    @property
    def behind(self) -> bool:
        """An answer that was written ahead of the curves is written again once they are level."""
        state = self.campaign.updated, self.over
        return self._level_with != state and (self._written != state or not self._curves.behind)

    def write(self) -> float:
        began, stages, self._stages = time.process_time(), self._stages or self._update(), None
        self._stages = stages if next(stages, False) else None
        self._seconds += (took := time.process_time() - began)
        if self._stages:
            return took
        pause, self._seconds = max(_ANSWER_SECONDS, 20 * self._seconds), 0
        return pause

    def _update(self) -> Iterator[bool]:
        """Work out the answer and write it. In a large campaign that takes long, so it yields in between."""
        campaign = self.campaign
        state = campaign.updated, self.over
        if large := len(campaign.trials) > _LARGE:
            targets = campaign.finished_targets[:]
            yield from self._load(targets)
            result = Result(
                campaign.problem,
                [campaign.trials[number] for number in sorted(targets)],
                campaign.settings["budget"],
                campaign.stop_reason,
                str(campaign.directory),
                campaign.estimate,
                targets,
                campaign.rating,
                changes=campaign.files.changes(),
            )
            yield from self._write_answer(result, state)
        if state[1] or not large:
            yield from self._load(range(len(campaign.trials)) if large else ())
            yield from self._write_answer(campaign.result(), state)
        self._written, self._level_with = state, state if self._was_level else None

    def _load(self, numbers: Sequence[int]) -> Iterator[bool]:
        """Have the campaign keep these trials."""
        for count, number in enumerate(numbers, start=1):
            self.campaign.trials.get(number)
            if count % _LOAD_AT_ONCE == 0:
                yield True

    def _write_answer(self, result: Result, state: tuple[float, bool]) -> Iterator[bool]:
        campaign = self.campaign
        self.best = {trial.id for trial in [result.best, result.nearest, *result.pareto] if trial}
        yield True
        tags = schema.answer_tags(campaign, result, self.over)
        yield True
        stored = self.client.get_run(self.parent).data
        entries = schema.settings_entries(campaign, stored.params)
        tags = entries.tags | tags
        if schema.is_our_description(stored.tags.get(_NOTE_TAG, "")):
            tags[_NOTE_TAG] = schema.description(campaign, result)
        entries.tags = {name: text for name, text in tags.items() if stored.tags.get(name) != text}
        self._was_level = state == (campaign.updated, self.over) and not self._curves.behind
        entries.metrics = corrections(campaign, result, stored.metrics) if self._was_level else []
        log(self.client, self.parent, entries)
        for name in filter(schema.ANSWER_TAGS.fullmatch, stored.tags.keys() - tags.keys()):
            self.client.delete_tag(self.parent, name)
        if self.over:
            status = _STATUSES.get(campaign.stop_reason, "FINISHED")
            self.client.set_terminated(self.parent, status, schema.milliseconds(campaign.updated))
