"""Reading earlier results from a file, a DataFrame, another campaign's folder or its MLflow run."""

import logging
import os
from collections.abc import Mapping, Sequence
from typing import Any

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, listed, located
from mfbo_ray.problem.fidelities import Name
from mfbo_ray.problem.parsing import expanded
from mfbo_ray.problem.result import Result
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.journal import JOURNAL
from mfbo_ray.storage.redaction import redact
from mfbo_ray.tables import text_formats
from mfbo_ray.tables.columns import Columns
from mfbo_ray.tables.io import read_file
from mfbo_ray.tables.row_parser import Row, RowParser, warn_of_failures
from mfbo_ray.tables.text_formats import RawTable
from mfbo_ray.tracking import reader

logger = logging.getLogger(__name__)


def read_data(
    data: Any, problem: Problem, store: str | None = None, *, fidelity: Name | None = None
) -> list[Row]:
    """The runs in a table. A row without a value, or out of bounds, is left out with a warning.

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
            raise InputError(
                "no row has a result for this problem. Check the bounds and the outputs' columns."
            )
    for name in problem.formulas.simulated:
        rows_without = ((n, row) for n, row in read if row.error is None and name not in row.outputs)
        if lacking := [
            f"row {n}" for n, row in rows_without if name in problem.formulas.required(row.outputs)
        ]:
            logger.warning(
                "Cheap runs without %s are kept for their other outputs: %s.", name, listed(lacking)
            )
    if others := [f"row {number}" for number, row in read if not problem.space.holds(row.x)]:
        logger.warning("These are not among the candidates, so only the model uses them: %s.", listed(others))
    return [row for _, row in read]


def read_raw_table(data: Any, columns: Columns, store: str | None = None) -> RawTable:
    if run := reader.find(data, store):
        return text_formats.from_records(reader.read(run, columns), columns)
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
