"""The Ray task of a comparison: a whole campaign in one process, journaled, on the simulated clock.

Simulations really run, one after another. The clock only decides the order in which their results arrive.
"""

import math
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import ray

from mfbo_ray.optimizer.ask_tell import Optimizer
from mfbo_ray.optimizer.strategy import Strategy
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import CampaignError
from mfbo_ray.problem.fidelities import family
from mfbo_ray.problem.trial import Trial
from mfbo_ray.problem.variables import Real
from mfbo_ray.runtime.dispatcher import Dispatcher
from mfbo_ray.runtime.foreign_trials import set_aside_foreign_trials
from mfbo_ray.runtime.ray_backend.worker import Job, set_up
from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer
from mfbo_ray.runtime.simulated_pool import Clock, SimulatedPool
from mfbo_ray.runtime.starts import StartFolders, remove_start_folders
from mfbo_ray.simulators.attempt import Outcome, attempt_of, trial_folder
from mfbo_ray.simulators.base import Run
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import best_events, end_event, trial_event
from mfbo_ray.storage.comparison import EFFORT
from mfbo_ray.storage.journal import JOURNAL, Event, JournalWriter, event
from mfbo_ray.storage.settings import Settings
from mfbo_ray.storage.solver.snapshot import Solver
from mfbo_ray.storage.solver.watch import Watch
from mfbo_ray.tables.row_parser import Row

#: On the clock, a target run takes this many seconds, and others less by their cost, times a log-normal.
_SECONDS, _SCATTER = 100, 0.5


@dataclass(frozen=True)
class ComparisonTask:
    """One campaign of a comparison that is to be run: a strategy with one seed, and its folder."""

    label: str
    problem: Problem
    strategy: Strategy
    settings: Settings
    folder: Path
    data: Sequence[Row] = ()
    #: The problem's solver, as the user's process saw it.
    solver: Solver | None = None


class _TimedOptimizer(ResumableOptimizer):
    """An optimizer that measures the processor time of its proposals and their fits.

    The trials of an initial design are not counted as proposals.
    """

    seconds, proposals = 0.0, 0

    def ask(self, count: int = 1) -> list[Trial]:
        began = time.process_time()
        trials = super().ask(count)
        self.seconds += time.process_time() - began
        self.proposals += sum(not trial.origin.endswith("design") for trial in trials)
        return trials

    def effort(self) -> list[Event]:
        """A journal event with the time and number of proposals since the last one, if there were any."""
        if not self.proposals:
            return []
        told = event(EFFORT, seconds=self.seconds, proposals=self.proposals)
        self.seconds, self.proposals = 0.0, 0
        return [told]


@cache
def _warm_up() -> None:
    """Fit one small model, untimed.

    A process's first fit loads much of torch, which is no strategy's cost.
    """
    optimizer = Optimizer(Problem({"x": Real(0, 1)}), budget=1)
    for x in (0.1, 0.5, 0.9):
        optimizer.add({"x": x}, "target", x * x)
    optimizer.ask()


def run_task(task: ComparisonTask, moved: Mapping[str, str]) -> None:
    """Run the campaign to its end, from where its journal stands."""
    problem, settings = task.problem, task.settings
    starts, sources = StartFolders(task.folder), [fidelity.start_from for fidelity in problem.fidelities]

    solver = task.solver or Solver(problem)

    def check_solver() -> None:
        if not moved:  # A copy of the files cannot be edited.
            watch.look()
        if events := watch.events():
            journal.append(events)
        if watch.changed:
            raise CampaignError("the solver was changed while the comparison ran")

    def run(trial: Trial) -> Outcome:
        fidelity, home = (
            problem.fidelities[problem.level(trial.fidelity)],
            trial_folder(task.folder, trial.id),
        )
        request = Run.of(trial, fidelity, home, moved, cheap=trial.fidelity != problem.target.name)
        request = replace(request, start=starts.nearest(trial, fidelity), is_start=trial.fidelity in sources)
        check_solver()
        outcome = attempt_of(problem, request, settings.keep)
        check_solver()
        if outcome.error is None:
            watch.proven.add(family(trial.fidelity))
        if problem.target.cost is None:  # Learned costs are the time that runs really take.
            return outcome
        scatter = np.random.default_rng([settings.seed, trial.id]).lognormal(0, _SCATTER)
        return replace(outcome, seconds=_SECONDS * trial.cost / problem.target.cost * scatter)

    _warm_up()
    with folder.claimed(task.folder, problem):
        campaign = folder.begin(task.folder, problem, settings, task.data, solver=solver)
        set_aside_foreign_trials(campaign)
        watch = Watch(solver, campaign.files)
        clock = Clock(lambda: 0, max((t.finished or 0 for t in campaign.trials.values()), default=0))
        optimizer = _TimedOptimizer(problem, task.strategy, settings)
        with JournalWriter(task.folder) as journal:

            def write(trials: Sequence[Trial]) -> None:
                journal.append([*map(trial_event, trials), *optimizer.effort()])

            optimizer.restore(campaign)
            pool = SimulatedPool(run, settings.workers or 1, clock, latency=0)
            reason = Dispatcher(optimizer, pool, settings, write, tick=math.inf).run()
            result = optimizer.result()
            journal.append(
                [*best_events(result), end_event(reason, result.estimate if problem.uncertain else None)]
            )
        campaign.refresh()
        remove_start_folders(campaign)


@dataclass(frozen=True)
class ComparisonOutcome:
    """The reply of a comparison's Ray task.

    From a node with another disk, it holds the campaign's journal, or says that the node lacks the user's
    files. Otherwise it is empty.
    """

    journal: bytes = b""
    lacks_files: bool = False


def _task(job: Job, number: int, journal: bytes, bundle: list[Any]) -> ComparisonOutcome:
    """Run one campaign on this node. `job.evaluate` holds every `ComparisonTask`, and `number` says which.

    `journal` is the campaign's so far, for a node that cannot see it.
    """
    setup = set_up(job, bundle)
    if setup is None:
        return ComparisonOutcome(lacks_files=True)
    task = setup.evaluate[number]
    if setup.same_disk:
        run_task(task, setup.moved)
        return ComparisonOutcome()
    with tempfile.TemporaryDirectory(prefix="mfbo-") as scratch:
        Path(scratch, JOURNAL).write_bytes(journal)
        run_task(replace(task, folder=Path(scratch)), setup.moved)
        return ComparisonOutcome(Path(scratch, JOURNAL).read_bytes())


remote_task = ray.remote(max_retries=0)(_task)
