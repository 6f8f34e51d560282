"""A campaign's trials, read back from its MLflow run.

MLflow is imported in a process of its own, `reader_process`, so that the caller's stays as it was.
"""

import json
import math
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.fidelities import knob_column
from mfbo_ray.problem.parsing import expanded
from mfbo_ray.problem.trial import GRADIENT
from mfbo_ray.storage.provenance import Provenance
from mfbo_ray.storage.redaction import redact
from mfbo_ray.storage.tracking_uri import choose_store
from mfbo_ray.tables.columns import ERROR, ID, STATUS, STDERR, Columns
from mfbo_ray.tables.text_formats import RawTable, from_records
from mfbo_ray.tracking.schema import hashed, key
from mfbo_ray.tracking.store_errors import explain

_ID = r"(?P<run>[0-9a-f]{32})"
_FORMS = [
    re.compile(rf"(?:runs:/+)?{_ID}/?"),
    re.compile(rf"(?P<store>https?://[^#]*?)/?#/experiments/\w+/runs/{_ID}(?:[/?].*)?"),
    re.compile(rf"(?P<store>.+)#{_ID}"),
]
_DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
}


@dataclass(frozen=True)
class MlflowRun:
    """The address of a campaign's run in an MLflow store.

    Without an id, it is the store's only campaign. `folder` is what a relative store is relative to, and
    `token` is the secret from a link of `mfbo-ray ui`.
    """

    store: str
    id: str | None
    folder: Path | None = None
    token: str | None = None


def find(data: Any, store: str | None) -> MlflowRun | None:
    """The run that `data` names, if it names one."""
    data = getattr(getattr(data, "info", None), "run_id", data)
    if not isinstance(data, str | os.PathLike):
        return None
    # A Path has lost one of a URL's two slashes.
    name = re.sub(r"^(https?:/)(?!/)", r"\1/", os.fspath(data))
    name = name if is_address(name) else str(expanded(name))
    if os.path.lexists(name):
        return _in_file(Path(name), None) if _is_database(Path(name)) else None
    found = next((match.groupdict() for form in _FORMS if (match := form.fullmatch(name))), None)
    if found is None and not is_address(name):
        return None
    if found is None and not name.startswith("sqlite:///"):
        raise InputError(
            "this names no MLflow run. Give the address of the campaign's page, or runs:/RUN_ID."
        )
    where, run = (found.get("store"), found["run"]) if found else (name, None)
    uri = where if where and "://" not in where else choose_store(where or store)
    if uri is None:
        raise InputError(
            f"no MLflow store is named to look for this run in. Set MLFLOW_TRACKING_URI, or name the "
            f"store, as in runs/wing/mlflow.db#{run}."
        )
    if "://" not in uri or (uri.startswith("sqlite:///") and "?" not in uri):
        return _in_file(Path(uri.removeprefix("sqlite:///")), run)
    if uri.startswith(("http://", "https://")):
        server, _, query = uri.partition("?")
        return MlflowRun(server.rstrip("/"), run, token=dict(parse_qsl(query)).get("token"))
    return MlflowRun(uri, run)


def is_address(name: str) -> bool:
    """Whether it names a run or a store in a way that is not relative to a folder."""
    return "://" in name or name.startswith("runs:") or bool(re.fullmatch(_ID, name))


def _is_database(path: Path) -> bool:
    if not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        return file.read(15) == b"SQLite format 3"


def _in_file(path: Path, run: str | None) -> MlflowRun:
    if not _is_database(path):  # MLflow would make one.
        raise InputError(f"{path} is no MLflow database. Check the path.")
    return MlflowRun(f"sqlite:///{path.name}", run, path.parent)


def read(run: MlflowRun, columns: Columns) -> RawTable:
    """The run's trials, under the names that `export` gives."""
    found = _ask(run, "trials")
    if "runs" in found:
        return from_records(_records(found["runs"], columns), columns)
    return RawTable.of(found["header"], enumerate(found["rows"], start=1))


def provenance(run: MlflowRun) -> Provenance:
    """The params and solver that made the run's results."""
    return _ask(run, "provenance")


def _ask(run: MlflowRun, what: str) -> dict[str, Any]:
    reader = subprocess.run(
        [sys.executable, "-P", "-m", "mfbo_ray.tracking.reader_process"],
        # Not as arguments, which are public.
        input=json.dumps({"store": run.store, "run": run.id, "what": what}),
        cwd=run.folder,
        env={**_DEFAULTS, **os.environ, **({"MLFLOW_TRACKING_TOKEN": run.token} if run.token else {})},
        capture_output=True,
        text=True,
        errors="replace",
    )
    if reader.returncode:
        cause = explain(reader.stderr.strip().rpartition("\n")[2], run.store)
        raise InputError(f"cannot read the run from MLflow at {redact(run.store)}: {cause}")
    return dict(json.loads(reader.stdout.strip().rpartition("\n")[2]))


def _records(trials: list[dict[str, Any]], columns: Columns) -> Iterator[tuple[int, dict[str, Any]]]:
    """A record for each trial, from the data of its child run."""
    problem = columns.problem
    inputs = [*problem.space.variables, *columns.labels.values(), *map(knob_column, columns.knobs)]
    wanted = [*inputs, *problem.derived, *columns.outputs, *(STDERR + name for name in columns.outputs)]
    names = {spelling(name): name for name in ["fidelity", *wanted] for spelling in (hashed, key)}
    for trial in trials:
        metrics = {names.get(name, name): value for name, value in trial["metrics"].items()}
        metrics = {name: value for name, value in metrics.items() if not math.isnan(value)}  # Withdrawn.
        trial["own"] = {name: value for name, value in metrics.items() if name.startswith("trial.")}
        trial.setdefault("outputs", {n: v for n, v in metrics.items() if n not in trial["own"]})
    # As in an export: the inputs, the outputs, then the trial's own columns.
    outputs = dict.fromkeys([*problem.formulas.simulated, *(name for t in trials for name in t["outputs"])])
    for number, trial in enumerate(trials, start=1):
        cells = {names.get(name, name): value for name, value in trial["params"].items()}
        cells |= {f"output.{n}" if n in cells else n: trial["outputs"].get(n) for n in outputs}
        cells |= {name: trial["tags"].get(name) for name in (ID, STATUS, ERROR)} | trial["own"]
        yield number, cells | {f"trial.{GRADIENT}": trial.get(GRADIENT)}
