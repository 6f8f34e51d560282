"""The process that mirrors a comparison into MLflow: a parent run, and a child run for each campaign.

After its configuration, it reads a line of JSON for each campaign that ends, and a last one with the summary.
It answers each with a line. As in `sync`, runs are found again by their tags, and get their status last.
"""

import json
import logging
import math
import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.comparison import ComparisonRun, run_folder
from mfbo_ray.storage.convergence import best_so_far
from mfbo_ray.tracking import schema
from mfbo_ray.tracking.schema import DIRECTORY_TAG, Entries, keys, shorten
from mfbo_ray.tracking.store import PARENT_TAG, Destination, log, search
from mfbo_ray.tracking.store_errors import explain

COMPARISON_TAG, _RUN_TAG = "mfbo.comparison", "mfbo.run"


class ComparisonSync:
    """A writer of a comparison to MLflow, as a parent run with a child run for each campaign."""

    def __init__(self, directory: Path, identity: str, destination: Destination) -> None:
        self._directory, self._identity = directory, identity
        self._client = destination.connect()
        self._experiment = destination.find_experiment(self._client)
        found = search(self._client, self._experiment, f"tags.`{COMPARISON_TAG}` = '{identity}'")
        self._runs = {run.data.tags.get(_RUN_TAG): run.info for run in found}
        self._parent = (self._runs.get(None) or self._create(directory.name, time.time(), {})).run_id
        self._client.update_run(self._parent, status="RUNNING")

    def add(self, label: str, seed: int) -> None:
        folder = run_folder(self._directory, label, seed)
        campaign = Campaign.open(folder)
        tags = {_RUN_TAG: campaign.id, PARENT_TAG: self._parent}
        name = f"{shorten(label)[:200]}, seed {seed}"
        info = self._runs.get(campaign.id) or self._create(name, campaign.created, tags)
        if info.status == "RUNNING":
            log(self._client, info.run_id, _entries(campaign, ComparisonRun.read(folder, label)))
            status = "FAILED" if campaign.stop_reason == "failures" else "FINISHED"
            self._client.set_terminated(info.run_id, status, schema.milliseconds(campaign.updated))

    def close(self, status: str, summary: list[dict[str, Any]], files: list[str]) -> None:
        now = schema.milliseconds(time.time())
        labels = keys(row["strategy"] for row in summary)
        metrics = [
            (f"{name}/{labels[row['strategy']]}", row[name], now, 0)
            for row in summary
            for name in ("best", "proposal_seconds")
            if row[name] is not None
        ]
        log(self._client, self._parent, Entries({}, {DIRECTORY_TAG: shorten(str(self._directory))}, metrics))
        for file in files:
            self._client.log_artifact(self._parent, file)
        self._client.set_terminated(self._parent, status)

    def _create(self, name: str, start: float, tags: dict[str, str]) -> Any:
        tags = {COMPARISON_TAG: self._identity, "mlflow.source.name": "mfbo-ray compare", **tags}
        return self._client.create_run(self._experiment, schema.milliseconds(start), tags, name[:250]).info


def _entries(campaign: Campaign, run: ComparisonRun) -> Entries:
    """The parameters, tags and metrics of one campaign's run.

    The curves have a point where the best value changes, and at the end. Steps are as in `schema`.
    """
    entries, when = schema.settings_entries(campaign), schema.milliseconds(campaign.updated)
    entries.params["strategy"] = shorten(run.label)
    entries.tags |= schema.answer_tags(campaign, campaign.result())
    entries.metrics = [(name, value, when, 0) for name, value in run.figures().items() if value is not None]
    unit = (campaign.problem.target.cost or 100) / 100
    for name, axis, step in (("best_by_cost", "cost", unit), ("best_by_target_runs", "target-runs", 1)):
        curve = best_so_far(run.result, axis)
        changed = np.diff(curve.best, prepend=math.nan) != 0
        changed[-1:] = True
        points = dict(zip((curve.used / step).round()[changed], curve.best[changed], strict=True))
        entries.metrics += [(name, float(v), when, int(at)) for at, v in points.items() if not math.isnan(v)]
    return entries


def main() -> None:
    config = json.loads(sys.stdin.readline())
    directory, identity = Path(config.pop("directory")), config.pop("identity")
    logging.disable()
    warnings.simplefilter("ignore")

    def answer(**message: Any) -> None:
        os.write(1, b"\n" + json.dumps(message).encode() + b"\n")

    try:
        mirror = ComparisonSync(directory, identity, Destination(**config))
        answer(done=False)
        for request in map(json.loads, sys.stdin):
            (mirror.close if "summary" in request else mirror.add)(**request)
            answer(done="summary" in request)
    except Exception as error:  # The store, its driver and the network each have errors of their own.
        answer(error=explain(error, config["uri"]))
    os._exit(0)


if __name__ == "__main__":
    main()
