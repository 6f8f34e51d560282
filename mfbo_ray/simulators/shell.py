"""Shell syntax in a command, which runs without a shell: finding it, and spelling a command that works."""

import json
import re
import shlex
from collections.abc import Sequence

_INERT = re.compile(r"""\\.|'[^']*'|"[^"$`]*"|(?<!\$)\{[^{}\s]*\}""")
_SYNTAX = re.compile(r"[|&;<>$`*(\n]|(?:^|\s)~|^\s*(?:\w+=|(?:cd|source|export|module|\.)\s)")
_OPERATOR = re.compile(r"&&?|\|[|&]?|[\w./{}-]*;|[\d&]?>>?(?:&\d|[^\W\d][\w./{}]*|[./{][\w./{}]*)?|<[\w./]*")


def as_list(line: str) -> str:
    """Advice on how to write a shell's command line as a list."""
    try:
        words = shlex.split(line)
    except ValueError:
        return "Close its quotes, and list the program and each argument."
    if _SYNTAX.search(_INERT.sub("", line.strip())):
        return _through_shell(line.strip())
    return f"Write {json.dumps(words, ensure_ascii=False)}."


def stray_operator(args: Sequence[str]) -> str | None:
    """A warning if an argument is a shell's operator, such as && or >, which the program would be given."""
    operators = [arg for arg in args[1:] if _OPERATOR.fullmatch(arg)]
    if not operators or "-exec" in args:
        return None
    line = " ".join(
        arg if arg in operators or re.fullmatch(r"(?!.*\{here\})[\w./{}:=+-]+", arg) else shlex.quote(arg)
        for arg in args
    )
    return (
        f"command runs without a shell, so {args[0]} is given {operators[0]!r} as an argument. "
        f"{_through_shell(line)}"
    )


def _through_shell(line: str) -> str:
    words = json.dumps(["sh", "-c", line], ensure_ascii=False)
    return f"For a shell to read it, write {words}, with {{here}}/ before any file of your own."
