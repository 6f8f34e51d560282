"""The folder under jobs/ through which a campaign and one batch job reach each other."""

import contextlib
import itertools
import json
import os
import pickle
import secrets
import shlex
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfbo_ray.problem.submit import Submit
from mfbo_ray.problem.trial import Trial
from mfbo_ray.simulators.attempt import Outcome
from mfbo_ray.simulators.batch_attempt import DISK_FAULT, REQUEST, STARTED, Request
from mfbo_ray.simulators.output_parsing import tail
from mfbo_ray.storage.locations import Location

_JOBS, _RECORD, _LOG, _ID, _DELAY = "jobs", "job.json", "job.log", "id.txt", "delay.txt"
_LONGEST_NAME = 15  # PBS lists no more of a job's name.


@dataclass(frozen=True)
class JobFolder:
    """One job's folder. It is made before the job is submitted, and has the job's name.

    So a later session finds every job that may exist, even if this one never learned the job's id.
    """

    path: Path
    trial: Trial
    scheduler: str
    poll: float
    checkpoints: bool
    queue: str | None = None

    @classmethod
    def create(
        cls, directory: Path, trial: Trial, submit: Submit, request: Request, import_path: Sequence[str]
    ) -> "JobFolder":
        path = directory / _JOBS / f"mfbo{trial.id}-{secrets.token_hex(5)}"[:_LONGEST_NAME]
        facts: dict[str, Any] = {
            "scheduler": submit.scheduler,
            "poll": submit.poll,
            "checkpoints": request.run.resumes,
            "queue": submit.queue,
        }
        folder = cls(path, trial, **facts)
        path.mkdir(parents=True)
        program = (
            f"import pathlib, sys; sys.path[:] = {[*import_path, str(Path(__file__).parents[3])]!r}; "
            f"from mfbo_ray.simulators.batch_attempt import main; main(pathlib.Path({str(path)!r}))"
        )
        lines = ["#!/bin/bash", f"cd {shlex.quote(str(path))} && exec >{_LOG} 2>&1 || exit"]
        lines += [f"{{ {line}\n}} || exit" for line in submit.setup if line.strip()[:1] not in ("", "#")]
        # With -E, a module that `setup` loads cannot put its own Python's packages in the way.
        lines.append(shlex.join(["exec", sys.executable, "-E", "-c", program]))
        state = {"id": trial.id, "x": trial.x, "fidelity": trial.fidelity}
        record = json.dumps({"trial": state, **facts})
        script = "\n".join([*lines, ""]).encode(errors="surrogateescape")
        for name, content in (
            (folder.script.name, script),
            (_RECORD, record.encode()),
            (REQUEST, pickle.dumps(request)),
        ):
            with (path / name).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        return folder

    @classmethod
    def all_in(cls, directory: Path) -> list["JobFolder"]:
        """The campaign's jobs. In a copy of a campaign, those that have yet to end are the original's."""
        found = []
        for path in sorted(directory.glob(f"{_JOBS}/mfbo*")):
            # Without a whole record, the job was never submitted.
            with contextlib.suppress(FileNotFoundError, NotADirectoryError, ValueError):
                record = json.loads((path / _RECORD).read_bytes())
                folder = cls(path, Trial(**record.pop("trial")), **record)
                if not (folder._is_elsewhere() and (folder._origin() / _RECORD).exists()):
                    found.append(folder)
        return found

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def script(self) -> Path:
        return self.path / "run.sh"

    @property
    def wanted(self) -> bool:
        """Whether the job is to go on. It cannot if the campaign's folder has been moved from under it."""
        return (self.path / REQUEST).exists() and not self._is_elsewhere()

    @property
    def id(self) -> str | None:
        """The scheduler's id for the job, if any session has learned it."""
        return self._read(_ID)

    def note_id(self, job: str) -> None:
        self._write(_ID, job)

    @property
    def delay(self) -> str | None:
        """What the job waited for when the campaign last looked, if it did."""
        return self._read(_DELAY)

    def note_delay(self, delay: str) -> None:
        self._write(_DELAY, delay)

    def withdraw(self) -> None:
        """Mark the job as one to cancel. If it starts after all, it runs nothing."""
        (self.path / REQUEST).unlink(missing_ok=True)

    def location(self) -> Location | None:
        """Where and when the trial began, if it has."""
        try:
            return Location(**json.loads((self.path / STARTED).read_bytes()))
        except (OSError, ValueError):
            return None

    def outcome(self) -> Outcome | None:
        with contextlib.suppress(OSError):  # Listing a folder makes NFS forget that a file was missing.
            next(self.path.iterdir(), None)
        return Outcome.saved(self.path)

    @property
    def disk_failed(self) -> bool:
        """Whether the job could not write its trial's files or its outcome."""
        return (self.path / DISK_FAULT).exists()

    def log(self) -> str | None:
        """The end of what the job's script has printed, or None if it has not run."""
        return tail(self.path / _LOG, 1000) if (self.path / _LOG).exists() else None

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)
        with contextlib.suppress(OSError):
            self.path.parent.rmdir()

    def _origin(self) -> Path:
        """Where this folder was made, which is where the script's first command goes."""
        words = shlex.shlex(self.script.read_text(errors="surrogateescape"), posix=True)
        words.whitespace_split = True
        return Path(next(itertools.islice(words, 1, None), self.path))

    def _is_elsewhere(self) -> bool:
        """Whether the job's outcome is yet to come, and will be written to another folder than this."""
        with contextlib.suppress(OSError):
            if self.path.samefile(self._origin()):
                return False
        return self.outcome() is None

    def _read(self, name: str) -> str | None:
        try:
            return (self.path / name).read_text(encoding="utf-8", errors="replace") or None
        except OSError:
            return None

    def _write(self, name: str, text: str) -> None:
        """The job can be followed without these files, so no campaign stops for them."""
        if (self._read(name) or "") != text:
            with contextlib.suppress(OSError):
                (self.path / name).write_text(text, encoding="utf-8")
