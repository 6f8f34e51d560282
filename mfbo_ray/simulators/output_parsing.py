"""Reading a program's answer from what it wrote, whatever the size or encoding."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mfbo_ray.problem.input_limits import LARGEST_ANSWER
from mfbo_ray.problem.parsing import (
    EITHER_MARK,
    Names,
    decode,
    encoding_of,
    parse_boolean,
    parse_json,
    parse_number,
)
from mfbo_ray.problem.statuses import reader_for
from mfbo_ray.problem.trial import BadAnswer
from mfbo_ray.simulators.patterns import Pattern
from mfbo_ray.simulators.process import STDOUT

RESULT = "result.json"


def read_answer(
    folder: Path, patterns: Mapping[str, Pattern], cheap: bool = False, names: Sequence[str] = ()
) -> Any:
    """Read a program's answer from its folder.

    It is the outputs that `patterns` find, with those in result.json. With no patterns, it is that file, or
    else the last line of standard output. The `names` of the outputs are found in another letter case,
    spacing or code page too.
    """
    written = _read_result(folder / RESULT, names) if (folder / RESULT).exists() else None
    if patterns:
        if cheap:  # It need not give every output.
            present = {name: pattern for name, pattern in patterns.items() if pattern.matches(folder)}
            patterns = present if present or isinstance(written, dict) else patterns
        statuses = {name for name in patterns if reader_for(name) and name not in names}
        found = {name: pattern.read(folder, words=name in statuses) for name, pattern in patterns.items()}
        return {**written, **found} if isinstance(written, dict) else found
    if (folder / RESULT).exists():
        return written
    line = tail(folder / STDOUT, 2**20).rpartition("\n")[2].strip()
    try:
        return _parse(line, names)
    except ValueError:
        said = (
            f"its last line of output, {line[-200:]!r}, is no number or JSON object"
            if line
            else "printed nothing"
        )
        raise BadAnswer(f"the program wrote no {RESULT}, and {said}") from None


def tail(path: Path, size: int = 4000) -> str:
    """The end of a log, from at most `size` bytes."""
    if not path.is_file():
        return ""
    with path.open("rb") as log:
        head = log.read(64)
        encoding = encoding_of(head)
        start = max(path.stat().st_size - size, 0) // 4 * 4
        log.seek(start)
        raw = log.read()
    if start and encoding in ("utf-16", "utf-32"):  # The mark holds the byte order.
        raw = head[: 2 if encoding == "utf-16" else 4] + raw
    text = raw.decode(encoding, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").rstrip("\x1a").strip()


def _read_result(path: Path, names: Sequence[str]) -> Any:
    if path.stat().st_size > LARGEST_ANSWER:
        raise BadAnswer(f"{RESULT} is over {LARGEST_ANSWER >> 20} MB. Write fields to another file")
    try:
        if not (text := decode(path.read_bytes(), path, names)).strip():
            raise ValueError("it is empty")
        return _parse(text, names)
    except ValueError as error:
        raise BadAnswer(f"{RESULT} is not valid JSON: {error}") from None


def _parse(text: str, names: Sequence[str]) -> Any:
    number = parse_number(text)
    answer = parse_json(text, names) if number is None else number
    if not isinstance(answer, dict):
        return answer
    spelled = Names(answer)
    renamed = {found: name for name in names if (found := spelled.match(name)) not in names}
    answer = {renamed.get(name, name): value for name, value in answer.items()}
    quoted = {name: _quoted(value) for name, value in answer.items() if isinstance(value, str)}
    flags = {name: parse_boolean(answer[name]) for name in quoted if name in names}
    return answer | {name: read for name, read in [*quoted.items(), *flags.items()] if read is not None}


def _quoted(text: str) -> float | None:
    """Parse a number in quotes. It may have a decimal comma, unless that could as well part thousands."""
    return parse_number(text if EITHER_MARK.fullmatch(text.strip()) else text.replace(",", "."))
