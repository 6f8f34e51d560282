"""Random tables of fixed width give the right value or a failure, and never another number."""

import random
from dataclasses import dataclass

from mfbo_ray.problem.parsing import parse_number
from mfbo_ray.text_tables.logs import Doubt, LogTable

TITLES = ["CL", "CD", "Drag (N)", "mass flow", "T3", "x-velocity", "d eps", "Total energy", "p [Pa]", "E"]
REMARKS = ["Warning: 3 cells are skewed", "Writing restart file", "", "CFL reduced to 0.5"]
ENDINGS = [
    "Converged after 12 iterations\n",
    "\nHistogram of residuals\n   0.1    12\n   0.2    30\n",
    "\n  bin   low   high   count\n    1   0.1    0.2      12\n",
    "Elapsed 12.5 13.5 14.5\n",
    "",
]


@dataclass
class Field:
    title: str
    width: int
    form: str
    blank: bool

    def text(self, value):
        text = format(value, f"{self.width}{self.form}")
        return "*" * self.width if len(text) > self.width else text


def table(rng, faults):
    """A table, one of its titles, and the text under that title in each row."""
    align = rng.choice(">>^<")
    # If titles touch and do not stand over their numbers, nobody can tell which column is blank.
    room = 1 if faults and align == ">" else 2
    fields = [Field("iter", rng.randint(4 + room, 8), "d", False)]
    for title in rng.sample(TITLES, rng.randint(2, 6)):
        form = rng.choice([".4f", ".2f", ".3E"])
        width = max(len(title) + rng.randint(room, 4), 11 if "E" in form else 9) + rng.randint(0, 3)
        fields.append(Field(title, width, form, faults and rng.random() < 0.15))
    wanted = rng.choice(fields[1:])
    label = rng.choice(["", "", "DAV: ", "   7 "]) if faults else ""
    header = " " * len(label) + "".join(f" {field.title:{align}{field.width - 1}}" for field in fields)
    lines, truth = [header], []
    for step in range(1, rng.randint(2, 6)):
        cells = [fields[0].text(step)]
        for field in fields[1:]:
            size = 10 ** rng.randint(3, 9) if faults and rng.random() < 0.1 else 9
            blank = field.blank and rng.random() < 0.7
            cells.append(" " * field.width if blank else field.text(rng.uniform(-size, size)))
        if step > 1 and rng.random() < 0.3:
            lines.append(rng.choice([*REMARKS, "\f PAGE 2\n" + header]))
        lines.append((label + "".join(cells)).rstrip())
        truth.append(cells[fields.index(wanted)].strip())
    text = "\n".join(lines)
    if faults and len(truth) > 1 and len(lines[-1].strip()) > 1 and rng.random() < 0.15:
        return text[: -rng.randint(1, len(lines[-1].strip()) - 1)], wanted.title, truth
    return text + "\n" + rng.choice(ENDINGS), wanted.title, truth


def values(text, title):
    found = LogTable([title]).read(text.replace("\f", "").splitlines(keepends=True))
    return [None if isinstance(cells, Doubt) else parse_number(cells[0]) for cells in found]


def test_a_sound_table_is_always_read():
    for seed in range(400):
        text, title, truth = table(random.Random(seed), faults=False)
        found = values(text, title)
        if None in found[len(truth) :]:  # What stands below may be in doubt.
            found = found[: len(truth)]
        assert found == list(map(float, truth)), f"{title}\n{text}"


def test_a_damaged_table_gives_the_right_value_or_none():
    read = 0
    for seed in range(1000):
        text, title, truth = table(random.Random(seed), faults=True)
        found, right = values(text, title), list(map(parse_number, truth))
        assert not found or found[-1] in (None, right[-1]), f"{title}\n{text}"
        assert None in found or found in ([], right), f"{title}\n{text}"
        read += found == right
    assert read > 600


def spaced_by_eye(rng, cells):
    width, gap = rng.randint(8, 16), " " * rng.randint(1, 5)
    padded = (" ".join(format(cell, f"{align}{width}") for cell in cells) for align in ">><")
    return rng.choice([gap.join(cells), *padded])


def test_a_header_that_is_not_lined_up_with_its_rows_is_counted():
    read = 0
    for seed in range(1000):
        rng = random.Random(seed)
        titles = rng.sample(["iter", "cl", "cd", "time", "residual", "mass_flow", "T"], rng.randint(2, 6))
        form = rng.choice([".3f", ".6e", "g", ""])
        cells = ["12", *(format(rng.uniform(-9, 9), form) for _ in titles[1:])]
        text = f"{rng.choice(['', '# '])}{spaced_by_eye(rng, titles)}\n{spaced_by_eye(rng, cells)}\n"
        place = rng.randrange(len(titles))
        found = values(text, titles[place])
        assert found in ([None], [float(cells[place])]), f"{titles[place]}\n{text}"
        read += found != [None]
    assert read > 960
