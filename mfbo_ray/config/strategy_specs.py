"""Named strategies, as the command line and a TOML file spell them."""

import re
import tomllib
from pathlib import Path
from typing import Any

from mfbo_ray.config.toml import read_toml
from mfbo_ray.problem.errors import InputError, located
from mfbo_ray.problem.parsing import keyword, plain, respelled

_EXAMPLE = "acquisition=thompson,fidelity=target"
# Commas between brackets belong to a list or a table.
_PAIR = re.compile(r"(?:[^,\[{]|\[[^\]]*\]|\{[^}]*\})+")


def read_strategies(spellings: list[str]) -> dict[str, dict[str, Any]]:
    """Parse values of --strategy into each strategy's keys, by label.

    A spelling is FILE.toml, `auto`, or [LABEL:]KEY=VALUE,…
    """
    tables: dict[str, dict[str, Any]] = {}
    for spelling in spellings:
        named = _file(Path(spelling)) if spelling.lower().endswith(".toml") else _compact(spelling)
        for label, table in named.items():
            if label in tables:
                raise InputError(f"two strategies are called {label!r}. Label one, as in mine:{_EXAMPLE}.")
            with located(f"strategy {label!r}"):
                tables[label] = lowercase_keywords(table)
    return tables


def lowercase_keywords(table: dict[str, Any]) -> dict[str, Any]:
    """Put a strategy's keys, and the names of its parts, in lower case.

    Those in `initial` are the user's own, and stay.
    """
    spelled = respelled(table, [plain(key).replace(" ", "_") for key in table])
    for key, value in spelled.items():
        if key != "initial":
            spelled[key] = lowercase_keywords(value) if isinstance(value, dict) else keyword(value)
    return spelled


def _file(path: Path) -> dict[str, dict[str, Any]]:
    tables = read_toml(path)
    loose = [key for key, table in tables.items() if not isinstance(table, dict)]
    if loose or not tables:
        found = f"{loose[0]} stands above them" if loose else "it has none"
        raise InputError(f"{path} must hold a table for each strategy, such as [mine], but {found}.")
    return tables


def _compact(spelling: str) -> dict[str, dict[str, Any]]:
    label, _, keys = spelling.partition(":") if re.match(r"[^=]*:", spelling) else ("", "", spelling)
    table: dict[str, Any] = {}
    for pair in [] if keys.strip() == "auto" else _PAIR.findall(keys) or [keys]:
        key, equals, text = map(str.strip, pair.partition("="))
        if not (key and equals and text):
            raise InputError(
                f"--strategy {spelling!r}: expected KEY=VALUE, not {pair!r}. Write, for example, {_EXAMPLE}; "
                f"or auto; or name a TOML file of strategies."
            )
        part, dot, option = key.partition(".")
        if dot and not isinstance(table.get(part), dict):
            table[part] = {"name": table[part]} if part in table else {}
        if dot:
            table[part][option] = _value(text)
        elif isinstance(table.get(part), dict):
            table[part]["name"] = text
        else:
            table[part] = _value(text)
    return {label.strip() or keys.strip(): table}


def _value(text: str) -> Any:
    """Parse a value as TOML does, except that a name needs no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text
