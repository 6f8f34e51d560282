"""One attempt as a batch job, outside any campaign."""

import logging
import os
import sys
import time
from pathlib import Path

import cloudpickle

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.fidelities import Fidelity
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.batch.jobs import BatchJobs
from mfbo_ray.runtime.pool import Lost
from mfbo_ray.simulators.attempt import Outcome
from mfbo_ray.simulators.base import Run
from mfbo_ray.simulators.batch_attempt import Request

logger = logging.getLogger(__name__)

_TICK = 0.5


def run_as_job(problem: Problem, trial: Trial, fidelity: Fidelity, run: Run) -> Outcome:
    """Submit the run, and wait for its outcome. If the wait is interrupted, the job is cancelled."""
    formulas, jobs = problem.formulas, BatchJobs(run.folder.parent, os.environ)
    evaluate = cloudpickle.dumps(problem.evaluate)
    request = Request(evaluate, formulas.simulated, run, "all", [*problem.objectives], [*formulas.lists])
    import_path = [str(Path(entry).resolve()) for entry in sys.path]
    try:
        jobs.submit(trial, fidelity, request, import_path)
        while not (events := jobs.update()).reports and not events.fatal:
            for note in events.notes:
                logger.warning("%s", note)
            if events.unsubmitted:
                jobs.submit(trial, fidelity, request, import_path)
            time.sleep(_TICK)
        jobs.forget(trial.id)
    finally:
        if jobs.trials:
            jobs.cancel_all()
    report = Lost(trial.id, events.fatal) if events.fatal else events.reports[0]
    return Outcome(trial=trial.id, error=report.reason, seconds=0) if isinstance(report, Lost) else report
