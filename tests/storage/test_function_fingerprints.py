"""Which edits of a Python program change its function's fingerprints."""

import importlib
import itertools
import json
import linecache
import os
import subprocess
import sys
import types

import numpy as np
import pandas
import pytest
from scipy import interpolate, stats

from mfbo_ray import Command, Problem, Real, load_problem
from mfbo_ray.config.problem_sources import built_ins
from mfbo_ray.storage.solver.history import differing
from mfbo_ray.storage.solver.python_source import code_hash, parse
from mfbo_ray.storage.solver.snapshot import Solver

SCRIPT = '''
import argparse, collections, dataclasses, enum, functools, itertools, os, random, tempfile, time
from math import sin as wave
from pathlib import Path
import numpy as np
import physics
from library import drag

HERE = Path(__file__).parent if "__file__" in globals() else Path.cwd()
MESH, SHARED = HERE / "fine.msh", HERE.parent / "shared"
BEGAN = time.time()
SCRATCH = os.path.join(tempfile.gettempdir(), str(os.getpid()))
WORK = {"folder": tempfile.gettempdir() + f"/job{random.random()}", "cells": 21}
LOAD, BUDGET, API_TOKEN = 100, 30, "hunter2"
CONFIG = {"gravity": 9.81, "budget": 31, "calls": 0}
args = argparse.Namespace(angle=5, workers=4)
TABLE, ALLOYS = np.linspace(0, 1, 11), {"ti", "al", "fe"}
SETTINGS = {"mach": 0.3}
CACHE, LOG, MEMO, RNG, TICKS = {}, [], {}, np.random.default_rng(0), itertools.count()
calls = 0
POST = None

class Flow(enum.Enum):
    LAMINAR = 41
    TURBULENT = 42
FLOW = Flow.LAMINAR

@dataclasses.dataclass
class Material:
    modulus: float = 70e9
    layers: list = dataclasses.field(default_factory=lambda: [0.25])

class Base:
    def stiffness(self):
        return self.depth * 12

class Beam(Base):
    safety = 1.5
    def __init__(self, depth):
        self.depth, self.runs, self.seen = depth, 0, {}
    def set_depth(self, depth):
        self.depth = depth
    @functools.cached_property
    def area(self):
        return self.depth * 13
    def solve(self, a):
        self.runs += 1
        self.seen[a] = super().stiffness()
        return self.area * self.safety

class Study:
    def __init__(self):
        self.scale, self.budget = 2.5, 32
    def __call__(self, a):
        return a * self.scale
    def run(self):
        return dict(budget=33)

BEAMS, STUDY = {"low": Beam(0.1), "high": Beam(0.2)}, Study()

def remember(store, key):
    store[key] = 1

@functools.lru_cache
def helper(a, power=2, *, shift=0.5):
    """Says what it does."""
    return a**power + shift  # A remark.

def tilt(options):
    return options.angle

def counter(step):
    count = 0
    def tick():
        nonlocal count
        count += step
        return count
    return tick

tick = counter(3)
first, second = (lambda a: a + 14), (lambda a: a + 15)
smooth = np.vectorize(lambda a: a * 16)

def unused():
    LOAD = time.time()
    return 17

def simulate(x, fidelity, factor, offset=0.0, history=[]):
    global calls
    import late
    calls += 1
    CONFIG["calls"] += 1
    a, log = x["a"], LOG
    log.append((a, time.time() - BEGAN, SCRATCH, API_TOKEN, MESH, SHARED, next(TICKS), RNG.random()))
    history.append(random.random())
    CACHE.setdefault(a, 1)
    remember(MEMO, a)
    SETTINGS.update(x)
    parts = [LOAD, CONFIG["gravity"], CONFIG.get("wind", 0), tilt(args), TABLE.sum(), len(ALLOYS), FLOW.value]
    parts += [Material().modulus, BEAMS[fidelity].solve(a), STUDY(a), helper(a), tick(), second(a), smooth(a)]
    parts += [wave(a), physics.lift(a), drag(a), late.VALUE, POST(a) if POST else 0, len(WORK)]
    return factor * sum(parts) + offset

evaluate = functools.partial(simulate, factor=7)
'''
MODULES = {
    "physics": "from deep.inner import RHO\nSTEPS = 34\ndef lift(a):\n    return a * RHO * 18\n",
    "library": "def drag(a):\n    return a * 19\ndef plot():\n    return 35\n",
    "late": "VALUE = 20\n",
    "deep/__init__": "",
    "deep/inner": "from . import air\nRHO = air.RHO\n",
    "deep/air": "RHO = 1.225  # At sea level.\n",
}
ROUNDING = itertools.count()
CHANGES = [
    ("= 100", "= 900"),
    ("9.81", "1.62"),
    ('"cells": 21', '"cells": 42'),
    ('"calls": 0}', '"calls": 0, "wind": 3}'),
    ("angle=5", "angle=6"),
    ("1, 11", "2, 11"),
    ('"fe"', '"cu"'),
    ("0.3}", "0.8}"),
    ("fine.msh", "coarse.msh"),
    ("= Flow.LAMINAR", "= Flow.TURBULENT"),
    ("70e9", "210e9"),
    ("[0.25]", "[0.75]"),
    ("* 12", "* 2"),
    ("* 13", "* 3"),
    ("safety = 1.5", "safety = 2"),
    ("Beam(0.2)", "Beam(0.1)"),
    ("2.5, 32", "3.5, 32"),
    ("power=2", "power=3"),
    ("shift=0.5", "shift=1"),
    ("a**power + shift", "a**power - shift"),
    ("counter(3)", "counter(4)"),
    ("a + 15", "a + 5"),
    ("* 16", "* 6"),
    ("import sin", "import cos"),
    ("POST = None", "POST = lambda a: a"),
    ("factor=7", "factor=8"),
    ("factor=7", "factor=7, offset=1"),
    ("* 18", "* 8"),
    ("* 19", "* 9"),
    ("VALUE = 20", "VALUE = 2"),
    ("1.225", "1000"),
]
OTHER_EDITS = [
    ("100, 30", "100, 60"),
    ('"budget": 31', '"budget": 61'),
    ("workers=4", "workers=8"),
    ("2.5, 32", "2.5, 62"),
    ("budget=33", "budget=63"),
    ("STEPS = 34", "STEPS = 64"),
    ("return 35", "return 65"),
    ("return 17", "return 7"),
    ("a + 14", "a + 4"),
    ("hunter2", "hunter3"),
    ("Says what it does.", "Says more.\n\n    On further lines."),
    ("# A remark.", ""),
    ("# At sea level.", '\n"""In kg/m3."""'),
    (
        "return factor * sum(parts) + offset",
        "return (\n        factor * sum( parts )\n        + offset\n    )",
    ),
]


def write(home, old="", new="", script=SCRIPT):
    for name, text in {"script": script, **MODULES}.items():
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        (home / f"{name}.py").write_text(text.replace(old, new) if old else text)


def digests(function):
    problem = Problem({"a": Real(0, 1)}, evaluate=function)
    if "script" in sys.modules:  # As `mfbo-ray run script:problem` loads it.
        object.__setattr__(problem, "loaded_from", f"{sys.modules['script'].__file__}:problem")
    return Solver(problem).fingerprints["target"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the program, edited, in a place of its own, and gives its function."""
    numbers = itertools.count()

    def run(old="", new="", way="script", script=SCRIPT):
        home = tmp_path / f"place {next(numbers)}" / "project"
        write(home, old, new, script)
        text, file = (home / "script.py").read_text(), str(home / "script.py")
        monkeypatch.syspath_prepend(home)
        monkeypatch.chdir(home)
        for name in ["script", "deep", *MODULES]:
            monkeypatch.setitem(sys.modules, name.replace("/", "."), None)
            del sys.modules[name.replace("/", ".")]
        if way == "module":
            return importlib.import_module("script").evaluate
        monkeypatch.setitem(sys.modules, "__main__", main := types.ModuleType("__main__"))
        if way == "script":
            main.__file__ = file
        else:
            file = f"<cell {next(numbers)}>"
        if way == "notebook":
            monkeypatch.setitem(linecache.cache, file, (len(text), None, text.splitlines(True), file))
        exec(compile(text, file, "exec"), vars(main))
        return main.evaluate

    return run


@pytest.mark.parametrize(
    "way", ["script", *(pytest.param(way, marks=pytest.mark.slow) for way in ("module", "notebook"))]
)
def test_what_a_function_uses_counts_and_nothing_else_does(run, way):
    before = digests(run(way=way))
    assert all(old in SCRIPT + "".join(MODULES.values()) for old, _ in CHANGES + OTHER_EDITS)
    noticed = [edit for edit in CHANGES + OTHER_EDITS if differing(before, digests(run(*edit, way)))]
    assert noticed == CHANGES


def test_a_change_is_named_as_the_program_names_it(run):
    before = digests(run())
    assert differing(before, digests(run("9.81", "1.62"))) == {"CONFIG['gravity']"}
    assert differing(before, digests(run("power + shift", "power - shift"))) == {"the code of helper.wrapped"}
    assert differing(before, digests(run("1.225", "1000"))) >= {"deep/air.py"}


@pytest.mark.parametrize("way", ["script", "module", "notebook"])
def test_a_function_s_own_state_is_no_edit(run, way):
    before = digests(function := run(way=way))
    for a, fidelity in [(0.1, "low"), (0.2, "high")]:
        function({"a": a}, fidelity)
    assert not differing(before, digests(function))


@pytest.mark.parametrize(
    "make",
    [
        lambda k: pandas.DataFrame({"load": [k, 2.5], "alloy": ["ti", None]}),
        lambda k: interpolate.CubicSpline([0, 1, 2], [0, k, 1]),
        lambda k: interpolate.RegularGridInterpolator([[0, 1]], np.array([0.0, k])),
        lambda k: stats.norm(scale=k),
        lambda k: np.array([k / 3, np.nan]) * (1 + 1e-15 * next(ROUNDING)),
        lambda k: Command(["echo", k]),
    ],
)
def test_data_in_a_library_s_object_counts_but_not_its_last_bits(make):
    def using(value):
        return digests(lambda x, fidelity: value)

    assert not differing(using(make(1)), using(make(1))) and differing(using(make(1)), using(make(2)))


def test_a_script_may_be_loaded_as_a_module_too(run):
    before = digests(run())
    assert not differing(before, digests(run(way="module")))
    assert differing(before, digests(run("= 100", "= 900", "module")))


def test_a_function_without_a_source_is_told_by_its_bytecode():
    def typed(load=1, sign="+"):
        text = f"n, log, LOAD = 0, [], {load}\ndef f(x, _):\n global n\n n += 1\n log.append(x)\n"
        exec(f"{text} return x {sign} LOAD", namespace := {"__name__": "__main__"})
        return namespace["f"]

    before = digests(function := typed())
    function(1, None)
    assert not differing(before, digests(function))
    assert differing(before, digests(typed(load=2))) == {"LOAD"}
    assert differing(before, digests(typed(sign="-"))) == {"the code of evaluate"}


def test_the_code_that_is_loaded_counts_and_not_a_later_edit_of_its_script(run, tmp_path):
    before = digests(function := run())
    (script,) = tmp_path.glob("*/project/script.py")
    script.write_text("\n\n" + SCRIPT.replace("+ shift", "- shift"))
    assert not differing(before, digests(function))


def test_fingerprints_are_the_same_in_another_process_and_hash_seed(tmp_path):
    write(tmp_path)
    with (tmp_path / "script.py").open("a") as script:
        script.write(
            "import json\nfrom mfbo_ray.storage.solver.function_parts import FunctionParts\n"
            "print(json.dumps(FunctionParts(evaluate).digests))"
        )
    one, other = (
        subprocess.check_output(
            [sys.executable, tmp_path / "script.py"], env=os.environ | {"PYTHONHASHSEED": n}
        )
        for n in "12"
    )
    assert one == other and "ALLOYS" in json.loads(one)


def test_the_hash_of_code_is_that_of_other_versions_of_python():
    """The value is the same under Python 3.11, 3.12, 3.13 and 3.14. Stored campaigns rely on it."""
    code = 'class A:\n def f(self, a, *, b=u"é"):\n  return f"{a:{b}} {a!r:>3}{a:}" "x", [c for c in a if c]'
    assert code_hash(parse(code)) == "0f90418c0e968ea7"


@pytest.mark.parametrize("name", built_ins())
def test_a_built_in_problem_s_code_is_left_to_its_release(name):
    for level in Solver(load_problem(name)).fingerprints.values():
        assert {name for digests in level.values() for name in digests} <= {"evaluate"}


BUILT = """
import functools, itertools, logging, random, time
import numpy as np
from library import drag
RHO, BUDGET, SEED, STAMP = 101, 30, 102, time.time()
BASE = {"nu": 103, "budget": 31}
def defaults():
    return {"g": 104}
def fill(options):
    options["h"] = 105
def optimize(budget):
    evaluate({"a": random.random()}, None)
    return random.random()
opts = {"rho": RHO, "drag": drag(1), **BASE, **defaults(), "budget": 32}
opts["E"] = 106
opts["budget"] = 33
opts.update(k=107)
fill(opts)
for key in ["p108", "q"]:
    opts[key] = 109
scale = 110
if RHO > -111:
    opts["scale"] = scale
scale = random.random()
passed, NESTED = {"m": 112}, {"inner": {"n": 113}}
calls, cache, history, ticks = 0, {"since": STAMP}, np.zeros(BUDGET), itertools.count()
rng, log = np.random.default_rng(SEED), logging.getLogger(__name__)
log.debug("The budget is %s or 34", BUDGET)
def simulate(x, fidelity, given):
    global calls
    calls += 1
    history[calls] = cache[x["a"]] = next(ticks) + rng.random()
    log.debug(x)
    opts.update(x), given.update(x), NESTED["inner"].update(x)
    return opts, given, NESTED["inner"]
evaluate = functools.partial(simulate, given=passed)
def main():
    opts["late"] = 114
    result = optimize(budget=BUDGET)
    opts["after"] = result + 35
main()
"""


@pytest.mark.parametrize("number", [*range(101, 115), 19])
def test_what_builds_the_first_value_of_state_counts(run, number):
    before = digests(run(script=BUILT))
    assert differing(before, digests(run(str(number), "7", script=BUILT)))


@pytest.mark.parametrize("number", ["", *range(30, 36)])
def test_built_state_is_no_edit_and_nor_is_the_budget_or_what_follows_the_campaign(run, number):
    before = digests(function := run(script=BUILT))
    function({"a": 0.5}, None)
    assert not differing(before, digests(function))
    assert not differing(before, digests(run(str(number), "77", script=BUILT)))
