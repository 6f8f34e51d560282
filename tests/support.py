"""Small problems, and ways to drive and observe campaigns, for all tests."""

import contextlib
import http.client
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil

from mfbo_ray import Fidelity, Problem, Real, Tolerance

ROOT = Path(__file__).parent.parent
LEVELS = [Fidelity("low", cost=0.1), Fidelity("high", cost=1)]
CLI = [sys.executable, "-m", "mfbo_ray"]


def bowl(x, fidelity):
    """0 at (0.3, 0.7). The cheap level is tilted."""
    value = (x["a"] - 0.3) ** 2 + (x["b"] - 0.7) ** 2
    return value if fidelity == "high" else 0.8 * value + 0.05 * x["a"] + 0.1


def square(evaluate=bowl, fidelities=LEVELS, **more):
    return Problem({"a": Real(0, 1), "b": Real(0, 1)}, fidelities, evaluate, **more)


def cube(dimension):
    return {f"x{axis}": Real(0, 1) for axis in range(dimension)}


def vector(x):
    return np.array(list(x.values()))


def drive(optimizer, workers=1, seed=0):
    """Run an optimizer to its end, with results coming back in random order."""
    rng, pending = np.random.default_rng(seed), []
    while pending := pending + optimizer.ask(workers - len(pending)):
        trial = pending.pop(rng.integers(len(pending)))
        optimizer.tell(trial.id, optimizer.problem.evaluate(trial.x, trial.fidelity))
    return optimizer.result()


def monte_carlo(problem, design, count=400_000):
    """The target's outputs at plain random draws of the uncertain inputs."""
    rng, x = np.random.default_rng(0), dict(design)
    for name, source in problem.uncertain.items():
        spread = source.deviation if isinstance(source, Tolerance) else source
        x[name] = x.get(name, 0) + spread.rvs(count, random_state=rng)
    return problem.evaluate(x, problem.target.name)


def proposed(result):
    """The trials that the model chose, at any fidelity: all but the first designs."""
    return [trial for trial in result.trials if not trial.origin.endswith("design")]


def identities(trials):
    """What must differ between trials. A design may run once more to settle a suspicion of noise."""
    return [("repeat" if t.origin == "repeat" else t.fidelity, *t.x.values()) for t in trials]


def until(condition, seconds=120):
    """The first true value of `condition`. The limit is far above need: it only ends a hang."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return value


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def cli(*args, cwd=None, env=None):
    command = [*CLI, *map(str, args)]
    return subprocess.run(command, cwd=cwd, env={**os.environ, **(env or {})}, capture_output=True, text=True)


def events(directory, kind=None):
    """The journal's complete lines, read without the package."""
    path = Path(directory, "journal.jsonl")
    entries = map(json.loads, path.read_text().split("\n")[:-1] if path.exists() else [])
    return [entry for entry in entries if kind in (None, entry["event"])]


def tracked(uri, directory):
    """The campaign's parent run, and its child runs in the order of their trials."""
    from mlflow import MlflowClient

    client, campaign = MlflowClient(uri), events(directory)[0]["campaign"]
    experiments = [experiment.experiment_id for experiment in client.search_experiments()]
    runs = client.search_runs(experiments, f"tags.`mfbo.campaign` = '{campaign}'", max_results=50000)
    (parent,) = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    children = [run for run in runs if run.data.tags.get("mlflow.parentRunId") == parent.info.run_id]
    assert len(children) == len(runs) - 1
    return parent, sorted(children, key=lambda run: int(run.data.tags["trial.id"]))


def assert_mirrored(uri, result):
    """Each trial is in the store exactly once, as the journal has it, and nothing is still running."""
    from mlflow import MlflowClient

    parent, children = tracked(uri, result.directory)
    statuses = {"done": "FINISHED", "failed": "FAILED"} | dict.fromkeys(
        ["cancelled", "discarded", "running"], "KILLED"
    )
    assert [int(run.data.tags["trial.id"]) for run in children] == [trial.id for trial in result.trials]
    assert [run.info.status for run in children] == [statuses[trial.status] for trial in result.trials]
    assert [run.data.params["fidelity"] for run in children] == [trial.fidelity for trial in result.trials]
    assert parent.info.status != "RUNNING"
    client = MlflowClient(uri)
    steps = [point.value for point in client.get_metric_history(parent.info.run_id, "trial.id")]
    assert sorted(steps) == [t.id for t in result.trials if t.status not in ("running", "cancelled")]
    return parent, children


def journaled(
    directory, problem, budget=5, workers=3, duration=lambda trial: trial.cost, strategy=None, **settings
):
    """A finished campaign's folder, written by the real loop on the simulated clock."""
    from mfbo_ray.runtime.simulated_pool import simulate
    from mfbo_ray.storage import folder
    from mfbo_ray.storage.campaign_state import end_event, load, trial_event
    from mfbo_ray.storage.journal import JournalWriter
    from mfbo_ray.storage.settings import Settings

    settings = Settings(budget=budget, workers=workers, **settings)
    directory.mkdir(exist_ok=True)
    folder.begin(directory, problem, settings, [])
    with JournalWriter(directory) as journal:

        def write(trials):
            journal.append(map(trial_event, trials))

        result = simulate(problem, settings, duration, strategy, timer=lambda: 0, write=write)
        journal.append([end_event(result.stop_reason)])
    return load(directory)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def background(args, **options):
    """A process in a group of its own, as a shell would start it. Whatever is left of it is ended."""
    process = subprocess.Popen(list(map(str, args)), start_new_session=True, text=True, **options)
    try:
        yield process
    finally:
        with contextlib.suppress(psutil.Error):
            for each in [*psutil.Process(process.pid).children(recursive=True), psutil.Process(process.pid)]:
                with contextlib.suppress(psutil.Error):
                    each.kill()
        process.communicate()


@contextlib.contextmanager
def mlflow_server(backend, folder, host="127.0.0.1"):
    """A real `mlflow server`. Yields its URL."""
    port = free_port()
    args = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", backend, "--workers", 1]
    env = {**os.environ, "MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with (
        (folder / "server.log").open("w") as log,
        background(
            [*args, "--host", host, "--port", port], cwd=folder, env=env, stdout=log, stderr=log
        ) as server,
    ):

        def answers():
            assert server.poll() is None, (folder / "server.log").read_text()
            with (
                contextlib.suppress(OSError),
                contextlib.closing(http.client.HTTPConnection(host, port)) as link,
            ):
                link.request("GET", "/health")
                return link.getresponse().status == 200

        until(answers)
        yield f"http://{host}:{port}"


def actor(title):
    """The process of an actor, such as the Coordinator, among those that this process has started."""
    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if " ".join(process.cmdline()).startswith(f"ray::{title}") and alive(process.pid):
                return process
    return None


def solver_campaign(home, seconds=0.05, top=""):
    """A campaign file that runs solver.py, whose record goes to `home`."""
    (home / "case").mkdir()
    shutil.copy(ROOT / "tests/solver.py", home / "case")
    command = [sys.executable, "-S", "{here}/solver.py", str(home), "{trial.id}", str(seconds)]
    levels = "".join(f'[[fidelities]]\nname = "{level.name}"\ncost = {level.cost}\n' for level in LEVELS)
    variables = "[variables]\na = { low = 0, high = 1 }\nb = { low = 0, high = 1 }\n"
    (home / "case/bowl.toml").write_text(f"{top}\ncommand = {json.dumps(command)}\n{variables}{levels}")
    return home / "case/bowl.toml"


def solver_record(home, what=None):
    path = home / "record.jsonl"
    entries = map(json.loads, path.read_text().split("\n")[:-1] if path.exists() else [])
    return [entry for entry in entries if what in (None, entry["what"])]


def assert_agrees_with_solver(home, result):
    """Every result is one that the solver gave, and is charged once. Returns the solver's surplus runs."""
    ends = solver_record(home, "end")
    answers = {entry["trial"]: (entry["x"], entry["value"]) for entry in ends}
    assert answers == {t.id: ({**t.x, "fidelity": t.fidelity}, t.value) for t in result.trials}
    assert len(set(identities(result.trials))) == len(result.trials)
    assert (
        abs(result.spent - sum(trial.cost for trial in result.trials)) < 1e-6
        and result.spent <= result.budget
    )
    return len(ends) - len(answers)
