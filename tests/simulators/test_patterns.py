"""Outputs from logs and tables, by patterns and reductions."""

import math
import tracemalloc

import numpy as np
import pytest

from mfbo_ray import Command, InputError, Problem, Real
from mfbo_ray.problem.trial import BadAnswer
from mfbo_ray.simulators import patterns, regexes
from mfbo_ray.simulators.patterns import Pattern
from mfbo_ray.simulators.placeholders import unfilled

JOB = """ 1 99
 displacements (vx,vy) for set END
 1 2.0
 2 -5.0D+00
 stresses
 1 77
 displacements (vx,vy) for set END
 1 3
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **keys):
        (tmp_path / "stdout.log").write_text(text, encoding, newline="")
        return Pattern(**keys).read(tmp_path)

    return read


@pytest.mark.parametrize("where", [{"regex": r"^ \d (-?[\d.]+)"}, {"column": 2}])
@pytest.mark.parametrize(
    ("keys", "value"),
    [
        *(
            ({"reduce": name}, value)
            for name, value in zip(patterns.REDUCTIONS, [3, 2, -5, 3, 5, 0, 0, [2, -5, 3]], strict=True)
        ),
        ({"reduce": "mean", "last": 2}, -1),
        ({"reduce": "first", "last": 2}, -5),
        ({"reduce": "all", "after": "displacements (vx,vy)"}, [2, -5, 3]),
        ({"reduce": "all", "after": r"^\s*stress", "until": "disp"}, [77]),
    ],
)
def test_the_values_between_two_marks_are_reduced(read, where, keys, value):
    assert read(JOB, **where, **{"after": "displacements", "until": "stresses", **keys}) == value


@pytest.mark.parametrize(
    ("keys", "values"),
    [({"after": None}, [99, 2, -5]), ({"until": None}, [2, -5, 77, 3]), ({"until": "displ"}, [2, -5, 77, 3])],
)
def test_a_regex_reads_on_into_the_next_table_and_a_column_does_not(read, keys, values):
    keys = {"after": "displacements", "until": "stresses", "reduce": "all", **keys}
    assert read(JOB, regex=r"^ \d (-?[\d.]+)", **keys) == values
    with pytest.raises(BadAnswer, match=r"may be of another table\. Set after and until"):
        read(JOB, column=2, **keys)


@pytest.mark.parametrize(
    "text",
    [
        "Time,Cd,Cl\n0,1.5,9\n1,2.5,9\n",
        "# Force coefficients\n# liftDir : (0 1 0)\n# Time  \tCd  \tCl\n0  \t1.5\t9\n1  \t2.5\t9\n",
        '"Time",   "CD"  ,  "CL"\r\n 0,  1.5,  9\r\n 1,  2.5,  9\r\n',
        "Time;Cd;Cl\n0;1,5;9\n1;2,5;9\n",
        "+------+\n| Time| Cd| Cl|\n+------+\n|  0|  1.5|  9|\n|  1|  2.5|  9|\n",
        "a solver 2.1\n\nTime Cd Cl\n0 1.5 9\nrestarting now\nTime Cl Cd\n1 9 2.5",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_column_is_found_in_the_tables_that_solvers_write(read, text, encoding):
    assert read(text, encoding, column="Cd", reduce="mean") == 2
    assert read(text, encoding, column=["time", "Cd"], reduce="all") == [[0, 1.5], [1, 2.5]]


@pytest.mark.parametrize("reduce", ["min", "max", "absmax", "sum", "mean"])
@pytest.mark.parametrize("text", ["nan\n1\n2\n", "1\nnan\n2\n"])
def test_no_reduction_passes_over_a_nan(read, reduce, text):
    assert math.isnan(read(text, column=1, reduce=reduce))


@pytest.mark.parametrize(
    "keys", [{"regex": r"^\d+ (\S+)"}, {"regex": r"^\d+ (\S+)", "after": "t v"}, {"column": "v"}]
)
def test_a_long_file_is_streamed_and_each_value_counts_once(tmp_path, monkeypatch, keys):
    monkeypatch.setattr(patterns, "_CHUNK", 2**10)
    monkeypatch.setattr(regexes, "_OVERLAP", 2**8)
    values = np.random.default_rng(0).integers(1000, size=40_000)
    (tmp_path / "stdout.log").write_text("t v\n" + "".join(f"{n} {v}\n" for n, v in enumerate(values)))
    tracemalloc.start()
    total = Pattern(**keys, reduce="sum").read(tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == values.sum() and peak < (tmp_path / "stdout.log").stat().st_size / 2


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"column": "Cm"}, "nothing in stdout.log matches the column 'Cm'"),
        ({"column": "Cd", "after": "end"}, "matches the column 'Cd' after 'end'"),
        ({"column": "Cd", "reduce": "max"}, r"stdout.log: it holds '\*\*\*', which is not a number"),
    ],
)
def test_a_value_that_is_lacking_fails_the_trial_with_the_reason(read, keys, reason):
    with pytest.raises(BadAnswer, match=reason):
        read("t Cd\n0 ***\n1 2\n", **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"column": "a", "regex": "(a)"}, "regex and column. Keep one"),
        ({"column": "a", "reduce": "avg"}, "unknown reduce 'avg'"),
        ({"column": 0}, "column must be at least 1"),
        ({"column": ["a", "b"]}, "two that give pairs"),
        ({"column": "a", "last": 0}, "last must be at least 1"),
        ({"column": "a", "after": 3}, "after must be text"),
        ({"column": "a", "file": "/tmp/job.dat"}, "outside the trial's folder"),
        ({"column": "a", "file": "out/../../job.dat"}, "outside the trial's folder"),
        ({"colum": "a"}, "Did you mean 'column'"),
    ],
)
def test_a_wrong_pattern_is_refused_at_the_start(keys, message):
    with pytest.raises(InputError, match=f"outputs.drag: .*{message}"):
        Command(["true"], outputs={"drag": keys})


def test_fields_that_touch_are_told_apart(read):
    assert read("1 1.0E+01-2.0E+02 3.0\n2 12.5-67.25 1.0-100\n", column=3, reduce="all") == [-200, -67.25]


def test_check_says_if_the_end_of_a_block_is_never_found(read, tmp_path):
    read(JOB, column=2, reduce="first")
    said = [Pattern(column=2, after="displ", until=mark).summary(tmp_path) for mark in ("stresses", "Stress")]
    assert ["read to its end" in text for text in said] == [False, True]


def test_a_placeholder_names_what_its_formula_lacks():
    problem = Problem(
        {"span": Real(0, 1)}, evaluate=Command(["echo", "{half}"]), derived={"half": "spam / 2"}
    )
    with pytest.raises(InputError, match=r"\{half\}.* 'spam'"):
        problem.evaluate.check(problem, local=True)


def test_a_link_is_followed_only_within_the_trial_s_folder(tmp_path):
    folder = tmp_path / "trial"
    folder.mkdir()
    for place in (tmp_path, folder):
        (place / "job.dat").write_text("cd = 0.5\n")
    (folder / "latest").symlink_to("job.dat")
    (folder / "case").symlink_to(tmp_path)
    assert Pattern(r"cd = (\S+)", "latest").read(folder) == 0.5
    with pytest.raises(BadAnswer, match="a link out of the trial's folder"):
        Pattern(r"cd = (\S+)", "case/job.dat").read(folder)


@pytest.mark.parametrize("keys", [{"regex": r"^\d (\w+)"}, {"column": "state"}])
def test_a_word_is_read_where_one_is_asked_for(tmp_path, keys):
    (tmp_path / "stdout.log").write_text("it state cd\n1 running 0.9\n2 diverged 0.8\n")
    assert Pattern(**keys).read(tmp_path, words=True) == "diverged"
    assert (Pattern(**keys).count(tmp_path), Pattern(**keys, file="none").count(tmp_path)) == (2, 0)


def test_a_placeholder_with_spaces_is_not_called_a_formula():
    assert unfilled("thick={ t }", {"t": 1.0}).endswith("Remove the spaces, as in {t}.")
    assert "no formula" in unfilled("{ t } { t/2 }", {"t": 1.0})
