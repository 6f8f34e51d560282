"""Text, names and numbers as editors, spreadsheets and solvers write them."""

import codecs
import json
import logging
import os
import re
import unicodedata
from collections.abc import Container, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mfbo_ray.problem.errors import InputError, unknown
from mfbo_ray.problem.input_limits import LARGEST_TABLE, check_nesting, check_size, too_deep

logger = logging.getLogger(__name__)

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Windows' own, western first, then those of DOS and of Excel on a Mac.
_CODE_PAGES = [
    *(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950, 850, 866)),
    "mac-roman",
]
# Fortran writes 1.0D-03, and drops the letter when the exponent has three digits: 1.0-103.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[eEdDqQ]([+-]?\d+)|(?<=\d)([+-]\d{3}))?", re.ASCII)
#: 1,250 may be 1250 or 1.25.
EITHER_MARK = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
#: Regular expressions that find a number within a line, and NaN or infinity as any C library writes it.
NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdDqQ][+-]?\d+|(?<=\d)[+-]\d{3}(?![\d.]))?"
NOT_FINITE = r"[+-]?(?i:1\.#(?:inf|ind|[qs]nan)0*|nan(?:\(\w+\)|[qs])?|inf(?:inity)?)"
_BOOLEANS = dict.fromkeys(["true", ".true.", "t", "yes"], True) | dict.fromkeys(
    ["false", ".false.", "f", "no"], False
)
_SPACING = re.compile(r"(?<!\d) | (?!\d)")  # Between digits it matters: x_1_1 is not x_11.
_INVISIBLE = re.compile(r"[\0\u00ad\u200b\u200e\u200f\ufeff]")


def encoding_of(start: bytes) -> str:
    """The encoding that a file's first bytes show; UTF-8 if they show none."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:64:2], start[1:64:2]
    if len(odd) > 1 and odd.count(0) > len(odd) / 2 and not even.count(0):
        return "utf-16-le"
    if len(even) > 1 and even.count(0) > len(even) / 2 and not odd.count(0):
        return "utf-16-be"
    return "utf-8"


def decode(raw: bytes, name: object = "The file", expected: Iterable[str] = ()) -> str:
    """Unicode in any of its forms, or else a code page, with plain line ends.

    The code page is the one in which most of the `expected` words appear. Failing that, it is Windows'
    western one, with a warning.
    """
    encoding = encoding_of(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if not encoding.startswith("utf-8"):
            raise InputError(
                f"{name} is cut short or damaged as {encoding.upper()}. Save it again."
            ) from None
        text = _from_code_page(raw.removeprefix(codecs.BOM_UTF8), name, expected, error.start)
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _from_code_page(raw: bytes, name: object, expected: Iterable[str], fault: int) -> str:
    words = {plain(word) for word in expected if not word.isascii()}
    sample = b"\n".join([line for line in raw.splitlines() if not line.isascii()][:2000]) if words else b""

    def found(page: str) -> int:
        text = plain(sample.decode(page, errors="replace"))
        return sum(word in text for word in words)

    if found(page := max(["utf-8", *_CODE_PAGES], key=found)) and page != "utf-8":
        return raw.decode(page, errors="replace")
    # What is valid UTF-8 stays so, as in a file that two editors have saved.
    strays = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
    text, line = raw.decode(errors="surrogateescape").translate(strays), raw.count(b"\n", 0, fault)
    logger.warning(
        "%s is not UTF-8, and is read as Windows-1252. If line %d should not read %r, save it as UTF-8.",
        *(name, line + 1, text.split("\n", line + 1)[line].strip()[:120]),
    )
    return text


def expanded(name: str | os.PathLike[str]) -> Path:
    """The path with the home folder in place of ~, as in a shell. A name like Excel's ~$old.xlsx stays."""
    try:
        return Path(name).expanduser()
    except RuntimeError:
        return Path(name)


def read_bytes(path: Path, most: int = LARGEST_TABLE) -> bytes:
    try:
        check_size(path, path.stat().st_size, most)
        with path.open("rb") as file:
            raw = file.read(most + 1)  # A pipe has no size.
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    check_size(path, len(raw), most)
    return raw


def parse_number(text: str) -> float | None:
    """The number that `text` spells, or None."""
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if match := _NUMBER.fullmatch(text):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return float(text) if _NOT_FINITE.fullmatch(text) else None


def parse_boolean(text: str) -> bool | None:
    """The truth value that `text` spells, as JSON, a spreadsheet, Fortran or a person does, or None."""
    return _BOOLEANS.get(text.strip().lower())


def parse_json(text: str, watched: Container[str] | None = None) -> Any:
    """Parse JSON, or raise `ValueError`.

    It raises past the limit on nesting too, and if a `watched` key has two values. By default, every key is
    watched.
    """

    def table_of(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table = dict(pairs)
        for name, value in pairs if len(table) < len(pairs) else ():
            if table[name] != value and (watched is None or name in watched):
                raise InputError(f"{name!r} is given twice, with different values. Keep one.")
        return table

    try:
        value = json.loads(text, strict=False, object_pairs_hook=table_of)
    except RecursionError:
        raise too_deep() from None
    check_nesting(value)
    return value


def plain(name: str) -> str:
    """Normalize a name, removing what people see as no difference: case, spacing, and forms of a letter."""
    return " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFKC", name)).split()).casefold()


class Names:
    """A set of known names, in which a user's spelling can be looked up.

    It finds a name as written, or else up to letter case, or else up to spaces and underscores too.
    """

    def __init__(self, known: Iterable[str]) -> None:
        self._exact = dict.fromkeys(known)
        self._alike: dict[str, list[str]] = {}
        for name in self._exact:
            self._alike.setdefault(squeezed(name), []).append(name)

    def matches(self, name: str) -> list[str]:
        """All the known names that `name` could stand for."""
        if name in self._exact:
            return [name]
        alike = self._alike.get(squeezed(name), [])
        if len(alike) < 2:
            return alike
        return (
            [other for other in alike if other == name.strip()]
            or [other for other in alike if plain(other) == plain(name)]
            or [other for other in alike if _with_spaces(other) == _with_spaces(name)]
            or alike
        )

    def match(self, name: str) -> str | None:
        alike = self.matches(name)
        return alike[0] if len(alike) == 1 else None


def squeezed(name: str) -> str:
    """As `plain`, and without spaces and underscores, so that WingSpan is wing_span."""
    return _SPACING.sub("", _with_spaces(name)) or plain(name)


def _with_spaces(name: str) -> str:
    return plain(name).replace("_", " ")


def match_name(name: str, known: Iterable[str]) -> str | None:
    """The one of `known` that `name` stands for."""
    return Names(known).match(name)


def respelled(table: Mapping[str, Any], known: Iterable[str]) -> dict[str, Any]:
    """The table with its keys as `known` spells them. Other keys stay as they are."""
    names, spelled = Names(known), {}
    for key, value in table.items():
        if (name := names.match(key) or key) in spelled:
            raise InputError(f"{name} is given twice, once as {key!r}. Keep one.")
        spelled[name] = value
    return spelled


def with_keys(table: Mapping[str, Any], known: Sequence[str]) -> dict[str, Any]:
    """As `respelled`, but any other key is refused."""
    spelled = respelled(table, known)
    for key in spelled:
        if key not in known:
            raise unknown("key", key, known)
    return spelled


def keyword(value: Any) -> Any:
    """Normalize a keyword, such as "min" or "turbo", to lower case. A value that is not text stays."""
    return plain(value) if isinstance(value, str) else value
