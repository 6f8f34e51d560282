"""The words by which people, solvers and schedulers say how a run ended, and the columns that hold them."""

import re
from collections.abc import Callable
from functools import lru_cache

from mfbo_ray.problem.parsing import parse_boolean, parse_number, plain
from mfbo_ray.problem.trial import Status

#: A reader of one column's cells. It gives None for a word that it does not know.
Reader = Callable[[str], Status | None]

_WORDS: dict[Status, str] = {
    "done": "done|ok(ay)?|success(ful)?|succeeded|completed?|finished|converged|solved|pass(ed)?|valid|good",
    "failed": (
        r"(\w+ )?(fail(ed|ure)?|error)|failed .+|errored|err|crash(ed)?|diverg(ed|ent|ence)|abort(ed)?|killed"
        r"|time ?out|timed out|out of memory|oom|segfault|invalid|bad|nok|unsuccessful|unconverged"
        r"|(not?|non|did not|didn't) ?(converge(d|nce)?|ok|solved|solution)"
    ),
    "running": "running|pending|queued|waiting|submitted|scheduled|started|in progress|to ?do|not run",
    "cancelled": "cancell?ed( by .+)?|skipped|abandoned|pruned|(early )?stopped",
    "discarded": "discarded",
}
_NO_FAILURE = re.compile(r"(no|not|never|without|zero|0) (fail|error)")
# A remark may follow the word, as in "failed: no mesh". Python writes an enum as "TrialState.FAIL".
_PARTS = re.compile(r"(?:\w+(?:state|status)\.)?(.*?)[.!]?(\s*(?:[:(;,]| - ).*)?")
_WHOSE = re.compile(r"^(run|job|trial|case|solver|sim|simulation|convergence|is|has) ")


@lru_cache(maxsize=1024)
def status_of(text: str) -> Status | None:
    """The status that a word such as "OK", "TIMEOUT" or "failed: no mesh" stands for, or None."""
    parts = _PARTS.fullmatch(plain(text[:200]))
    assert parts is not None
    word, remark = _spaced(parts[1]), parts[2]
    known = (status for status, words in _WORDS.items() if re.fullmatch(words, word))
    status = "done" if _NO_FAILURE.match(word) else next(known, None)
    return None if remark and status == "done" else status  # It may be "converged: no".


def reader_for(title: str) -> Reader | None:
    """The reader of a column with this title, or None if it is no title of a status."""
    return _READERS.get(_WHOSE.sub("", _spaced(plain(title).rstrip("?"))).replace(" ", ""))


def _spaced(text: str) -> str:
    return re.sub(r"[-_.]", " ", text)


def _flag(text: str) -> bool | None:
    number = parse_number(text)
    return number == 1 if number in (0, 1) else parse_boolean(text)


def _from_flag(flag: bool | None, text: str, success: bool = True) -> Status | None:
    return status_of(text) if flag is None else "done" if flag == success else "failed"


def _from_exit_code(text: str) -> Status | None:
    code = parse_number(text)
    return _from_flag(None if code is None else code == 0, text)


_READERS: dict[str, Reader] = {
    title: reader
    for titles, reader in {
        # A 0 here may be an exit code or a flag, so numbers are unknown words.
        "status state outcome": lambda text: _from_flag(parse_boolean(text), text),
        "converged success successful succeeded": lambda text: _from_flag(_flag(text), text),
        "failed crashed diverged": lambda text: _from_flag(_flag(text), text, success=False),
        "exitcode exitstatus returncode": _from_exit_code,
    }.items()
    for title in titles.split()
}
