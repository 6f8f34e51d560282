"""`compare`: several strategies over seeds, each campaign a Ray task."""

import contextlib
import logging
import os
import shlex
import uuid
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from mfbo_ray.config.data_origin import checked_origin
from mfbo_ray.config.data_sources import read_data
from mfbo_ray.optimizer.strategy import Strategy, strategy_table
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import CampaignError, InputError, check_name, listed, located, unknown, whole
from mfbo_ray.problem.fidelities import Fidelity
from mfbo_ray.problem.trial import ADDED
from mfbo_ray.runtime.comparison.task import ComparisonTask, remote_task
from mfbo_ray.runtime.ray_backend import cluster
from mfbo_ray.runtime.ray_backend.address import check_address, is_embedded
from mfbo_ray.runtime.ray_backend.file_transfer import FileBundle, pickled
from mfbo_ray.runtime.ray_backend.worker import Job, remove_scratch
from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer
from mfbo_ray.simulators.base import Simulator, check_simulator, warn_of_doubts
from mfbo_ray.storage import changes, folder
from mfbo_ray.storage.comparison import Comparison, ComparisonRun, run_folder
from mfbo_ray.storage.earlier_data import intake
from mfbo_ray.storage.journal import JOURNAL
from mfbo_ray.storage.problem_edits import Edits
from mfbo_ray.storage.settings import Settings, without_defaults
from mfbo_ray.storage.solver.snapshot import Solver
from mfbo_ray.storage.tracking_uri import choose_store
from mfbo_ray.tracking.comparison_launcher import ComparisonTracker
from mfbo_ray.tracking.launcher import TrackingLocation

logger = logging.getLogger(__name__)

T = TypeVar("T")
#: One value for all strategies, or one by label.
Each: TypeAlias = T | Mapping[str, T]

_IDENTITY = "comparison.id"
_ATTEMPTS = 3  # At a campaign whose worker dies.
_MUST_MATCH = ("strategy", "budget", "workers", "max_trials", "wait", "synchronous")


def compare(
    problem: Problem | Callable[[int], Problem],
    strategies: Mapping[str, Strategy],
    budget: Each[float | None] = None,
    *,
    seeds: int | Iterable[int] = 10,
    workers: Each[int | None] = 1,
    max_trials: Each[int | None] = None,
    wait: Each[str] = "auto",
    synchronous: Each[bool] = False,
    data: Any = None,
    data_fidelity: Any = None,
    parallel: int | None = None,
    directory: str | os.PathLike[str] | None = None,
    address: str | None = None,
    tracking_uri: str | None = None,
    experiment: str | None = None,
    accept_changes: bool = False,
    callback: Callable[[ComparisonRun, int], None] | None = None,
    draw: Callable[[Comparison], Sequence[Path]] | None = None,
) -> Comparison:
    """Run a campaign for each strategy and seed, or those that `directory` still lacks.

    `budget`, `workers`, `max_trials`, `wait` and `synchronous` may each be a dict by label.

    Args:
        problem: A problem, or a function from a seed to one, as for noise that is seeded.
        strategies: The strategies to compare, by label.
        budget: What each campaign may spend, in the units of the fidelities' costs. Defaults to the
            problem's.
        seeds: How many seeds to run, counted from 0, or a list of them. Defaults to 10.
        workers: Trials at once in each campaign, on a simulated clock. Defaults to 1.
        max_trials: The most trials in each campaign. By default only the budget limits them.
        wait: Under "auto", the default, a worker may wait for pending results near the budget's end. Under
            "never" it does not.
        synchronous: Start a batch only when the last one has ended. Defaults to False.
        data: Earlier results with which every campaign starts, in any form that `optimize` takes. By default
            there are none.
        data_fidelity: The fidelity of all of `data`, if it has no column for that. By default it must have
            one, unless the problem has a single fidelity.
        parallel: Campaigns at once. Defaults to what the cores, or the cluster's resources, can hold.
        directory: The comparison's folder. Defaults to a new one under runs/.
        address: A Ray cluster of which this machine is a node: "auto" or HOST:PORT. Defaults to the Ray that
            this program has started, or the cluster of its `ray job submit`, or else a private one on
            loopback.
        tracking_uri: An MLflow store. Defaults to MLFLOW_TRACKING_URI, or else to SQLite in the folder.
        experiment: The name of the MLflow experiment. Defaults to the one in MLflow's environment variables,
            or else to the problem's name.
        accept_changes: Say that the results in `directory`, or in a campaign given as `data`, still hold,
            though another version of the solver made them. By default they are refused.
        callback: Is given each campaign that ends, as a `ComparisonRun`, and the number still to go. By
            default there is none.
        draw: Is given the finished comparison, and returns files to attach to its MLflow run. By default
            nothing is attached.
    """
    if parallel is not None:
        whole("parallel", parallel, least=1)
    check_address(address)
    by_seed = {seed: _problem(problem, seed, is_embedded(address)) for seed in _seeds(seeds)}
    first = next(iter(by_seed.values()))
    warn_of_doubts(first)
    options = {"workers": workers, "max_trials": max_trials, "wait": wait, "synchronous": synchronous}
    settings = _settings(first, strategies, {"budget": budget, **options})
    rows = [] if data is None else read_data(data, first, fidelity=data_fidelity)
    uri = choose_store(tracking_uri)
    experiment = experiment or os.environ.get("MLFLOW_EXPERIMENT_NAME") or None
    pickled((by_seed, strategies), "the problem, or a strategy,")
    home = Path(directory).resolve() if directory is not None else _new_folder(first.name)
    solvers = _solvers(by_seed, home, strategies)
    shared = Settings(budget=1, accept_changes=accept_changes, data_fidelity=data_fidelity)
    started = folder.existing(run_folder(home, next(iter(strategies)), next(iter(by_seed))))
    checked_origin(data, rows, first, next(iter(solvers.values())), shared, started)
    # Seed by seed, so that a comparison that is cut short is still a fair one.
    tasks = [
        ComparisonTask(
            label,
            each,
            strategy,
            Settings(seed=seed, **settings[label]),
            run_folder(home, label, seed),
            rows,
            solvers[seed],
        )
        for seed, each in by_seed.items()
        for label, strategy in strategies.items()
    ]
    with folder.claimed(home):
        if (home / JOURNAL).exists():
            raise InputError(f"{home} holds a single campaign. Choose another folder for the comparison.")
        waiting = [task for task in tasks if not _is_finished(task)]
        _settle_changes(tasks, accept_changes)
        tracker = ComparisonTracker(TrackingLocation(home, uri, experiment, first.name), _identity(home))
        runs: dict[Path, ComparisonRun] = {}
        status, summary, files = "FAILED", [], []

        def take(task: ComparisonTask) -> ComparisonRun:
            runs[task.folder] = ComparisonRun.read(task.folder, task.label, task.problem)
            tracker.add(runs[task.folder])
            return runs[task.folder]

        try:
            missing = {task.folder for task in waiting}
            for task in tasks:
                if task.folder not in missing:
                    take(task)
            with contextlib.closing(_run_all(waiting, home, address, parallel)) as ended:
                for task in ended:
                    run = take(task)
                    if callback:
                        callback(run, len(tasks) - len(runs))
            comparison = Comparison([runs[task.folder] for task in tasks], home)
            status, summary, files = "FINISHED", comparison.summary(), list(draw(comparison) if draw else [])
        except KeyboardInterrupt:
            status = "KILLED"
            logger.warning("Interrupted. The same comparison in %s will go on from here.", home)
            raise
        finally:
            tracker.finish(status, summary, files)
    return comparison


def _seeds(seeds: int | Iterable[int]) -> list[int]:
    if not isinstance(seeds, Iterable):
        return list(range(whole("seeds", seeds, least=1)))
    if chosen := [whole("a seed", seed, least=0) for seed in seeds]:
        return chosen
    raise InputError("seeds is empty. Give their number, or a list of them.")


def _problem(source: Problem | Callable[[int], Problem], seed: int, local: bool) -> Problem:
    problem = source(seed) if callable(source) else source
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a Problem, not {problem!r}. For a name or a file, use load_problem."
        )
    if any(fidelity.submit for fidelity in problem.fidelities):
        raise InputError(
            "a comparison runs each campaign in one Ray task, and submits no batch jobs. Leave submit out."
        )
    check_simulator(problem, local=local)
    return problem


def _settings(
    problem: Problem, strategies: Mapping[str, Strategy], options: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """Each label's arguments of `Settings`. Whatever cannot run is refused here, before anything starts."""
    if not isinstance(strategies, Mapping) or not strategies:
        raise InputError(
            f"strategies must be a dict such as {{'ei': Strategy(acquisition='ei')}}, not {strategies!r}."
        )
    by_label = {name: value for name, value in options.items() if isinstance(value, Mapping)}
    for name, values in by_label.items():
        for label in values:
            if label not in strategies:
                raise unknown(f"strategy in {name}:", label, strategies)
    settings = {}
    for label, strategy in strategies.items():
        check_name("strategy", label)
        own = options | {name: values.get(label) for name, values in by_label.items()}
        given = {name: value for name, value in own.items() if value is not None}
        arguments = {"budget": problem.budget, "workers": 1, "keep": "failed", **given}
        with located(f"strategy {label!r}"):
            checked = ResumableOptimizer(problem, strategy, Settings(**arguments)).strategy
        settings[label] = arguments | {"strategy": strategy_table(checked)}
    return settings


def _new_folder(name: str) -> Path:
    with folder.fresh_directory(f"compare-{name}") as path:
        return path  # Only its name: without a journal, it is removed again.


def _identity(home: Path) -> str:
    """What MLflow knows the comparison by."""
    file = home / _IDENTITY
    with contextlib.suppress(OSError, ValueError):
        return uuid.UUID(file.read_text().strip()).hex
    file.write_text(identity := uuid.uuid4().hex)
    return identity


def _is_finished(task: ComparisonTask) -> bool:
    """Whether the task's campaign has already run to its end.

    What is on disk must be of this problem and strategy, or it would pass for them, so another is refused.
    """
    campaign = folder.existing(task.folder)
    if campaign is None:
        return False
    now = task.settings.public()
    edits = [
        f"{name} was {campaign.settings[name]} and is now {now[name]}"
        for name in _MUST_MATCH
        if without_defaults(campaign.settings[name]) != without_defaults(now[name])
    ]
    problem_edits = Edits(campaign.problem_schema, task.problem, campaign.trials.values())
    edits += [*problem_edits.refused, *(sentence.rstrip(".") for sentence in problem_edits.allowed)]
    taken = intake(task.problem, task.data, task.folder, campaign)
    if (added := sum(trial.origin == ADDED for trial in campaign.trials.values())) != len(task.data):
        edits.append(f"data had {added} rows and now has {len(task.data)}")
    elif taken.new or taken.revised:
        edits.append("the data have been edited")
    if edits:
        raise InputError(
            f"{task.folder.parent} holds other runs of {task.label!r}: {'; '.join(edits)}. Undo the "
            f"change, give the strategy a new label, or remove that folder."
        )
    return campaign.stop_reason is not None


def _solvers(by_seed: Mapping[int, Problem], home: Path, labels: Iterable[str]) -> dict[int, Solver]:
    """The solver of each seed's problem. A file that one campaign has seen it write is an output in all."""
    campaigns = (folder.existing(run_folder(home, label, seed)) for label in labels for seed in by_seed)
    written = {name for campaign in campaigns if campaign for name in campaign.files.written}
    problems = {id(problem): problem for problem in by_seed.values()}
    solvers = {key: Solver(problem, home, written) for key, problem in problems.items()}
    return {seed: solvers[id(problem)] for seed, problem in by_seed.items()}


def _settle_changes(tasks: Sequence[ComparisonTask], accepted: bool) -> None:
    """Refuse the campaigns that another version of the solver made, or journal that they are `accepted`."""
    names, folders = set[str](), []
    for task in tasks:
        campaign = folder.existing(task.folder)
        if campaign and task.solver and (found := changes.changes_of(campaign, task.solver)):
            names.update(*(change.files for change in found))
            folders.append(str(task.folder))
            if accepted:
                changes.record(campaign, task.solver, accept=True)
    if folders and not accepted:
        raise InputError(
            f"nothing was started. The solver has changed: {listed(sorted(names), 10)}. "
            f"{len(folders)} of the campaigns came before that. Choose one:\n"
            f"  Their results still hold: add --accept-changes (in Python, accept_changes=True).\n"
            f"  They are wrong: rm -r {shlex.join(folders)}\n"
            f"  Keep them apart: compare with --dir NEW (in Python, another directory=).\n"
            f"  The change was a mistake: undo it."
        )


def _widest(fidelities: Sequence[Fidelity]) -> Fidelity:
    """The resources that a campaign holds: enough for a run of any fidelity, and a core for the model."""
    names = {name for fidelity in fidelities for name in fidelity.resources}
    return Fidelity(
        "the widest",
        cpus=max(1, *(fidelity.cpus for fidelity in fidelities)),
        gpus=max(fidelity.gpus for fidelity in fidelities),
        memory=max(fidelity.memory or 0 for fidelity in fidelities) or None,
        resources={name: max(f.resources.get(name, 0) for f in fidelities) for name in names},
    )


def _run_all(
    tasks: list[ComparisonTask], home: Path, address: str | None, parallel: int | None
) -> Generator[ComparisonTask, None, None]:
    """Yield each task as it ends. One that fails does not stop the others."""
    if not tasks:
        return
    evaluate, needs = tasks[0].problem.evaluate, _widest(tasks[0].problem.fidelities)
    file_bundle = FileBundle.gather(evaluate.folders() if isinstance(evaluate, Simulator) else [])
    job = Job(uuid.uuid4().hex, home, pickled(tasks, "the problem"), [], "failed", file_bundle, needs.name)
    with cluster.connected(address, [needs], parallel), folder.marked(job.marker):
        yield from _dispatch(tasks, job, needs, parallel or len(tasks))


def _dispatch(
    tasks: list[ComparisonTask], job: Job, needs: Fidelity, parallel: int
) -> Iterator[ComparisonTask]:
    remote = remote_task.options(
        num_cpus=needs.cpus, num_gpus=needs.gpus, memory=needs.memory, resources=dict(needs.resources)
    )
    shared, waiting, losses = ray.put(job), deque(range(len(tasks))), Counter[int]()
    running: dict[Any, int] = {}
    bundle: list[Any] = []
    failures = []
    try:
        while waiting or running:
            while waiting and len(running) < parallel:
                journal = tasks[number := waiting.popleft()].folder / JOURNAL
                so_far = journal.read_bytes() if journal.exists() else b""
                running[remote.remote(shared, number, so_far, bundle)] = number
            (call,), _ = ray.wait(list(running))
            task = tasks[number := running.pop(call)]
            try:
                outcome = ray.get(call)
            except ray.exceptions.RayError as error:
                cause, losses[number] = getattr(error, "cause", None), losses[number] + 1
                if cause is None and losses[number] < _ATTEMPTS:
                    waiting.appendleft(number)
                    continue
                said = f"{type(cause or error).__name__}: {cause or error}"
                failures.append(f"{task.label!r} with seed {task.settings.seed} failed: {said}")
                logger.warning("%s", failures[-1])
                continue
            if outcome.lacks_files:
                bundle = bundle or [ray.put(job.file_bundle.pack())]
                waiting.appendleft(number)
                continue
            if outcome.journal:
                task.folder.mkdir(parents=True, exist_ok=True)
                (task.folder / JOURNAL).write_bytes(outcome.journal)
            yield task
    finally:
        for call in running:
            ray.cancel(call, force=True)
        for node in cluster.live_nodes() if bundle else ():
            there = NodeAffinitySchedulingStrategy(node, soft=False)
            ray.wait([remove_scratch.options(scheduling_strategy=there).remote(job)], timeout=5)
    if failures:
        raise CampaignError(
            f"{len(failures)} of the campaigns could not finish. The others are kept in {job.directory}, so "
            f"mend the cause and run the comparison again. The first: {failures[0]}"
        )
