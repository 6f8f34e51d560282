"""Earlier results, as people save them, and what `export` writes."""

import csv
import io
import json
import zipfile
from dataclasses import replace

import numpy as np
import openpyxl
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import LEVELS, square

from mfbo_ray import (
    Categorical,
    FidelityRange,
    InputError,
    Integer,
    Limit,
    Problem,
    Real,
    Result,
    Trial,
    load,
)
from mfbo_ray.config.data_sources import read_data
from mfbo_ray.problem import input_limits
from mfbo_ray.storage import folder
from mfbo_ray.storage.settings import Settings
from mfbo_ray.tables import excel, text_formats
from mfbo_ray.tables.io import write_csv, write_table

WING = Problem({"span": Real(1, 4), "ribs": Integer(2, 9), "alloy": Categorical(["al", "tí"])}, LEVELS)
HEADER = ["span", "ribs", "alloy", "fidelity", "value"]
ROWS = [(1.5, 3, "al", "low", 0.25), (2.0, 4, "tí", "high", -1e-3)]
TABLE = "span,ribs,alloy,fidelity,value\n1.5,3,al,low,0.25\n2,4.0,tí,high,-1e-3\n"
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
LINES = "\n".join(json.dumps(record) for record in RECORDS)


def read(data, problem=WING):
    return [(*row.x.values(), row.fidelity, *row.outputs.values()) for row in read_data(data, problem)]


@pytest.fixture
def saved(tmp_path):
    def saved(text, encoding="utf-8"):
        (tmp_path / "old.csv").write_bytes(text.encode(encoding))
        return tmp_path / "old.csv"

    return saved


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook(write_only=True)
        for name, rows in sheets.items():
            page = book.create_sheet(name)
            for row in rows:
                page.append(row)
        book.save(tmp_path / "old.xlsx")
        return tmp_path / "old.xlsx"

    return workbook


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TABLE, "utf-8-sig"),
        (TABLE.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (TABLE.replace("\n", "\r"), "utf-16-be"),
        (TABLE, "mac-roman"),
        (TABLE.replace(",", ";"), "cp1252"),
        ("sep=;\n" + TABLE.replace(",", ";").replace(".", ","), "cp1252"),
        (TABLE.replace("0.25", '"0,25"'), "utf-8"),
        ("Old runs\n\n" + TABLE.upper().replace(",", " , ").replace("\n", ",\n,,,\n"), "utf-8"),
        ("# " + TABLE.replace(",", "   "), "utf-8"),
        (TABLE.replace("í", "i\u0301").replace("-1e-3", "−1.0D-03").replace("3,al", "３,al\0"), "utf-8"),
        ('note,value,fidelity,alloy,ribs,span\n"a, b\nc",.25,low,al,3,1.5\n,-1e-3,high,tí,4,2', "utf-8"),
        (LINES, "utf-16"),
        ("// Old runs\n" + LINES.replace("0.25", '"0,25"').replace("span", "Span "), "utf-8"),
        (json.dumps(RECORDS, indent=2), "utf-8"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(saved, text, encoding, caplog):
    assert read(saved(text, encoding)) == ROWS and not caplog.text


def test_frames_records_and_workbooks_read_the_same(workbook, caplog):
    nested = [
        {"x": dict(zip(HEADER[:3], r[:3], strict=True)), "fidelity": r[3], "outputs": {"value": r[4]}}
        for r in ROWS
    ]
    offset = [["Old runs"], [], *([None, *row] for row in [HEADER, ROWS[0], [], ["2,0", *ROWS[1][1:]]])]
    frame = pandas.DataFrame(RECORDS)
    for data in (RECORDS, nested, frame, frame.set_index("span"), workbook(notes=[["span"]], runs=offset)):
        assert read(data) == ROWS
    assert not caplog.text


def test_a_name_may_begin_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "~$old.csv").write_text(TABLE, "utf-8")
    assert read("~$old.csv") == read("~/~$old.csv") == ROWS


def test_of_two_sheets_with_runs_one_must_be_named(workbook):
    path = workbook(May=[HEADER, ROWS[0]], June=[HEADER, ROWS[1]])
    with pytest.raises(InputError, match=r"'May', 'June' all have the problem's columns. Name one"):
        read(path)
    assert read(f"{path}#june") == ROWS[1:]
    with pytest.raises(InputError, match="unknown sheet 'July'"):
        read(f"{path}#July")


@pytest.mark.parametrize(
    ("word", "page"), [("żeliwo", "cp1250"), ("сталь", "cp1251"), ("鋳鉄表", "cp932"), ("铝合金", "gbk")]
)
def test_the_problem_s_own_words_show_the_code_page(saved, word, page, caplog):
    problem = replace(WING, variables={**WING.variables, "alloy": Categorical(["al", word])})
    assert read(saved(TABLE.replace("tí", word), page), problem)[1][2] == word and not caplog.text


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,250", "0,5"], [1.25, 0.5]),
        (["1.250", "7"], None),
        (["1,250", "1,234.5"], [1250, 1234.5]),
        (["1.250", "1.234,5"], [1250, 1234.5]),
        (["1\u00a0250", "-1'234'567.5"], [1250, -1234567.5]),
        (["1,5E-03", "2.5"], [0.0015, 2.5]),
        (["1,250", "7"], None),
        (["1,250", "0.5"], None),
        (["1.250", "0,5"], None),
    ],
)
def test_a_mark_that_may_part_decimals_or_thousands_is_settled_by_the_column_or_refused(saved, cells, values):
    path = saved("a;b;fidelity;value\n" + "".join(f"0;1;low;{cell}\n" for cell in cells))
    if values:
        assert [row[-1] for row in read(path, square())] == values
    else:
        with pytest.raises(
            InputError, match=r"row 2: column 'value' holds '1.250', which may be 1250 or 1.25"
        ):
            read(path, square())


def test_every_row_that_is_left_out_is_reported(saved, caplog):
    header, body = TABLE.replace("span", "Span [m]").split("\n", 1)
    rest = f"2,3,al,low,\n2,3,cu,low,failed\n2,3,al,low,NaN\n{header}\nMean,,,,0.1\n"
    assert read(saved(f"{header}\nm,-,,,kg\n{body}{rest}")) == ROWS
    for text in (
        "'Span [m]' as span",
        "Left out 6 of the table's 8 rows, which hold no result: row 2 (it holds no number",
        "row 5 (value has no value); row 6 (it failed, and alloy = 'cu' is not among",
        "row 7 (value has no value); row 8 (it repeats the header); row 9 (it sums up other rows)",
    ):
        assert text in caplog.text


def test_a_run_may_lack_a_limited_output_but_the_target_needs_its_column(saved, caplog):
    problem = square(constraints={"stress": Limit(max=1)})
    path = saved("a,b,fidelity,value,stress\n0,0,low,1,\n1,1,high,2,\n1,0,high,,3\n")
    assert read(path, problem) == [(0, 0, "low", 1), (1, 1, "high", 2)]
    assert "row 4 (value has no value)" in caplog.text and "without stress are kept" in caplog.text
    with pytest.raises(InputError, match=r"no column is headed 'stress'. Add it, or rename one of: strss"):
        read(saved("a,b,fidelity,value,strss\n1,1,high,2,3\n"), problem)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace("0.25", "0,25"), "row 2 has 6 cells"),
        ("span,ribs,alloy,fidelity,value,note\n2,3,al,low,0,25,\n2,3,al,low,1,\n", "row 2 has 7 cells"),
        (TABLE.replace("0.25", '"1,250"'), "row 2: column 'value' holds '1,250'"),
        (TABLE.replace("0.25", "0.25 kg"), "row 2: column 'value' holds '0.25 kg', which is not a number"),
        (TABLE.replace("0.25", "10²"), "row 2: column 'value' holds '10²'"),
        (
            TABLE.replace("value", "value,note").replace("0.25", '0.25,"5 inch'),
            "row 2: column 'note' opens a quote",
        ),
        (TABLE.replace("4.0", "4.5"), "row 3: variable 'ribs': its value must be a whole number"),
        (TABLE.replace("high", "fine"), "row 3: unknown fidelity 'fine'"),
        (TABLE.replace("ribs", "spars"), "no column is headed 'ribs'"),
        (TABLE.replace("fidelity", "mesh"), "no column is headed 'fidelity'.* It holds low or high"),
        (TABLE.replace("ribs", "span"), "two columns are headed 'span': columns 1 and 2"),
        (TABLE.split("\n")[0], "no row has a result"),
        ("", "it is empty"),
        (LINES[:-1], "row 2: this is not valid JSON at column"),
        (LINES.replace('"ribs": 3', '"span": 3'), "row 1: 'span' is given twice"),
        (LINES + "\n7", "row 3 must be an object"),
        ("PK\x03\x04 torn", "no xlsx workbook, or a damaged one"),
        ("PAR1", "a Parquet file. Save it as xlsx or CSV"),
    ],
)
def test_an_unclear_table_is_refused_by_row_and_column(saved, text, message):
    with pytest.raises(InputError, match=f"old.csv: .*{message}"):
        read(saved(text))


def test_input_past_a_limit_is_refused(saved, workbook, tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(input_limits.LARGEST_TABLE + 1)
    refusals = [
        (lambda: tmp_path / "huge.csv", "over 512 MB"),
        (lambda: saved(TABLE + "1\n" * (input_limits.MOST_ROWS + 200)), "more than 1,000,000 rows"),
        (lambda: saved(TABLE.replace("value", "value" + ",x" * 20_000)), "more than 16,384 columns"),
        (lambda: saved('{"a": ' + "[" * 33 + "]" * 33 + "}"), "row 1: it is nested too deeply"),
        (lambda: saved('{"a": ' + "[" * 10**6), "row 1: it is nested too deeply"),
    ]
    for data, message in refusals:
        with pytest.raises(InputError, match=message):
            read(data())
    path = workbook(runs=[HEADER, *ROWS])
    monkeypatch.setattr(text_formats, "MOST_ROWS", 1)
    for data in (path, RECORDS, pandas.DataFrame(RECORDS), saved(TABLE), saved(LINES)):
        with pytest.raises(InputError, match="more than 1 rows"):
            read(data)
    monkeypatch.setattr(excel, "LARGEST_TABLE", 2**20)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2**21))
    with pytest.raises(InputError, match="unpacked, it is over 1 MB"):
        read(path)


def essence(runs):
    return [(r.x, r.fidelity, r.outputs, r.cost, r.seconds, r.stderr, r.error) for r in runs]


CHOICES = ["=1+1", "-45", "+a", "'=a", " a", "a", "A", "@x", "0012", 'q"r,s', "none", None, True, 2.5, 7]
AWKWARD = Problem(
    {"=a": Real(-1e300, 1e300), "n": Integer(0, 2**62), "kind": Categorical(CHOICES), "pin": Real(1, 1)},
    FidelityRange({"cells": Integer(4, 64)}, {"cells": 64}, lambda setting: setting["cells"]),
    objectives={"drag [N]": "min"},
)


def awkward(numbers):
    trials = [
        Trial(
            id=n,
            x={"=a": number, "n": 2**62 - n, "kind": CHOICES[n % len(CHOICES)], "pin": 1.0},
            fidelity={"cells": 4 + n},
            status="done",
            outputs={"drag [N]": number, "n": 1.0, "trial.cost": 1.25, "lift": -number},
            stderr={"drag [N]": abs(number), "lift": 0.5},
            cost=1.125,
            seconds=abs(number),
        )
        for n, number in enumerate(numbers)
    ]
    error = '=cmd|"/c calc"!A0\n1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24'
    failed = replace(trials[0], id=len(trials), status="failed", outputs={}, stderr={}, error=error)
    return Result(AWKWARD, [*trials, failed], 100)


@pytest.mark.parametrize("kind", ["csv", "tsv", "xlsx", "jsonl"])
@settings(max_examples=8, deadline=None, derandomize=True)
@given(numbers=st.lists(st.floats(-1e300, 1e300), min_size=len(CHOICES), max_size=len(CHOICES)))
def test_what_export_writes_loads_back_exactly(tmp_path_factory, kind, numbers):
    result, path = awkward([*numbers, 0.1 + 0.2, 1.234]), tmp_path_factory.getbasetemp() / f"export.{kind}"
    write_table(*result.table(), path)
    assert essence(read_data(path, AWKWARD)) == essence(result.trials)


def test_a_frame_a_result_and_a_folder_load_back_exactly_and_are_not_charged(tmp_path, caplog):
    result = awkward(np.random.default_rng(0).normal(size=len(CHOICES)).tolist())
    folder.begin(tmp_path, AWKWARD, Settings(budget=99), read_data(result, AWKWARD))
    assert "are kept as failures: row 16" in caplog.text and load(tmp_path).spent == 0
    for data in (result.to_dataframe(), tmp_path, tmp_path / "journal.jsonl"):
        assert essence(read_data(data, AWKWARD)) == essence(result.trials)


def test_no_exported_cell_is_a_formula(tmp_path):
    result, text = awkward([-1.0] * len(CHOICES)), io.StringIO()
    write_csv(replace(result, trials=[*result.trials, replace(result.trials[-1], error="a\r=b")]), text)
    cells = {cell for row in csv.reader(io.StringIO(text.getvalue(), newline="")) for cell in row}
    assert {cell for cell in cells if cell.lstrip().startswith(("=", "+", "-", "@"))} == {"-45", "-1.0"}
    write_table(*result.table(), tmp_path / "out.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert {cell.data_type for row in sheet.rows for cell in row if "=" in str(cell.value)} == {"s"}
