"""Candidates, matches, formulas and params, from the campaign file to the solver and through the journal."""

import json
import sys
from dataclasses import replace

import pandas
import pytest
from support import events

from mfbo_ray import CampaignError, Categorical, InputError, Integer, Match, Ordinal, Real, load, load_problem
from mfbo_ray.runtime import offline_ask_tell, steering_client
from mfbo_ray.storage import journal
from mfbo_ray.storage.settings import Settings

FILE = f"""
command = [{json.dumps(sys.executable)}, "-S", "{{here}}/solve.py",
    "{{cells}}", "{{nodes}}", "{{half:.2f}}", "{{part}}"]
candidates = "parts.csv"

[variables]
size = {{ values = [2.2, 4.7], log = true }}
rib = {{ choices = ["none", "box"] }}
h = {{ low = 1, high = 9, step = 0.5, when = "rib == 'box'", default = 4 }}

[derived]
half = "size / 2"
nodes = "cells + 1"
peak = "max(sag)"

[objectives]
sag = {{ match = "sag.csv" }}

[constraints]
peak = {{ max = 3 }}
half = {{ max = 2 }}

[[fidelities]]
name = "fine"
cost = 1
params = {{ cells = 64 }}
"""
SOLVER = """import json, sys
print(json.dumps({"SAG": [[0, 0], [4, 2]], "args": sys.argv[1:], "input": json.load(open("input.json"))}))
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "parts.csv").write_text("part;Size;rib;h\n0012;2,2;none;\n0013;2,2;BOX;1,5\n0014;4,7;box;9\n")
    (tmp_path / "sag.csv").write_text("x,sag\n1,0.5\n3,2.5\n")
    (tmp_path / "solve.py").write_text(SOLVER)

    def read(text=FILE):
        (tmp_path / "case.toml").write_text(text)
        return load_problem(tmp_path / "case.toml")

    return read


def test_the_solver_gets_params_exact_formulas_and_the_candidates_further_columns(case):
    problem = case()
    assert problem.variables["size"] == Ordinal([2.2, 4.7], log=True)
    assert problem.variables["h"] == Real(1, 9, step=0.5, when="rib == 'box'", default=4)
    first, second, _ = problem.space.designs()
    assert (first, second["rib"]) == ({"size": 2.2, "rib": "none", "h": 4, "part": "0012"}, "box")
    answer = problem.evaluate(first, "fine")
    assert answer["args"] == ["64", "65", "1.10", "0012"] and answer["sag"] == [[0, 0], [4, 2]]
    assert answer["input"] == first | {"fidelity": "fine", "cells": 64}


def test_the_journal_holds_the_whole_problem_and_its_candidates_once(case, tmp_path, monkeypatch):
    problem, folder = case(), tmp_path / "run"
    trials = offline_ask_tell.ask(folder, problem, Settings(budget=5), 5)
    assert sorted(trial.x["part"] for trial in trials) == ["0012", "0013"]
    offline_ask_tell.ask(folder, problem, Settings(budget=6), 1)
    assert [type(session["problem"]["candidates"]) for session in events(folder, "session")] == [dict, str]
    assert load(folder).problem == replace(problem, evaluate=None)
    monkeypatch.setattr(journal, "FEATURES", frozenset())
    with pytest.raises(CampaignError, match="requires candidates, derived, match, params"):
        load(folder)


@pytest.mark.parametrize(
    ("old", "new", "difference"),
    [
        ('"size / 2"', '"size / 5"', "derived 'half' was size / 2 and is now size / 5"),
        ('{ match = "sag.csv" }', "{ match = [1, 2] }", "objective 'sag' was"),
        ("default = 4", "default = 5", "the default of variable 'h'"),
        ('half = "size', 'third = "size / 3"\nhalf = "size', None),
        ("cells = 64", "cells = 32", None),  # It has no results yet.
    ],
)
def test_a_campaign_goes_on_only_where_its_results_still_hold(case, tmp_path, old, new, difference):
    offline_ask_tell.ask(tmp_path / "run", case(), Settings(budget=5), 1)
    changed = case(FILE.replace(old, new))
    if difference is None:
        assert offline_ask_tell.ask(tmp_path / "run", changed, Settings(budget=5), 1)
    else:
        with pytest.raises(InputError, match=difference):
            offline_ask_tell.ask(tmp_path / "run", changed, Settings(budget=5), 1)


def test_the_params_of_a_fidelity_with_results_may_not_change(case, tmp_path):
    (trial,) = offline_ask_tell.ask(tmp_path / "run", case(), Settings(budget=5), 1)
    steering_client.tell(tmp_path / "run", [{"trial.id": trial.id, "sag": [0.5, 1.5]}])
    assert load(tmp_path / "run").best.value == pytest.approx(0.5**0.5)
    with pytest.raises(InputError, match=r"params of 'fine' was \{'cells': 64\}"):
        offline_ask_tell.ask(tmp_path / "run", case(FILE.replace("64", "32")), Settings(budget=5), 1)


@pytest.mark.parametrize("name", ["parts.csv", "parts.xlsx", "parts.jsonl"])
def test_a_list_of_columns_gives_variables_of_their_kinds(case, tmp_path, name):
    frame = pandas.DataFrame({"n": [1, 3], "mass": [0.5, 2.0], "alloy": ["al", "ti"], "price": [7, None]})
    write = {
        "csv": frame.to_csv,
        "xlsx": frame.to_excel,
        "jsonl": lambda p: frame.to_json(p, orient="records", lines=True),
    }
    write[name.split(".")[1]](tmp_path / name)
    problem = case(f'candidates = "{name}"\nvariables = ["n", "mass", "alloy"]')
    assert problem.variables == {"n": Integer(1, 3), "mass": Real(0.5, 2), "alloy": Categorical(["al", "ti"])}
    assert list(problem.space.designs())[1] == {"n": 3, "mass": 2, "alloy": "ti", "price": None}


@pytest.mark.parametrize(
    ("text", "keys", "match"),
    [
        ("1.5\n2\n", "", Match([1.5, 2])),
        ("T\n1.5\n\n2\n", "", Match([1.5, 2])),
        ("0,1.5\n1,2\n", "", Match([1.5, 2], at=[0, 1])),
        ("# a rig, in May\n# time T\n0.0  1.5e0\n1.0  2\n", "", Match([1.5, 2], at=[0, 1])),
        ("Zeit (s);T\ns;K\n0;1,5\n1;2,0\n", "", Match([1.5, 2], at=[0, 1])),
        ("y\ttime\n1.5\t0\n2\t1\n", "", Match([1.5, 2], at=[0, 1])),
        ("t,T,Weight\n0,1.5,3\n1,2,1\n", "", Match([1.5, 2], [3, 1], [0, 1])),
        ("t,T\n0,1.5\n1,\n2,nan\n", "", Match([1.5, 0, 0], [1, 0, 0], [0, 1, 2])),
        ("Cooling test 3,\n,\ntime,y\n0,1.5\n1,2\n", "", Match([1.5, 2], at=[0, 1])),
        ("sep=,\nRig A,\ntime,T\n0,1.5\n1,2\n", "", Match([1.5, 2], at=[0, 1])),
        ("Cooling test,3 May\nRate:,100\n\ny [K],time\n1.5,0\n2,1\n", "", Match([1.5, 2], at=[0, 1])),
        ("y in test 3\ntime,T,remark\n0,1.5,ok\n1,2,ok\nMean,1.75,\n", "", Match([1.5, 2], at=[0, 1])),
        ("time,\n0,1.5\n# a pause\n1,2\n", "", Match([1.5, 2], at=[0, 1])),
        ("2021-05-03\nTime (s)  Wall temp (K)\n0  1.5\n1  2\n", "", Match([1.5, 2], at=[0, 1])),
        (",T\n0.5,1.5\n1,2\n", "", Match([1.5, 2], at=[0.5, 1])),
        (",t,T\n0,5,1.5\n1,6,2\n", "", Match([1.5, 2], at=[5, 6])),
        (
            "t,p,T,w\n0,9,1.5,1\n1,9,2,2\n",
            ', column = "T", at = "t", weights = "w"',
            Match([1.5, 2], [1, 2], [0, 1]),
        ),
        ("t,p,y\n0,9,1.5\n1,9,2\n", ", weights = [1, 2]", Match([1.5, 2], [1, 2])),
    ],
)
def test_measured_values_are_read_as_people_save_them(case, tmp_path, text, keys, match):
    (tmp_path / "y.csv").write_text(text)
    problem = case(f'variables.a = {{ low = 0, high = 1 }}\nobjectives.y = {{ match = "y.csv"{keys} }}')
    assert problem.objectives == {"y": match}


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("sag.csv", "t,p,T\n0,1,2\n", "objectives.sag: sag.csv: it is unclear which of the columns"),
        ("sag.csv", "time,T\n0,\n1,\n", "it is unclear which of the columns"),
        ("sag.csv", "x,sag\n0,\n1,\n", "it is unclear which of the columns"),
        ("sag.csv", "T,time\n9,0\n8,1\n", "it is unclear which of the columns"),
        ("sag.csv", "9,0\n7,1\n8,2\n", "it is unclear which of the columns"),
        ("sag.csv", "t;T\n0;1.250\n1;7\n", "may be 1250 or 1.25"),
        ("sag.csv", "T\n0,5\n1,5\n", "write decimals with a point"),
        ("sag.csv", "t,T\n0,1\n1,2,3\n4,5\n", "row 3 has 3 cells"),
        ("sag.csv", "t,T\n0,1\n1,2 K\n", "row 3: column 'T' holds '2 K'"),
        ("sag.csv", "t,T\n0,1\n,2\n", "row 3: column 't' has no number"),
        ("sag.csv", "t,T\n", "holds no numbers"),
        ("parts.csv", "part,sise,rib,h\na,2.2,box,1\n", "no column is headed 'size'.*sise"),
        (
            "parts.csv",
            "part,size,rib,h\na,2.2,box,1\nb,2.3,box,1\n",
            "row 3: column 'size': unknown choice '2.3'",
        ),
        ("parts.csv", "part,size,rib,h\na,2.2,box,\n", "row 2: column 'h' is blank"),
    ],
)
def test_a_wrong_table_is_refused_with_its_row(case, tmp_path, file, text, message):
    (tmp_path / file).write_text(text)
    with pytest.raises(InputError, match=message):
        case()


def test_a_row_of_totals_is_no_candidate(tmp_path):
    (tmp_path / "beams.csv").write_text("name,depth\nsmall,80\nlarge,100\nTotal:,180\n")
    (tmp_path / "beams.toml").write_text('candidates = "beams.csv"\nvariables = ["depth"]')
    assert [x["depth"] for x in load_problem(tmp_path / "beams.toml").space.designs()] == [80, 100]


@pytest.fixture
def catalogue(tmp_path):
    def read(text):
        (tmp_path / "parts.csv").write_text(text)
        (tmp_path / "parts.toml").write_text('candidates = "parts.csv"\nvariables = ["mass", "kind"]')
        return [tuple(x.values()) for x in load_problem(tmp_path / "parts.toml").space.designs()]

    return read


def test_units_and_a_repeated_header_are_no_candidates_and_a_choice_called_mean_is_one(catalogue):
    text = "Stock list\nmass,kind\nkg,\n1,max\nmass,kind\n2,mean\n"
    assert catalogue(text) == [(1, "max"), (2, "mean")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Stock list\nmass,kind\n1,al\n\n,ti\n", "row 5: column 'mass' is blank"),
        ("mass,kind\n1,steel\n2,ti\n3,Steel\n", "'steel' in row 2 and 'Steel' in row 4. Spell them alike"),
    ],
)
def test_a_catalogue_is_refused_by_the_rows_of_its_file(catalogue, text, message):
    with pytest.raises(InputError, match=message):
        catalogue(text)


@pytest.mark.parametrize("header", ["t,T", "t,Temp", "t [s],T [K]"])
def test_the_time_t_is_not_taken_for_the_output_of_the_same_letter(case, tmp_path, header):
    (tmp_path / "y.csv").write_text(f"{header}\n0,300\n1,350\n")
    problem = case('variables.a = { low = 0, high = 1 }\nobjectives.T = { match = "y.csv" }')
    assert problem.objectives == {"T": Match([300, 350], at=[0, 1])}


@pytest.mark.parametrize(
    "top", [[], [["Cooling test"], [], ["time", None]], [["Rig A"], ["t", "y [K]"], ["s", "K"]]]
)
def test_a_curve_in_a_workbook_is_found_as_in_text(case, tmp_path, top):
    pandas.DataFrame(map(pandas.Series, [*top, [0, 1.5], [1, 2]])).to_excel(
        tmp_path / "y.xlsx", header=False, index=False
    )
    problem = case('variables.a = { low = 0, high = 1 }\nobjectives.y = { match = "y.xlsx" }')
    assert problem.objectives == {"y": Match([1.5, 2], at=[0, 1])}
