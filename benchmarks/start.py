"""How soon a campaign's first trial starts, and how much busy neighbours slow a small campaign down."""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import print_table
from mfbo_ray import load

# Ray as it comes, but on loopback and without its API server, which would ask cloud metadata addresses.
_PLAIN_RAY = """
import os, time
os.environ.update(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0", RAY_USAGE_STATS_ENABLED="0")
import ray
ray._private.services.start_api_server = lambda *_, **__: (None, None)
ray.init("local", num_cpus={workers}, resources={{"TPU": 0}}, include_dashboard=False, _temp_dir=os.getcwd())
print(ray.get(ray.remote(lambda: time.time()).remote()))
"""
_OPTIMIZE = """
from mfbo_ray import load_problem, optimize
optimize(load_problem("hartmann6"), {budget}, workers={workers}, directory="run")
"""
# As a user has it: with thread pools at their own sizes, and with bytecode that is compiled only once.
_ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.endswith("_NUM_THREADS") and name != "PYTHONDONTWRITEBYTECODE"
}


def _campaign(entry: str, workers: int, budget: float) -> list[str]:
    if entry == "optimize":
        return ["-c", _OPTIMIZE.format(workers=workers, budget=budget)]
    return f"-m mfbo_ray run hartmann6 --dir run --budget {budget} --workers {workers}".split()


def _run(arguments: list[str]) -> tuple[float, float]:
    """The seconds from a Python process's start to its first task or trial, and to its end."""
    with tempfile.TemporaryDirectory(dir="/tmp") as home:  # Ray's sockets need a short path.
        began = time.time()
        command = [sys.executable, *arguments]
        done = subprocess.run(command, cwd=home, env=_ENVIRONMENT, capture_output=True, text=True)
        ended, folder = time.time(), Path(home, "run")
        if done.returncode:
            raise RuntimeError(done.stderr)
        if not folder.exists():
            return float(done.stdout.split()[-1]) - began, ended - began
        return min(trial.started for trial in load(folder).trials if trial.started) - began, ended - began


def start(workers: int = 2, rounds: int = 5) -> None:
    """Seconds from process start to the first trial, beside plain Ray's to its first task."""
    programs = {"Plain Ray": ["-c", _PLAIN_RAY.format(workers=workers)]}
    programs |= {f"`{entry}`": _campaign(entry, workers, 2) for entry in ("optimize", "mfbo-ray run")}
    # They take turns, so that all meet the same load. A first round fills the caches.
    times = [[_run(arguments)[0] for arguments in programs.values()] for _ in range(rounds + 1)][1:]
    columns = dict(zip(programs, zip(*times, strict=True), strict=True))
    plain = statistics.median(columns["Plain Ray"])
    rows = (
        [name, statistics.median(own), f"{min(own):.2f} to {max(own):.2f}", statistics.median(own) / plain]
        for name, own in columns.items()
    )
    print_table(["Program", "Median seconds", "Range", "Times plain Ray"], rows)


@contextlib.contextmanager
def _busy_processes(count: int) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for _ in range(count):
            process = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
            stack.callback(process.kill)
        yield


def neighbours(workers: int = 2, budget: float = 10, busy: int = 3) -> None:
    """Seconds for a small campaign from start to end, alone and beside busy processes of normal priority."""
    arguments = _campaign("optimize", workers, budget)
    _run(arguments)  # It fills the caches, which would otherwise flatter the ratio.
    alone = _run(arguments)[1]
    with _busy_processes(busy):
        beside = _run(arguments)[1]
    print_table(["Alone", f"Beside {busy} busy processes", "Times slower"], [[alone, beside, beside / alone]])
