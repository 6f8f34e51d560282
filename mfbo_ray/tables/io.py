"""Reading and writing the files of tables, in the format that their content or name shows."""

import csv
import io
import json
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TextIO

from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.input_limits import LARGEST_TABLE, check_size
from mfbo_ray.problem.parsing import decode, read_bytes
from mfbo_ray.problem.result import Result
from mfbo_ray.tables import text_formats
from mfbo_ray.tables.cells import guard
from mfbo_ray.tables.text_formats import RawTable
from mfbo_ray.text_tables.titles import Titles

JSON_LINES = (".jsonl", ".ndjson")
_OTHER_KINDS = {
    b"\xd0\xcf\x11\xe0": "an old Excel file, or one with a password",
    b"PAR1": "a Parquet file",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
}


def read_file(path: Path, columns: Titles) -> RawTable:
    """Read a table from a file. Its first bytes give the format, since its name often does not."""
    name, mark, sheet = str(path).rpartition("#")
    if named := bool(mark) and not path.exists() and Path(name).is_file():
        path = Path(name)
    raw = sys.stdin.buffer.read(LARGEST_TABLE + 1) if str(path) == "-" else read_bytes(path)
    check_size("it", len(raw), LARGEST_TABLE)
    for start, kind in _OTHER_KINDS.items():
        if raw.startswith(start):
            raise InputError(f"this is {kind}. Save it as xlsx or CSV.")
    if raw.startswith(b"PK\x03\x04"):
        from mfbo_ray.tables.excel import read_workbook  # Slow to import.

        return read_workbook(raw, sheet if named else None, columns)
    return text_formats.from_text(
        decode(raw, "standard input" if str(path) == "-" else path, columns.words), columns
    )


def write_csv(result: Result, file: TextIO) -> None:
    write_delimited(*result.table(), file)


def write_delimited(
    header: Sequence[str], rows: Iterable[Sequence[Any]], file: TextIO, delimiter: str = ","
) -> None:
    """Write a table as delimited text.

    Text that a spreadsheet would run goes behind an apostrophe, which `read_data` takes off again.
    """
    line = io.StringIO()
    writer = csv.writer(line, delimiter=delimiter)  # With its own line end, it quotes both \r and \n.
    for row in [header, *rows]:
        writer.writerow(guard(cell) if isinstance(cell, str) else cell for cell in _flat(row))
        file.write(line.getvalue()[:-2] + "\n")
        line.seek(0)
        line.truncate()


def check_writable(path: Path) -> None:
    """Refuse a name that promises a format which would not be in the file."""
    if path.suffix.lower() in (".parquet", ".feather", ".xls", ".xlsm", ".ods", ".h5", ".pkl", ".gz", ".zip"):
        raise InputError(f"cannot write {path.suffix} files. End the name in .csv, .tsv, .xlsx or .jsonl.")


def write_table(header: Sequence[str], rows: Iterable[Sequence[Any]], path: Path) -> None:
    """Write a table as xlsx, TSV or JSON lines if the file's name ends so, and otherwise as CSV.

    The path is written over, so one of the user's goes through `saving`.
    """
    check_writable(path)
    kind = path.suffix.lower()
    if kind == ".xlsx":
        from mfbo_ray.tables.excel import write_workbook

        write_workbook(header, rows, path)
        return
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        if kind in JSON_LINES:
            file.writelines(json.dumps(dict(zip(header, row, strict=True))) + "\n" for row in rows)
        else:
            write_delimited(header, rows, file, "\t" if kind == ".tsv" else ",")


def _flat(row: Sequence[Any]) -> list[Any]:
    return [json.dumps(cell) if isinstance(cell, dict | list) else cell for cell in row]
