"""How people, solvers and schedulers say that a run has ended, in a table's row or in an answer."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from mfbo_ray.problem.parsing import parse_boolean, parse_number, plain

Status = Literal["running", "done", "failed", "cancelled", "discarded"]
#: What one field says. A "code" is a number or a letter whose meaning differs from program to program.
Reading = Status | Literal["unknown", "code", "nothing"]
Reader = Callable[[str], Reading]

#: The text of a cell that holds no value, in lower case.
BLANKS = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "null", "none", "-", "--", "–", "—", "?"})

# Where fields differ, the first of these holds.
_WORST_FIRST: tuple[Reading, ...] = ("discarded", "failed", "cancelled", "running", "unknown", "done", "code")
_WORDS: dict[Status, str] = {
    "done": (
        r"done|ok(ay)?|success(ful)?|succeeded|completed?|finished|converged|solved|pass(ed)?|valid|good"
        r"|((completed|finished) )?(no|not|never|without|zero|0) (fail|error)\w*( found| detected)?"
        r"|up to date|feasible|(locally |globally )?optimal|optimal solution found|locally solved"
        r"|solve succeeded|solved to acceptable level|normal( termination| completion| exit)?"
        r"|converged (in|after) \d+ \w+"
        r"|converged (rtol|atol|[fs]norm \w+)|solution (is )?converged|successfully completed"
        r"|(optimization terminated|(analysis has )?completed|finished) successfully"
        r"|solver successfully reached the end.*|.[fgx]tol. termination condition is satisfied"
    ),
    # A machine's fault says nothing about the design.
    "cancelled": (
        r"cancell?ed( by .+)?|skipped|abandoned|pruned|(early )?stopped|preempted|revoked|(node|boot) fail"
        r"|zombi|term (owner|admin|preempt)"
    ),
    "failed": (
        r"(\w+ )?(fail(ed|ure)?|error)|(failed|error|diverged|abnormal) .+|errored|err|crash(ed)?|abort(ed)?"
        r"|diverg(ed|ent|ence)|killed|time ?out|timed out|deadline|out of me(mory)?|oom|segfault"
        r"|segmentation fault|invalid|bad|nok|unsuccessful|unconverged|incomplete|stalled|stagnated|abnormal"
        r"|singular( matrix)?|unstable|term (run|mem|cpu)limit|walltime exceeded|.*precision loss"
        r"|(.+ )?(not?|non|didn't) ?(converge(d|nce)?|ok|solved|solution|been completed)"
        r"|(max(imum)?|too many) ?(number of )?(iter|step|function eval|cpu ?time).*"
        r"|(iteration|time|memory) limit( reached| exceeded)?|required step size is less than.*"
    ),
    "running": (
        r"running|pending|queued|waiting|submitted|scheduled|started|in progress|to ?do|not (run|started)"
        r"|paused|held|suspended|requeued|resizing|configuring|completing|exiting|out of date|update required"
    ),
    "discarded": "discarded",
}
# Those of Slurm, PBS, LSF, Ray Tune and L-BFGS-B, which in small letters may mean something else.
_CAPITALS: dict[Status, str] = {
    "done": "CD|TERMINATED|CONVERGENCE: .+<=.+",
    "cancelled": "CA|PR|NF|BF",
    "failed": "TO|DL|EXIT|STOP: TOTAL NO.+",
    "running": "R|PD|CG|Q|H|RUN|PEND|WAIT|[PSU]SUSP",
}
# The words that speak of the run under any title. Others, such as "bad" or "stalled", may be of the design.
_UNMISTAKABLE = re.compile(
    r"((the )?(run|job|solver?|solution|simulation|analysis|mesh(ing)?|convergence) )?"
    r"(done|n?ok(ay)?|(un)?success(ful)?|succeeded|completed|finished|pass(ed)?|fail(ed|ure)?|error(ed)?"
    r"|(un|(did )?not? |non ?|didn't |failed to )?converge(d|nce)?|not ok|diverged|crash(ed)?|aborted"
    r"|killed|time ?out|timed out|out of memory|segfault|segmentation fault|cancell?ed)"
)
_REMARKS = re.compile("note|comment|remark", re.IGNORECASE)
# A remark may follow the word, as in "failed: no mesh". Python writes an enum as "TrialState.FAIL", and
# Slurm ends a word that it has cut short with a plus.
_PARTS = re.compile(r"(?:\w+(?:state|status)\.)?(?:the )?(.*?)[.!+]?(\s*(?:[:(;,]| - ).*)?")
_WHOSE = re.compile(
    r"^((metrics|tags|user attrs|system attrs) )?"
    r"((run|job|trial|case|solver|sim|simulation|convergence|is|has) )?"
)
# Numbers, perhaps with a unit, such as "± 0,5 mm".
_AMOUNT = re.compile(r"(?:[\W\d]|(?<=\d)[eEdD](?=[-+\d]))*+([^\W\d]{1,3}(/\w+)?)?")


@dataclass(frozen=True)
class Verdict:
    """What the status fields of one run say, and the `words` of the field that decides."""

    status: Reading = "nothing"
    words: str = ""


def verdict_of(fields: Iterable[tuple[str, Any, Reader]]) -> Verdict:
    """Judge a run by its fields, each a title, a plain value and its reader."""
    said: dict[Reading, str] = {}
    for title, value, read in fields:
        for text in filter(_is_filled, _texts(value)):
            said.setdefault(read(text), f"{title.strip()} is {text[:200]!r}")
    return next((Verdict(status, said[status]) for status in _WORST_FIRST if status in said), Verdict())


@lru_cache(maxsize=1024)
def status_of(text: str) -> Status | None:
    """The status that a word such as "OK", "TIMEOUT" or "failed: no mesh" stands for, or None."""
    if status := _look_up(text.strip(), _CAPITALS):
        return status
    parts = _PARTS.fullmatch(plain(text[:200]))
    assert parts is not None
    status = _look_up(_spaced(parts[1]), _WORDS)
    return None if parts[2] and status == "done" else status  # It may be "converged: no".


@lru_cache(maxsize=4096)
def reader_for(title: str) -> Reader | None:
    """The reader of a field with this title, or None if it is no title of a status."""
    words = _spaced(plain(title).rstrip("?"))
    return _READERS.get(words.replace(" ", "")) or _READERS.get(_WHOSE.sub("", words).replace(" ", ""))


def column_reader(title: str, cells: Iterable[Any]) -> Reader | None:
    """The reader of a table's column, or None if neither its title nor its cells tell of a status."""
    if read := reader_for(title):
        return read
    texts = {cell.strip() for cell in cells if isinstance(cell, str) and not cell[:1].isdigit()}
    if not any(map(_is_unmistakable, texts)):
        return None
    if all(map(status_of, filter(_is_filled, texts))) and not _REMARKS.search(title):
        return _known_word
    return _plain_failure


def field_reader(title: str, value: Any) -> Reader | None:
    """The reader of an answer's field, or None if it can tell of no status."""
    return reader_for(title) or (_plain_failure if isinstance(value, str | Enum) else None)


def _is_unmistakable(text: str) -> bool:
    return len(text) < 50 and bool(_UNMISTAKABLE.fullmatch(_spaced(text.lower().rstrip(".!"))))


def _is_filled(text: str) -> bool:
    return text.lower() not in BLANKS and text.lower() != "nan"


def _look_up(word: str, patterns: Mapping[Status, str]) -> Status | None:
    return next((status for status, words in patterns.items() if re.fullmatch(words, word)), None)


def _texts(value: Any) -> list[str]:
    """A field as text. A list may have a flag for each load case, and a dict a message among numbers."""
    if isinstance(value, Mapping):
        return [part.strip() for part in value.values() if isinstance(part, str)]
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == bool):
        return [str(part).strip() for part in value if isinstance(part, str | bool | np.bool_)]
    if isinstance(value, Enum):
        return [value.name]
    if isinstance(value, BaseException):
        return [repr(value)]
    return [str(value).strip()] if isinstance(value, str | int | float) else []


def _spaced(text: str) -> str:
    return re.sub(r"[-_.]", " ", text)


def _flag(text: str) -> bool | None:
    """Y and N are truth values only here, since elsewhere they may be a title or a unit."""
    return {"y": True, "n": False}.get(text.lower(), parse_boolean(text))


def _word(text: str, true: Status = "done", false: Status = "failed") -> Reading:
    if (flag := _flag(text)) is not None:
        return true if flag else false
    return status_of(text) or "unknown"


def _known_word(text: str) -> Reading:
    return status_of(text) or "nothing"


def _plain_failure(text: str) -> Reading:
    return "failed" if _is_unmistakable(text) and status_of(text) == "failed" else "nothing"


def _state(text: str) -> Reading:
    if (number := parse_number(text)) is None:
        return _word(text)
    return "code" if number.is_integer() else "nothing"


def _status(text: str) -> Reading:
    """Programs differ on whether 0 or 1 is a success, but agree that a code below zero is none."""
    reading = _state(text)
    return "failed" if reading == "code" and text.startswith("-") else reading


def _job_state(text: str) -> Reading:
    """PBS has F, and Torque C, for any job that has ended."""
    return "code" if text in ("F", "C") else _status(text)


def _success(text: str) -> Reading:
    if (number := parse_number(text)) is None:
        return _word(text)
    return "done" if number > 0 else "failed"


def _failure(text: str) -> Reading:
    """A flag, a count or an exit code. Slurm writes the code and the signal as 0:0."""
    numbers = list(map(parse_number, text.split(":")))
    if None in numbers:
        return _word(text, true="failed", false="done")
    return "failed" if any(numbers) else "done"


def _exit_code(text: str) -> Reading:
    return _failure(text) if _flag(text) is None else _word(text)


def _message(text: str) -> Reading:
    """Any text tells of a failure, unless it denies one or is the size of an error."""
    is_amount = _AMOUNT.fullmatch(text) and not text[0].isalpha()
    if is_amount or parse_number(text) is not None:
        return "nothing"
    return "nothing" if _word(text, true="failed", false="done") == "done" else "failed"


_READERS: dict[str, Reader] = {
    title: reader
    for titles, reader in {
        "status terminationstatus terminationcondition": _status,
        "state outcome": _state,
        "jobstate": _job_state,
        "stat": _known_word,  # LSF's title, but also short for a statistic.
        "converged success successful succeeded": _success,
        "ok valid": lambda text: _known_word(text) if _flag(text) is None else _word(text),
        "failed crashed diverged": _failure,
        "exitcode exitstatus returncode": _exit_code,
        "error errors errormessage errormsg exception traceback failreason failurereason": _message,
    }.items()
    for title in titles.split()
}
