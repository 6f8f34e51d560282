"""Reading earlier results from a file, a DataFrame, another campaign's folder or its MLflow run."""

import contextlib
import hashlib
import json
import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, located
from mfbo_ray.problem.fidelities import Name
from mfbo_ray.problem.parsing import expanded
from mfbo_ray.problem.result import Result
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.earlier_data import Table
from mfbo_ray.storage.journal import JOURNAL
from mfbo_ray.storage.problem_schema import problem_schema
from mfbo_ray.storage.redaction import redact
from mfbo_ray.storage.settings import Settings
from mfbo_ray.tables import text_formats
from mfbo_ray.tables.columns import Columns
from mfbo_ray.tables.io import read_file
from mfbo_ray.tables.row_parser import Row, RowParser, warn_of_failures, warn_of_misfits
from mfbo_ray.tables.text_formats import RawTable
from mfbo_ray.tracking import reader

logger = logging.getLogger(__name__)

_LARGE_BYTES, _LARGE_ROWS = 2**20, 10_000  # A smaller table is quickly read again, and repeats its warnings.


def read_new_data(data: Any, problem: Problem, settings: Settings, campaign: Campaign | None) -> list[Row]:
    """`read_data` for a session. A large table that the campaign has taken in is not read again."""
    digest = _digest(data, problem, settings.data_fidelity)
    if data is None:
        return []
    if campaign and digest and any(line["digest"] == digest for line in campaign.tables.values()):
        return []
    if campaign and _is_gone(data, campaign, settings):
        logger.warning("%s is gone. The campaign goes on with the rows that it has.", data)
        return []
    rows = read_data(data, problem, settings.tracking_uri, fidelity=settings.data_fidelity)
    return Table(rows, _path_of(data), digest, settings.data_fidelity)


def _is_gone(data: Any, campaign: Campaign, settings: Settings) -> bool:
    """Whether the data are a file that the campaign file named at the last session too, and is removed."""
    named = (campaign.file_settings or settings.file_settings or {}).get("data")
    return isinstance(data, Path) and str(data) == named and _path_of(data) is None


def _path_of(data: Any) -> Path | None:
    """Where the data lie, with the name of any sheet. A pipe, a DataFrame and the like lie nowhere."""
    if not isinstance(data, str | os.PathLike) or "://" in str(data):
        return None
    path = expanded(data)
    files = (path, Path(str(path).rpartition("#")[0]))
    return path.resolve() if path.is_dir() or any(file.is_file() for file in files) else None


def _digest(data: Any, problem: Problem, fidelity: Name | None) -> str | None:
    """The SHA-256 of a large table and of all that decides how it is read, or None for other data."""
    content = None
    with contextlib.suppress(
        OSError, TypeError, ValueError, AttributeError
    ):  # Reading it says what is wrong.
        if isinstance(data, str | os.PathLike):
            if (path := expanded(data)).is_file() and path.stat().st_size >= _LARGE_BYTES:
                with path.open("rb") as file:
                    content = [path.suffix, hashlib.file_digest(file, "sha256").hexdigest()]
        elif hasattr(data, "itertuples") and len(data) >= _LARGE_ROWS:
            from pandas.util import hash_pandas_object

            cells = hashlib.sha256(hash_pandas_object(data).to_numpy().tobytes()).hexdigest()
            content = [*map(str, [*data.index.names, *data.columns, *data.dtypes]), cells]
    if content is None:
        return None
    return hashlib.sha256(json.dumps([content, problem_schema(problem), str(fidelity)]).encode()).hexdigest()


def read_data(
    data: Any, problem: Problem, store: str | None = None, *, fidelity: Name | None = None
) -> list[Row]:
    """The runs in a table. A row without a result is left out, and a result that has no place is refused.

    `store` is the MLflow store in which to look for a run that is named by its id alone. `fidelity` is the
    level of the rows that give none: a name, or in a range a setting, as a dict or as text like "cells=32".
    """
    with located("data_fidelity"):
        columns = Columns(problem, fidelity)
    with located(name_of(data)):
        rows = RowParser(read_raw_table(data, columns, store), columns)
        rows.require(columns.inputs, columns.fidelity_advice)
        rows.require_an_output()
        read = list(rows.each(rows.result))
        warn_of_failures(read)
        if all(row.error is not None for _, row in read):
            raise InputError("no row has a result for this problem. Check the outputs' columns.")
    warn_of_misfits(problem, read)
    return [row for _, row in read]


def read_raw_table(data: Any, columns: Columns, store: str | None = None) -> RawTable:
    if run := reader.find(data, store):
        return reader.read(run, columns)
    if isinstance(data, str | os.PathLike):
        path = expanded(data)
        if not path.is_dir() and path.name != JOURNAL:
            return read_file(path, columns)
        data = Campaign.open(path if path.is_dir() else path.parent, salvage=True).result()
    if isinstance(data, Result):
        header, rows = data.table()
        return RawTable.of(header, enumerate(rows, start=1))
    if hasattr(data, "columns") and hasattr(data, "itertuples"):
        return text_formats.from_frame(data)
    if isinstance(data, Sequence) and all(isinstance(row, Mapping) for row in data):
        return text_formats.from_records(enumerate(data, start=1), columns)
    raise InputError(
        f"expected a file, a campaign's folder or MLflow run, a DataFrame or a list of dicts: {type(data)}."
    )


def name_of(data: Any) -> str:
    if not isinstance(data, str | os.PathLike):
        return "data"
    name = os.fspath(data)
    return "standard input" if name == "-" else redact(name) if "://" in name else name
