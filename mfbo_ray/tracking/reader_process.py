"""The process that `reader` starts. Given a store and a run, it prints the run's trials as JSON.

They come from the run's table. Where that is lacking, as in the stores of earlier releases, they come from
the child runs.
"""

import contextlib
import json
import sqlite3
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException

from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.input_limits import MOST_ROWS, check_count
from mfbo_ray.tracking import sqlite_store
from mfbo_ray.tracking.schema import CAMPAIGN_TAG, OUTPUTS, OUTPUTS_TAG, TRIAL_TAG
from mfbo_ray.tracking.solver_tags import provenance_in
from mfbo_ray.tracking.store import PARENT_TAG
from mfbo_ray.tracking.table import count_of, read_table


def _search(client: MlflowClient, experiments: list[str], query: str) -> Iterator[Run]:
    token, count = None, 0
    while True:
        page = client.search_runs(experiments, query, max_results=5000, page_token=token)
        check_count("trials", count := count + len(page), MOST_ROWS, "Export the most useful ones.")
        yield from page
        if not (token := page.token):
            return


def _only_campaign(client: MlflowClient) -> Run:
    experiments = [experiment.experiment_id for experiment in client.search_experiments()]
    runs = _search(client, experiments, f"tags.`{CAMPAIGN_TAG}` != ''")
    parents = [run for run in runs if TRIAL_TAG not in run.data.tags]
    if len(parents) != 1:
        names = ", ".join(f"#{run.info.run_id} ({run.info.run_name})" for run in parents[:5])
        raise InputError(
            f"it holds {len(parents)} campaigns. Name a run after the store: {names or '#RUN_ID'}"
        )
    return parents[0]


def trials_of(store: str, run_id: str | None) -> dict[str, Any]:
    """The table's `header` and `rows`, or else the data of the child `runs`."""
    client = MlflowClient(store)
    parent = client.get_run(run_id) if run_id else _only_campaign(client)
    if TRIAL_TAG in parent.data.tags:
        raise InputError(
            f"this run is one trial. Its campaign is the run {parent.data.tags.get(PARENT_TAG)}."
        )
    if not (count := count_of(parent)):
        lack = "this run has no trials of mfbo-ray. Give a campaign's run, after `mfbo-ray sync`."
        return {"runs": _child_runs(client, parent, 1, lack)}
    check_count("trials", count, MOST_ROWS, "Export the most useful ones.")
    try:
        header, rows = read_table(client, parent)
    except Exception as error:  # Each store of artifacts has errors of its own.
        lack = (
            f"its table of trials cannot be read, and not every trial has a child run. Give the campaign's "
            f"folder as data instead. ({error})"
        )
        return {"runs": _child_runs(client, parent, count, lack)}
    return {"header": header, "rows": rows}


def provenance_of(store: str, run_id: str | None) -> dict[str, Any]:
    client = MlflowClient(store)
    parent = client.get_run(run_id) if run_id else _only_campaign(client)
    return provenance_in(parent.data.tags, parent.data.params)


def _child_runs(client: MlflowClient, parent: Run, least: int, lack: str) -> list[dict[str, Any]]:
    """The data of the child runs. Fewer than `least` are refused with the message `lack`."""
    query = f"tags.`{PARENT_TAG}` = '{parent.info.run_id}'"
    trials: dict[int, Run] = {}
    for run in _search(client, [parent.info.experiment_id], query):
        # A request that timed out may have left an unfinished double.
        if TRIAL_TAG in run.data.tags and (
            run.info.status != "RUNNING" or int(run.data.tags[TRIAL_TAG]) not in trials
        ):
            trials[int(run.data.tags[TRIAL_TAG])] = run
    if len(trials) < least:
        raise InputError(lack)
    return [trials[n].data.to_dictionary() | _attached(client, trials[n]) for n in sorted(trials)]


def _attached(client: MlflowClient, run: Run) -> dict[str, Any]:
    """A trial's outputs and gradient, if they are in a file. That is written before the run ends."""
    if OUTPUTS_TAG not in run.data.tags:
        return {}
    if run.info.status == "RUNNING":
        return {"outputs": {}}
    with tempfile.TemporaryDirectory() as folder:
        try:
            file = client.download_artifacts(run.info.run_id, OUTPUTS, folder)
        except (MlflowException, OSError) as error:
            raise InputError(
                f"trial {run.data.tags[TRIAL_TAG]} has lost its {OUTPUTS}. Give the campaign's folder "
                f"as data instead. ({error})"
            ) from None
        return json.loads(Path(file).read_text("utf-8"))


def _readable(store: str, scratch: str) -> str:
    """The URI to read by. An SQLite store is copied, since a move or a newer MLflow would change it."""
    if not (database := sqlite_store.database_of(store)):
        return store
    with (
        sqlite_store.connect(database) as original,
        contextlib.closing(sqlite3.connect(f"{scratch}/copy.db")) as copy,
    ):
        original.backup(copy)
        sqlite_store.follow_move(copy, database, own=False)
    return f"sqlite:///{scratch}/copy.db"


def main() -> None:
    config = json.load(sys.stdin)
    read = provenance_of if config.get("what") == "provenance" else trials_of
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            print("\n" + json.dumps(read(_readable(config["store"], scratch), config["run"])))
    except Exception as error:  # The store, its driver and the network each have errors of their own.
        sys.exit(" ".join(str(error).split()) or type(error).__name__)


if __name__ == "__main__":
    main()
