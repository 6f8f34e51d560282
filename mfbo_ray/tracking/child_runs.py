"""The child runs of a campaign's run, one for a trial, with the most important ones first.

A run gets its final status last, and after that its count of revisions, so a run with the right ones is
complete.
"""

import math
import time
from collections import Counter, OrderedDict
from collections.abc import Collection, Iterable

import psutil
from mlflow import MlflowClient
from mlflow.entities import Run, RunData

from mfbo_ray.problem.fidelities import label
from mfbo_ray.problem.trial import Trial
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.tracking import schema
from mfbo_ray.tracking.schema import CAMPAIGN_TAG, TRIAL_TAG, Entries
from mfbo_ray.tracking.store import OWN_TAG, PARENT_TAG, Writer, artifact, create_run, log, page, search

_REVISION_TAG = "trial.revision"
_REFUSALS = 3  # A run that the store has refused this often goes behind all others.
_NOTED_AT_ONCE = 5000
_BUSY_SHARE = 0.1  # Of one core: what child runs take while a campaign runs and the machine is busy.

#: What tells one state of a child run from the next: its status, its trial's, and how often that was revised.
_State = tuple[str, str | None, int]


class ChildRuns(Writer):
    """A writer of a child run for every trial, or only for the `important` ones: target and failed trials.

    It first learns what the store holds. After a failure, it asks again about that trial alone.
    """

    def __init__(self, client: MlflowClient, parent: Run, campaign: Campaign, important: bool) -> None:
        super().__init__(client, parent, campaign)
        self._important = important
        #: Whether the store has been searched once, so that `left` is known.
        self.counted = False
        self._family = parent.data.tags[CAMPAIGN_TAG]
        self._query = f"tags.`{CAMPAIGN_TAG}` = '{self._family}'"
        #: How far the search has got: the token of its next page, and after the last, the trials compared.
        self._token: str | None = None
        self._compared: int | None = None
        #: Runs that a request made although it timed out.
        self._doubles: list[str] = []
        #: Trials whose runs may not be as `_runs` has them, and those whose requests may yet land.
        self._doubted: set[int] = set()
        self._failed: set[int] = set()
        self._checked_parent = False
        self._queues: list[OrderedDict[int, None]] = [OrderedDict() for _ in range(3)]
        self._runs: dict[int, tuple[str, _State | None]] = {}
        self._best: Collection[int] = ()
        self._revisions: Counter[int] = Counter()
        self._revised = 0
        self._refusals: Counter[int] = Counter()

    @property
    def left(self) -> int:
        return sum(map(len, self._queues)) if self.counted else len(self.campaign.trials)

    @property
    def behind(self) -> bool:
        unchecked = self._failed or not self._checked_parent
        return not self.counted or self.left > 0 or bool(self._doubles or (self.over and unchecked))

    def note(self, numbers: Iterable[int]) -> None:
        """Queue those of these trials whose runs are due."""
        for trial in self.campaign.trials.read(dict.fromkeys(numbers)):
            number, state = trial.id, self._runs.get(trial.id, (None, None))[1]
            rank = None if state == self._state(trial) else self._rank(trial)
            for place, queue in enumerate(self._queues):
                if place == rank:
                    queue.setdefault(number)
                else:
                    queue.pop(number, None)

    def prefer(self, best: Collection[int]) -> None:
        """Put the trials that are now the `best` before the others."""
        if best is not self._best:
            before, self._best = self._best, best
            self.note([*before, *best])

    def write(self) -> float:
        began = time.process_time()
        if not self.counted:
            self._scan()
        elif self._doubles:
            self.client.delete_run(self._doubles[-1])
            self._doubles.pop()
        elif queue := next(filter(None, self._queues), None):
            self._write_next(queue)
        elif self._failed:  # A request that we gave up on may have landed since.
            self._look_up(number := next(iter(self._failed)))
            self._failed.remove(number)
        else:
            self._take(search(self.client, self.experiment, f"{self._query} AND tags.`{OWN_TAG}` != ''"))
            self._checked_parent = True
        idle_cores = (1 - psutil.cpu_percent() / 100) * (psutil.cpu_count() or 1)
        return (time.process_time() - began) * (1 / _BUSY_SHARE - 1) if idle_cores < 0.5 else 0

    def _rank(self, trial: Trial) -> int | None:
        """The queue in which a trial waits, if it gets a run. A run that is out of date goes first."""
        if (number := trial.id) in self._runs or number in self._best:
            rank = 0
        elif trial.status == "failed" or trial.fidelity == self.campaign.problem.target.name:
            rank = 1
        else:
            return None if self._important else 2
        return 2 if self._refusals[number] >= _REFUSALS else rank

    def _scan(self) -> None:
        """Take the next step in learning which runs the store holds. One that fails can be taken again."""
        if self._compared is None:
            found = page(self.client, self.experiment, self._query, self._token)
            self._take(found)
            self._token, self._compared = found.token, None if found.token else 0
        else:
            first, count = self._compared, len(self.campaign.trials)
            self._compared = min(first + _NOTED_AT_ONCE, count)
            self.note(range(first, self._compared))
            self.counted = self._compared == count

    def _take(self, runs: Iterable[Run]) -> None:
        """Note the state of these runs, and which of them are doubles."""
        for run in runs:
            tags, run_id, kept = run.data.tags, run.info.run_id, self.parent
            if TRIAL_TAG in tags:
                adopted = tags.get(PARENT_TAG) == self.parent and run.info.status != "RUNNING"
                state = run.info.status, tags.get("trial.status"), int(tags.get(_REVISION_TAG, 0))
                kept = self._runs.setdefault(int(tags[TRIAL_TAG]), (run_id, state if adopted else None))[0]
            if run_id != kept:
                self._doubles.append(run_id)

    def _look_up(self, number: int) -> None:
        """Learn again which run the store has for one trial."""
        runs = search(self.client, self.experiment, f"{self._query} AND tags.`{TRIAL_TAG}` = '{number}'")
        known = self._runs.pop(number, (None,))[0]
        self._take(sorted(runs, key=lambda run: run.info.run_id != known))
        self._doubted.discard(number)
        self.note([number])

    def _write_next(self, queue: OrderedDict[int, None]) -> None:
        if (number := next(iter(queue))) in self._doubted:
            self._look_up(number)
            return
        queue.move_to_end(number)
        try:
            self._write_run(number)
        except Exception:
            self._refusals[number] += 1
            self._doubted.add(number)
            self._failed.add(number)
            raise
        del queue[number], self._refusals[number]

    def _state(self, trial: Trial) -> _State:
        own = trial.status
        self._revisions.update(each.id for each in self.campaign.replaced[self._revised :])
        self._revised = len(self.campaign.replaced)
        return (
            "KILLED" if self.over and own == "running" else schema.STATUSES[own],
            own,
            self._revisions[trial.id],
        )

    def _write_run(self, number: int) -> None:
        (trial,) = self.campaign.trials.read([number])
        asked, state = self.campaign.asked[number], self._state(trial)
        (status, _, revision), problem = state, self.campaign.problem
        entries = schema.trial_entries(problem, trial, asked)
        if number in self._runs:
            run_id, before = self._runs[number]
            if before and before[0] == "RUNNING" and not revision:
                entries.params = {}
            else:
                stored = self.client.get_run(run_id).data
                entries = schema.trial_entries(problem, trial, asked, {*stored.params, *stored.metrics})
                self._supersede(run_id, stored, entries, revision)
            entries.tags[PARENT_TAG] = self.parent
        else:
            tags = {TRIAL_TAG: str(number), PARENT_TAG: self.parent, **entries.tags}
            name, start = f"{number}-{label(trial.fidelity)}", trial.started or asked
            run_id = create_run(self.client, self.experiment, self._family, name, start, tags).info.run_id
            entries.tags = {}
        log(self.client, run_id, entries)
        for name, text in entries.files.items():
            with artifact(self.client, run_id, name) as file:
                file.write(text)
        if status != "RUNNING":
            self.client.set_terminated(run_id, status, schema.milliseconds(trial.finished or asked))
        elif number in self._runs:
            self.client.update_run(run_id, status=status)
        if revision:
            self.client.set_tag(run_id, _REVISION_TAG, revision)
        self._runs[number] = run_id, state

    def _supersede(self, run_id: str, stored: RunData, entries: Entries, revision: int) -> None:
        """Make the entries replace what a run has.

        MLflow keeps every parameter and metric. So a revised value comes at a later step, and NaN is none.
        """
        now = schema.milliseconds(time.time())
        entries.params = {name: text for name, text in entries.params.items() if name not in stored.params}
        if revision:
            values = dict.fromkeys(stored.metrics, math.nan) | {name: v for name, v, *_ in entries.metrics}
            entries.metrics = [(name, value, now, revision) for name, value in values.items()]
        for name in stored.tags.keys() & {"trial.error", schema.OUTPUTS_TAG} - entries.tags.keys():
            self.client.delete_tag(run_id, name)
