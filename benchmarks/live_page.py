"""How quick the live page stays as a campaign grows."""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.harness import print_table
from mfbo_ray import Trial, load_problem
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import trial_event
from mfbo_ray.storage.journal import JournalWriter
from mfbo_ray.storage.settings import Settings

_WORKERS, _ROUNDS = 64, 9
_HEADER = [
    "Trials",
    "Start",
    "Table",
    "Plots",
    "Models",
    "New result: median",
    "worst",
    "Sort",
    "Details",
    "MB",
]


def _trials() -> Iterator[Trial]:
    problem, rng = load_problem("hartmann6"), np.random.default_rng(0)
    for number in range(sys.maxsize):
        x, level = problem.space.decode(rng.random(6)), problem.fidelities[-(number % 10 == 0)]
        value, started = float(problem.evaluate(x, level.name)), 60.0 * (number // _WORKERS)
        result = {"status": "done", "value": value, "outputs": {"value": value}, "cost": level.cost}
        times = {"seconds": 55.0, "started": started, "finished": started + 55}
        yield Trial(id=number, x=x, fidelity=level.name, origin="search", **result, **times)


def _seconds(step: Callable[[], Any]) -> float:
    began = time.perf_counter()
    step()
    return time.perf_counter() - began


def _row(count: int, home: Path, page: Any) -> list[Any]:
    """Seconds until the server listens, then from opening the page, and then from each action."""
    trials, rng = _trials(), np.random.default_rng(0)
    folder.begin(home, load_problem("hartmann6"), Settings(budget=count, workers=_WORKERS), [])
    command = [sys.executable, "-m", "mfbo_ray", "watch", str(home), "--no-browser"]
    with folder.claimed(home), JournalWriter(home) as journal:
        journal.append(trial_event(next(trials)) for _ in range(count))

        def follow(total: int) -> None:
            journal.append([trial_event(next(trials))])
            page.wait_for_function("total => rows.size === total", arg=total)

        began = time.perf_counter()
        server = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
        try:
            url = server.stdout.readline()
            row, began = [f"{count:,}", time.perf_counter() - began], time.perf_counter()
            page.goto(url)
            for selector in ("#table td", "#progress img", "#slices img"):
                page.wait_for_selector(selector)
                row.append(time.perf_counter() - began)
            delays = []
            for total in range(count + 1, count + 1 + _ROUNDS):
                time.sleep(2 * rng.random())
                delays.append(_seconds(lambda total=total: follow(total)))
            row += [np.median(delays), max(delays)]
            row.append(_seconds(page.get_by_role("button", name="value", exact=True).click))
            row.append(_seconds(page.locator("#table td").first.click))
            family = [psutil.Process(server.pid), *psutil.Process(server.pid).children()]
            return [*row, sum(each.memory_info().rss for each in family) // 10**6]
        finally:
            server.terminate()
            server.wait()


def live_page() -> None:
    """Seconds that the live page takes in Chromium, up to 100,000 trials."""
    from playwright.sync_api import sync_playwright

    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(bypass_csp=True)
        page.set_default_timeout(600_000)
        rows = (_row(count, Path(tempfile.mkdtemp(dir=scratch)), page) for count in (100, 10_000, 100_000))
        print_table(_HEADER, rows)
