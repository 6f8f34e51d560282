"""The columns that a problem's tables have, and finding them under the titles that people give them."""

import difflib
import logging
import re
import shlex
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, located, unknown
from mfbo_ray.problem.fidelities import Name, knob_column, label
from mfbo_ray.problem.parsing import Names, parse_number, with_keys
from mfbo_ray.problem.trial_table import label_titles, named_outputs
from mfbo_ray.problem.variables import Categorical
from mfbo_ray.tables.cells import Choices
from mfbo_ray.tables.statuses import Reader, reader_for

logger = logging.getLogger(__name__)

ID, STATUS, ERROR, COST, SECONDS = (f"trial.{name}" for name in ("id", "status", "error", "cost", "seconds"))
STDERR = "trial.stderr."
_UNIT = re.compile(r"(\([^()]*\)|\[[^][]*\])\s*$")


class Titles:
    """The titles by which a table's header is found: `names`, or others that stand for them in `aliases`.

    `words` is further text that the table is expected to hold.
    """

    def __init__(
        self, names: Collection[str], words: Iterable[str] = (), aliases: Mapping[str, str] = {}
    ) -> None:
        self._needed = len(names)
        self._aliases = {**aliases, **{name: name for name in names}}
        self._names = Names(self._aliases)
        #: The text by which the table's code page shows.
        self.words = [*self._aliases, *words]
        #: The titles of the candidates' further columns, by name.
        self.labels: dict[str, str] = {}

    def count(self, titles: Iterable[str]) -> int:
        """How many of the known columns these titles name."""
        return len({found[0] for title in titles if (found := self._name(title))})

    def header_among(self, rows: Iterable[Iterable[str]]) -> tuple[int, int]:
        """Find the header: the first row that names all needed columns, or else the most.

        Return its position, and how many columns it names.
        """
        best = 0, 0
        for position, titles in enumerate(rows):
            count = min(self.count(titles), self._needed)
            best = (position, count) if count > best[1] else best
            if count == self._needed:
                break
        return best

    def find(self, header: Sequence[str]) -> dict[str, int]:
        """The position of each column that the header has. The title that is closest to a name takes it."""
        claims: dict[str, list[tuple[int, int]]] = {}
        for position, title in enumerate(header):
            if found := self._name(title):
                claims.setdefault(found[0], []).append((found[1], position))
        positions = {}
        for name, ranked in claims.items():
            (rank, positions[name]), *others = sorted(ranked)
            if others and others[0][0] == rank:
                raise InputError(
                    f"two columns are headed {name!r}: columns {positions[name] + 1} and {others[0][1] + 1}. "
                    f"Remove or rename one."
                )
        taken = [
            f"{header[positions[name]]!r} as {name}" for name, ranked in claims.items() if min(ranked)[0] == 2
        ]
        if taken:
            logger.warning("Reading the columns %s. No unit is converted.", ", ".join(taken))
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

    def _name(self, title: str) -> tuple[str, int] | None:
        """The column's name, and how far the title is from it: 0 as written, 1 alike, 2 with a unit."""
        if title in self._aliases:
            return self._aliases[title], int(self._aliases[title] != title)
        for rank, text in enumerate([title, _UNIT.sub("", title[:500])], start=1):
            if (alias := self._names.match(text)) is not None:
                return self._aliases[alias], rank
        return None


class Columns(Titles):
    """The columns that a problem's tables may have, and the titles that stand for them.

    Each column has one name here, whatever its title. A knob's column has the knob's own name.
    `fidelity` is the level of the whole table, which then needs no column for it.
    """

    def __init__(self, problem: Problem, fidelity: Name | None = None) -> None:
        self.problem = problem
        self.knobs = dict(problem.range.knobs) if problem.range else {}
        #: The values that hold for the whole table, by column: its fidelity, or some or all of the knobs.
        self.common = {} if fidelity is None else self._fidelity_values(fidelity)
        levels = self.knobs or ["fidelity"] * (len(problem.fidelities) > 1)
        space, simulated, labels = problem.space, problem.formulas.simulated, label_titles(problem)
        #: What says which run a row is. A variable with a `when` joins them in the rows where it is active.
        self.inputs = [
            *(n for n, v in space.free.items() if n not in space.conditions and not v.optional),
            *(n for n in levels if n not in self.common),
        ]
        #: The outputs that are read. Formulas are worked out again, but for those whose lists are lacking.
        self.outputs = [*named_outputs(problem), *problem.formulas.reducing]
        own = [*space.variables, *labels.values(), *self.knobs, *self.outputs, *problem.derived, "fidelity"]
        aliases = {knob_column(knob): knob for knob in self.knobs}
        aliases["stderr"] = STDERR + simulated[0]
        aliases |= {start + n: STDERR + n for n in self.outputs for start in ("stderr.", STDERR)}
        aliases |= {name: name for name in [*own, ID, STATUS, ERROR, COST, SECONDS]}
        variables = problem.space.variables.values()
        words = [
            *(c for v in variables if isinstance(v, Categorical) for c in v.choices),
            *(f.name for f in problem.fidelities),
        ]
        super().__init__([*self.inputs, *simulated], map(str, words), aliases)
        self.labels = labels

    def advice(self, on_fidelity: str) -> dict[str, str]:
        """For `require`, what to say if the fidelity, a knob or a formula's output has no column."""
        levels = " or ".join(str(level.name) for level in self.problem.fidelities)
        advice = {"fidelity": f" It holds {levels}.{on_fidelity}"} | dict.fromkeys(self.knobs, on_fidelity)
        for name in (name for name in self.problem.outputs if name in self.problem.derived):
            sentence = f" The formula {name!r} is worked out from it, and is never read."
            advice |= dict.fromkeys(self.problem.formulas.sources(name), sentence)
        return advice

    @property
    def fidelity_advice(self) -> str:
        """How to name the level of a whole table, for the error that says its column is missing."""
        example = shlex.quote(label(self.problem.target.name).replace(", ", ","))
        return (
            f" If all rows are of one level, name it with the setting data_fidelity, or as in "
            f"--data-fidelity {example}."
        )

    def find_statuses(self, header: Sequence[str]) -> dict[int, Reader]:
        """The readers of columns such as `status`, by position. A variable or output keeps its own name."""
        readers = {position: reader_for(title) for position, title in enumerate(header)}
        return {p: reader for p, reader in readers.items() if reader and not self._names.matches(header[p])}

    def _fidelity_values(self, fidelity: Name) -> dict[str, Any]:
        """The values of the fidelity's columns. A setting may be text, and a lone knob's a bare number."""
        if not self.knobs:
            names = [level.name for level in self.problem.fidelities]
            if len(found := Choices(names).matches(fidelity)) != 1:
                raise unknown("fidelity", fidelity, names)
            return {"fidelity": found[0]}
        if not isinstance(fidelity, Mapping):
            pairs = [part.rpartition("=") for part in str(fidelity).split(",")]
            lone = next(iter(self.knobs)) if len(self.knobs) == 1 else ""
            setting = {name.strip() or lone: parse_number(value) for name, _, value in pairs}
            if len(setting) < len(pairs) or "" in setting or None in setting.values():
                example = label(self.problem.target.name)
                raise InputError(f"expected the knobs' values, such as {example!r}, not {fidelity!r}.")
            fidelity = setting
        values = {}
        for name, value in with_keys(fidelity, list(self.knobs)).items():
            with located(f"knob {name!r}"):
                values[name] = self.knobs[name].clean(value)
        return values
