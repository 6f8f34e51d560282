"""Refusing the results of another campaign as data, if another solver or other params made them."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mfbo_ray.config.data_sources import name_of
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.fidelities import family
from mfbo_ray.problem.parsing import expanded
from mfbo_ray.problem.result import Result
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.earlier_data import intake
from mfbo_ray.storage.journal import JOURNAL
from mfbo_ray.storage.problem_schema import problem_schema
from mfbo_ray.storage.provenance import Provenance, mismatches, provenance, provenance_of
from mfbo_ray.storage.settings import Settings
from mfbo_ray.storage.solver.snapshot import Solver
from mfbo_ray.tables.row_parser import Row
from mfbo_ray.tracking import reader


def checked_origin(
    data: Any,
    rows: Sequence[Row],
    problem: Problem,
    solver: Solver,
    settings: Settings,
    earlier: Campaign | None = None,
) -> Settings:
    """The settings, which say whether the `rows` of `data` are a campaign's. Another solver's are refused.

    Rows that the `earlier` campaign already has need no decision.
    """
    if data is None and settings.data_fidelity is not None and earlier is None:
        raise InputError("data_fidelity is given, but no data. Name the table with --data, or data=.")
    origin = _origin_of(data, settings.tracking_uri) if rows else None
    if not origin:
        return settings
    faults = [] if settings.accept_changes else list(mismatches(origin, problem, solver))
    if faults and (earlier is None or intake(problem, rows, earlier.directory, earlier).new):
        raise InputError(
            f"{name_of(data)} holds the results of another solver: {'; '.join(faults)}. If they still hold, "
            f"add --accept-changes (in Python, accept_changes=True). If not, leave the data out."
        )
    return replace(settings, imports_results=True)


def _origin_of(data: Any, store: str | None) -> Provenance | None:
    if isinstance(data, Result):
        if not (data.directory and Path(data.directory, JOURNAL).is_file()):
            now = Solver(data.problem).fingerprints
            levels = {family(trial.fidelity) for trial in data.trials if trial.status == "done"}
            return provenance(problem_schema(data.problem), {level: [now.get(level, {})] for level in levels})
        data = data.directory
    if run := reader.find(data, store):
        return reader.provenance(run)
    if isinstance(data, str | os.PathLike):
        path = expanded(data)
        if path.is_dir() or path.name == JOURNAL:
            return provenance_of(Campaign.open(path if path.is_dir() else path.parent, salvage=True))
    return None
