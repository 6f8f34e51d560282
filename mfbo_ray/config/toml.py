"""TOML as people type and paste it, within the limits on size and nesting."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mfbo_ray.problem.errors import InputError, located, quotes_hint
from mfbo_ray.problem.input_limits import LARGEST_CAMPAIGN_FILE, MOST_NESTING, check_nesting, too_deep
from mfbo_ray.problem.parsing import decode, read_bytes

_TEXT = r'''(?s:"""(?:\\.|[^\\])*?(?:"{3,5}|\Z)|\'\'\'.*?(?:'{3,5}|\Z))|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?|#.*'''
# Outside strings and comments: the spaces of web pages, and the fence around code that was copied from one.
_PASTED = re.compile(rf"({_TEXT})|[\u00a0\u2002-\u200b\u202f\u3000]|^```\w*$", re.MULTILINE)
_HINTS = {
    r"=\s*[+-]?\d+,\d": "Write decimals with a point.",
    r"[“”„‘’]": 'Use plain quotes, as in "this".',
    r'"[^"]*\\[^"]*"': "Put text that holds a backslash in single quotes.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in small letters.",
    r"=\s*[+-]?\.\d|=\s*[+-]?\d+\.(?!\d)": "Put a digit on both sides of a point, as in 0.5 and 1.0.",
    r"=\s*(?!true|false)[^\W\d]": "Put text in quotes.",
}


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, LARGEST_CAMPAIGN_FILE), path)
    text = _PASTED.sub(lambda match: match[1] or " ", text)
    with located(str(path)):
        # The parser's time is quadratic in the parts of a dotted key.
        if any(key.count(".") > MOST_NESTING for key in re.split(r"[=,\n]", re.sub(_TEXT, "", text))):
            raise too_deep()
        try:
            table = tomllib.loads(text)
        except RecursionError:
            raise too_deep() from None
        except ValueError as error:
            raise InputError(f"this is not valid TOML: {error}.{_advice(text, str(error))}") from None
        check_nesting(table)
    return table


def quoted(value: Any, where: str = "") -> Iterator[tuple[str, str]]:
    """Each number or boolean in quotes within a table, after its dotted key."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from quoted(inner, f"{where}.{key}" if where else key)
    elif isinstance(value, list):
        for inner in value:
            yield from quoted(inner, where)
    elif quotes_hint(value):
        yield where, value


@contextmanager
def blaming_quotes(table: dict[str, Any]) -> Iterator[None]:
    """Add a hint to an `InputError` that refuses a number or boolean which the table has in quotes."""
    try:
        yield
    except InputError as error:
        for _, text in quoted(table):
            if f"not {text!r}" in str(error) and quotes_hint(text) not in str(error):
                raise InputError(f"{error}{quotes_hint(text)}") from None
        raise


def _advice(text: str, error: str) -> str:
    position = re.search(r"line (\d+)", error)
    line = (
        text.split("\n")[int(position[1]) - 1] if position else text.rstrip().rpartition("\n")[2]
    ).strip()[:200]
    hint = next((f" {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
    return f"{hint} The line is: {line}"
