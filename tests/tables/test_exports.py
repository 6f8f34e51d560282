"""Tables of runs as other programs export them, and as they are printed in columns."""

import openpyxl
import pandas
import pytest

from mfbo_ray import Fidelity, InputError, Problem, Real
from mfbo_ray.config.data_sources import read_data
from mfbo_ray.problem.parsing import match_name

WING = Problem(
    {"wing_span": Real(1, 4), "duration": Real(0, 30)},
    [Fidelity("fine", 1)],
    objectives={"mass": "min", "drag": "min"},
)
RUNS = [(2, 10, 6.5, 0.5), (3, 20, 8.25, 0.75)]


def runs(data):
    return [(*row.x.values(), *row.outputs.values()) for row in read_data(data, WING)]


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (tmp_path / "old.csv").write_text(text)
        return tmp_path / "old.csv"

    return saved


@pytest.mark.parametrize(
    "text",
    [
        "WingSpan,Duration,Mass,Drag\n2,10,6.5,0.5\n3,20,8.25,0.75\n",
        # Optuna has a duration of its own.
        ",number,values_mass,duration,params_duration,params_wing_span,user_attrs_drag,state\n"
        "0,0,6.5,0 days 00:00:02,10,2,0.5,COMPLETE\n1,1,8.25,0 days 00:00:02,20,3,0.75,COMPLETE\n",
        "mass,drag,done,config/wing_span,config/train_loop_config/duration,logdir\n"
        "6.5,0.5,False,2,10,ab_0\n8.25,0.75,False,3,20,ab_1\n",
        "run_id,status,metrics.drag,metrics.mass,params.duration,params.wing_span\n"
        "a,FINISHED,0.5,6.5,10,2\nb,FINISHED,0.75,8.25,20,3\n",
        "# \n# ,P1 - wing span [m],P2 - duration [s],P10 - mass [kg],P5 - drag [kg m s^-2]\n# \n"
        "Name,P2,P1,P5,P10\nDP 0,10,2,0.5,6.5\nDP 1,20,3,0.75,8.25\n",
        "Name,P1 - wing_span,P2 - duration,P3 - mass,P4 - drag\nDP 0,2,10,6.5,0.5\nDP 1,3,20,8.25,0.75\n",
        "wing span [m] duration mass (kg) drag\n2 10 6.5 0.5\n3 20 8.25 0.75\n",
        "   wing_span  duration  mass  drag\n0          2        10  6.50  0.50\n"
        "1          3        20  8.25  0.75\n",
        "run no.  wing_span  hours  duration   mass   drag\n"
        "      1          2               10   6.50   0.50\n"
        "      2          3      7        20   8.25   0.75\n",
        "| wing_span | duration | mass | drag |\n| 2 | 10 | 6.5 | 0.5 |\n| 3 | 20 | 8.25 | 0.75 |\n",
        '{"wing_span": 2, "duration": 10, "Mass": 6.5, "drag": 0.5}\n'
        '{"wing_span": 3, "duration": 20, "mass": 8.25, "drag": 0.75}\n',
    ],
)
def test_an_export_reads_as_it_is(saved, text):
    assert runs(saved(text)) == RUNS


def test_a_frame_with_titles_in_two_levels_is_read():
    titles = [("params", "wing_span"), ("params", "duration"), ("mass", ""), ("user_attrs", "drag")]
    assert runs(pandas.DataFrame(RUNS, columns=pandas.MultiIndex.from_tuples(titles))) == RUNS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("wing_span,duration,params.mass,metrics.mass,drag\n2,10,6,7,1\n", "two columns are headed 'mass'"),
        ("wing_span duration mass drag\n2 10 (6.5) 0.5\n", r"column 'mass' holds '\(6.5\)'"),
        ("wing_span duration hours mass drag\n2 10 6.5 0.5\n", "(?s)row 2: .*hours mass drag\n2 10 6.5 0.5"),
        ("wing_span,duration,mass,drag,hours\n2,10,6,1,7\n3,8,1,7\n", "row 3 has 4 cells.*may have slipped"),
    ],
)
def test_a_cell_that_may_be_another_column_s_is_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        runs(saved(text))


def test_a_formula_that_was_never_calculated_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in (["wing_span", "duration", "mass", "drag", "note"], [*RUNS[0], "=A2"], [3, 20, "=A3*2", 1]):
        book.active.append(row)
    book.save(tmp_path / "old.xlsx")
    with pytest.raises(InputError, match="row 3: column 'mass' holds a formula that was not calculated"):
        runs(tmp_path / "old.xlsx")


def test_names_that_differ_in_more_than_spacing_stay_apart():
    assert match_name("x_11", ["x_1_1"]) is None
    assert match_name("a b", ["ab", "a_b"]) == "a_b"
