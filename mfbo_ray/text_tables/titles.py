"""Finding columns by name, under the titles that people and programs give them."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from enum import IntEnum

from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.parsing import Names, plain

_UNIT = re.compile(r"(\([^()]*\)|\[[^][]*\])\s*$")
# What Optuna, scikit-learn, MLflow, Ray Tune and ANSYS Workbench put before a name.
_PREFIX = re.compile(
    r"\s*(?:(?:params?|values?|user_attrs)_|(?:params|metrics|tags)\.|config/(?:.*/)?|(?P<id>P\d+) - )"
)
# Those tools' own columns. Beside params_duration, the column duration is how long the trial took.
_BOOKKEEPING = {"number", "duration", "state", "status", "date", "timestamp", "pid", "done"}


class Likeness(IntEnum):
    """How a title differs from the name for which it stands, the least first."""

    SAME = 0
    CASE = 1
    SPACING = 2
    UNIT = 3
    PREFIX = 4


class Titles:
    """The titles by which a table's header is found: `names`, or others that stand for them in `aliases`.

    `words` is further text that the table is expected to hold. If the names are `optional`, the table is one
    of numbers, which may have other titles or none.
    """

    def __init__(
        self,
        names: Collection[str],
        words: Iterable[str] = (),
        aliases: Mapping[str, str] = {},
        optional: bool = False,
    ) -> None:
        self.needed, self.optional = len(names), optional
        self._aliases = {**aliases, **{name: name for name in names}}
        self._names = Names(self._aliases)
        #: The text by which the table's code page shows.
        self.words = [*self._aliases, *words]
        #: The titles of the candidates' further columns, by name.
        self.labels: dict[str, str] = {}

    def name(self, title: str) -> str | None:
        """The name for which a title stands."""
        found = self._match(title)
        return found[0] if found else None

    def count(self, titles: Iterable[str]) -> int:
        """How many of the known columns these titles name."""
        return len(set(map(self.name, titles)) - {None})

    def find(self, header: Sequence[str]) -> dict[str, int]:
        """The position of each column that the header has. The title that is closest to a name takes it."""
        claims: dict[str, list[tuple[Likeness, int]]] = {}
        for position, title in enumerate(header):
            if found := self._match(title):
                claims.setdefault(found[0], []).append((found[1], position))
        positions = {}
        for name, ranked in claims.items():
            if max(ranked)[0] == Likeness.PREFIX:
                ranked = [claim for claim in ranked if header[claim[1]] not in _BOOKKEEPING]
            (likeness, positions[name]), *others = sorted(ranked)
            if others and others[0][0] == likeness:
                raise InputError(
                    f"two columns are headed {name!r}: columns {positions[name] + 1} and {others[0][1] + 1}. "
                    f"Remove or rename one."
                )
        return positions

    def require(
        self,
        names: Iterable[str],
        header: Sequence[str],
        positions: dict[str, int],
        advice: Mapping[str, str] = {},
    ) -> None:
        """Refuse a header that lacks one of `names`. `advice` has a further sentence for some of them."""
        for name in names:
            if name not in positions:
                used = set(positions.values())
                spare = [
                    title for position, title in enumerate(header) if title.strip() and position not in used
                ]
                close = difflib.get_close_matches(name, spare, n=1) or spare
                rename = f", or rename one of: {', '.join(close):.300}" if close else ""
                raise InputError(f"no column is headed {name!r}. Add it{rename}.{advice.get(name, '')}")

    def _match(self, title: str) -> tuple[str, Likeness] | None:
        if title in self._aliases:
            name = self._aliases[title]
            return name, Likeness.SAME if name == title else Likeness.CASE
        title = title[:500]
        forms = [(title, Likeness.SPACING), (without_unit(title), Likeness.UNIT)]
        if prefix := _PREFIX.match(title):
            rest = title[prefix.end() :]
            forms += [(text, Likeness.PREFIX) for text in (rest, without_unit(rest), prefix["id"]) if text]
        for text, likeness in forms:
            alias = self._names.match(text)
            # Where the name need not be there, the time t must not be taken for the temperature T.
            if alias is not None and not (self.optional and len(alias) == 1 and alias != text.strip()):
                return self._aliases[alias], Likeness.CASE if plain(alias) == plain(title) else likeness
        return None


def units_in(text: str) -> list[str]:
    """What stands in brackets."""
    return [unit.replace(" ", "") for unit in re.findall(r"[(\[]([^][()]*)[)\]]", text)]


def without_unit(title: str) -> str:
    return _UNIT.sub("", title).strip()
