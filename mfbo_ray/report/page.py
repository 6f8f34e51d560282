"""The report: one HTML file that needs no network."""

import hashlib
import os
from pathlib import Path
from typing import Any

from mfbo_ray.optimizer.strategy import Strategy
from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.result import Result
from mfbo_ray.report.model_parts import ModelParts
from mfbo_ray.report.pictures import run_parts
from mfbo_ray.report.snapshot import Snapshot
from mfbo_ray.report.templating import whole_page
from mfbo_ray.report.text_parts import remark_parts, result_parts, time_parts
from mfbo_ray.report.trial_rows import TrialRows, full_errors
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.tables.saving import saving
from mfbo_ray.tracking.launcher import REPORT

_SEAL = b"\n<!-- mfbo-ray sha256 "


def write_report(
    source: str | os.PathLike[str] | Result,
    path: str | os.PathLike[str] | None = None,
    surrogate: Any = None,
    *,
    force: bool = False,
) -> Path:
    """Write a campaign's report as one HTML file, and return its path.

    Args:
        source: The campaign's folder, or a `Result`.
        path: The file to write. The default is report.html in the campaign's folder, so a `Result` without a
            folder needs one.
        surrogate: The model to show, as in `Strategy`. The default is the campaign's own.
        force: Whether to replace a file that is not an unedited report. The default is False.
    """
    directory = source.directory if isinstance(source, Result) else source
    if path is None and directory is None:
        raise InputError(
            "this result has no folder to write its report in. Give a path, such as 'report.html'."
        )
    file = Path(path) if path is not None else Path(str(directory), REPORT)
    if (file.exists() and not file.is_file()) or not file.parent.is_dir():
        raise InputError(f"cannot write {file}: name a file, in a folder that exists.")
    folder.protect_records(file)
    if surrogate is not None:
        Strategy(surrogate=surrogate)
    if directory is not None:
        snapshot = Snapshot.of(Campaign.open(directory))
    else:
        assert isinstance(source, Result)
        snapshot = Snapshot(source, None, source.stop_reason is None)
    page = _render(snapshot, surrogate).encode()
    usual = directory is not None and file.resolve() == Path(directory, REPORT).resolve()
    advice = "Choose another name, or replace it with --force (in Python, force=True)."
    with saving(file, lambda old, new: force or _is_unedited(old, usual), advice) as draft:
        draft.write_bytes(page + _seal(page))
    return file


def _seal(page: bytes) -> bytes:
    """The last line of a report, which shows whether it has been edited."""
    return _SEAL + hashlib.sha256(page).hexdigest().encode() + b" -->\n"


def _is_unedited(file: Path, usual: bool) -> bool:
    """Whether the file is a report as it was written. In its `usual` place, one without a seal counts too."""
    content = file.read_bytes()
    page, sealed, _ = content.rpartition(_SEAL)
    if sealed:
        return content == page + _seal(page)
    return usual and b"<p>Written by mfbo-ray at " in content


def _render(snapshot: Snapshot, surrogate: Any) -> str:
    result = snapshot.result
    parts = time_parts(snapshot) | result_parts(snapshot) | remark_parts(snapshot) | run_parts(snapshot)
    models, table = ModelParts(snapshot, surrogate), TrialRows(result)
    data = table.layout | {"rows": table.rows(result.trials), "errors": full_errors(result)}
    return whole_page(snapshot, parts | models.contours() | models.analyses(), data)
