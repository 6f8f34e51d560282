"""Campaign files and modules, as users write them."""

import re
import sys
from pathlib import Path

import pytest

from mfbo_ray import Categorical, Fidelity, InputError, Integer, Limit, Real, load_problem
from mfbo_ray.config.problem_sources import load_source
from mfbo_ray.config.strategy_specs import read_strategies
from mfbo_ray.storage.problem_schema import problem_schema

FILE = """
budget = 30
workers = 8
command = ["python", "{here}/solve.py", "{span}", "{ribs}", "{alloy}", "{fidelity}"]

[variables]
span = { low = 1, high = 4.0 }
rate = { low = 1e-5, high = 1, log = true }
ribs = { low = 2, high = 9, type = "integer" }
alloy = { choices = ["al", "tí"] }

[objectives]
mass = "min"

[constraints]
stress = { max = 250 }

[strategy]
search = { name = "turbo", regions = 2 }

[[fidelities]]
name = "coarse"
cost = 0.1

[[fidelities]]
name = "fine"
cost = 1
timeout = 3600
memory = "4 GiB"
resources = { licence = 1 }
"""


@pytest.fixture
def write(tmp_path):
    (tmp_path / "solve.py").write_text(
        'import sys; print(\'{"Mass ": %s, "stress": %s}\' % tuple(sys.argv[1:3]))'
    )

    def write(text, encoding="utf-8"):
        (tmp_path / "wing.toml").write_bytes(text.encode(encoding))
        return tmp_path / "wing.toml"

    return write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_campaign_file_gives_the_problem_and_its_settings(write, encoding):
    problem, arguments = load_source(write(FILE.replace("\n", "\r\n"), encoding))
    assert problem.variables == {
        "span": Real(1, 4),
        "rate": Real(1e-5, 1, log=True),
        "ribs": Integer(2, 9),
        "alloy": Categorical(["al", "tí"]),
    }
    assert problem.target == Fidelity("fine", 1, timeout=3600, memory=4 * 2**30, resources={"licence": 1})
    assert (problem.name, problem.objectives, problem.constraints) == (
        "wing",
        {"mass": "min"},
        {"stress": Limit(max=250)},
    )
    assert arguments == {"budget": 30, "workers": 8, "strategy": {"search": {"name": "turbo", "regions": 2}}}
    assert problem.evaluate({"span": 1.5, "rate": 1, "ribs": 3, "alloy": "al"}, "fine") == {
        "mass": 1.5,
        "stress": 3,
    }


@pytest.mark.parametrize(
    "top",
    [
        """wait = "never"
        known = [{ coefficients = { a = 1 }, max = 3 }]
        robust = { weight = 0.5 }
        uncertain.b = { distribution = "lognorm", s = 0.1, scale = 2 }
        uncertain.a = { tolerance = 0.1, relative = true }
        strategy = { surrogate = { name = "ar1", warp = false }, batch = "liar" }
        fidelities = [{ name = "f", cost = 1, timeout = 9 }]""",
        """command = ["python"]
        outputs.y = { regex = "(.)", file = "f" }
        fidelities = { knobs.n = { low = 1, high = 8 }, target.n = 8, cost = "n" }""",
    ],
)
def test_letter_case_and_what_pasting_adds_make_no_difference(write, top):
    text = f"""{top}
    variables.a = {{ low = 1, high = 4, type = "real" }}
    objectives.y = "max"
    constraints.z = {{ max = 1, deviations = 2 }}
    """.replace(", deviations = 2", ", deviations = 2" * ("uncertain" in top))
    problem, arguments = load_source(write(text))
    typed = re.sub(r"\b(?!true|false|python)[a-z]\w+", lambda word: word[0].title(), text)
    other, others = load_source(write(f"```toml\n{typed}\n```".replace(" = ", "\u00a0= ")))
    assert (problem_schema(other), others) == (problem_schema(problem), arguments)


def test_paths_are_relative_to_the_file_and_addresses_are_not(write, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/ann")
    run = 32 * "a"
    for name, expected in {
        "old.xlsx#June": tmp_path / "old.xlsx#June",
        "~/old.csv": Path("/home/ann/old.csv"),
        "~$old.xlsx": tmp_path / "~$old.xlsx",
        **{address: address for address in (run, f"runs:/{run}", f"sqlite:////store.db#{run}")},
    }.items():
        assert load_source(write(f'data = "{name}"{FILE}'))[1]["data"] == expected
    assert load_source(write(f'directory = "~/wing"{FILE}'))[1]["directory"] == Path("/home/ann/wing")


@pytest.mark.parametrize("read", [load_problem, lambda file: read_strategies([str(file)])])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * 2**20 + "\n", "over 1 MB"),
        ("a = " + "[" * 40 + "]" * 40, "the limit is 32 levels"),
        ("a = " + "[" * 100_000, "the limit is 32 levels"),
        ("a." * 100_000 + "a = 1", "the limit is 32 levels"),
        ("a = " + "9" * 5000, "not valid TOML"),
        ("a = “b”", "Use plain quotes"),
    ],
    ids=lambda text: text[:20],
)
def test_every_toml_file_is_held_to_the_limits_and_gets_advice(write, read, text, message):
    with pytest.raises(InputError, match=f"wing.toml.*{message}"):
        read(write(text))


def test_too_many_variables_are_refused_as_the_file_is_read(write):
    with pytest.raises(InputError, match="more than 2,000 variables"):
        load_problem(write("".join(f"variables.x{n} = {{ low = 0, high = 1 }}\n" for n in range(2001))))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("low = 1,", "low = 5,", r"variables.span: low \(5\) is above high \(4\). Swap"),
        ("low = 1e-5", "low = 0", "variables.rate: a log range must lie above zero"),
        ("low = 1,", "lo = 1,", "variables.span: unknown key 'lo'. Did you mean 'low'"),
        ("low = 1,", "", "variables.span: low is missing"),
        ("{ low = 1, high = 4.0 }", "[1, 4]", "variables.span: expected { low = 0, high = 1 }"),
        ('"integer"', '"int"', "variables.ribs: unknown type 'int'. Did you mean 'integer'"),
        ("budget", "budgett", "unknown key 'budgett'. Did you mean 'budget'"),
        ("budget = 30", 'budget = "30"', "budget must be a finite number"),
        ("timeout", "timout", r"fidelities\[1\]: unknown key 'timout'. Did you mean 'timeout'"),
        ("workers", "Budget", "budget is given twice"),
        ("timeout", "Seed", "go at the top of the file"),
        ('name = "fine"', "", r"fidelities\[1\].name is missing"),
        ("cost = 0.1", "cost = -1", "fidelity 'coarse': cost must be above zero"),
        ("cost = 0.1", "cost = 0,1", "not valid TOML.* The line is: cost = 0,1"),
        ("4 GiB", "lots", "memory must be bytes, or like '4 GB'"),
        (
            "{span}",
            "{spam}",
            "fidelity 'coarse': command: unknown placeholder '{spam}'. Did you mean '{span}'",
        ),
        ("max = 250", "maximum = 250", "constraints.stress: unknown key 'maximum'"),
        ('"min"', '"least"', "objective 'mass'.* Choose from: min, max"),
        ('"min"', "1", "unknown direction for objective 'mass': 1"),
        ("workers = 8", 'evaluate = "solve:main"', "Keep one"),
    ],
)
def test_a_wrong_file_names_itself_the_field_and_the_fix(write, old, new, message):
    with pytest.raises(InputError, match=f"wing.toml: .*{message}"):
        load_problem(write(FILE.replace(old, new)))


def test_a_problem_from_a_module_in_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_wing.py").write_text(
        "from mfbo_ray import Problem, Real\nmake = lambda: Problem({'a': Real(0, 3)})"
    )
    assert load_problem("my_wing:make").variables == {"a": Real(0, 3)}
    for source, message in [
        ("my_wing:mak", "Did you mean 'make'"),
        ("no_wing:make", "cannot import 'no_wing'"),
        ("hartman6", "Did you mean 'hartmann6'"),
        ("gone.toml", "cannot read gone.toml"),
    ]:
        with pytest.raises(InputError, match=message):
            load_problem(source)
