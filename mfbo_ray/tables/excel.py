"""Excel workbooks, in and out."""

import io
import itertools
import json
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

import openpyxl
from openpyxl.cell import WriteOnlyCell
from openpyxl.utils import get_column_letter

from mfbo_ray.problem.errors import InputError, located, unknown
from mfbo_ray.problem.input_limits import LARGEST_TABLE, check_size
from mfbo_ray.problem.parsing import match_name
from mfbo_ray.tables.text_formats import CONTINUED, HEADER_WITHIN, RawTable, titles
from mfbo_ray.text_tables.delimited import header_above_numbers, header_among
from mfbo_ray.text_tables.titles import Titles

_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_LAST_ROW, _LONGEST_CELL = 2**20, 32_767


def read_workbook(raw: bytes, sheet: str | None, columns: Titles) -> RawTable:
    """The named sheet, or else the one that has the problem's columns. Formulas give their saved values."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            check_size("unpacked, it", sum(member.file_size for member in archive.infolist()), LARGEST_TABLE)
            calculation = _calculation(archive)
        with warnings.catch_warnings(action="ignore"):  # Of styles and extensions, which are not read.
            name, table = _read_sheet(_pages(raw, data_only=True), sheet, columns)
            if calculation:
                _check_formulas(_pages(raw, data_only=False)[name], table, columns, calculation)
            return table
    except InputError:
        raise
    except Exception as error:  # The archive, the XML parser and openpyxl each have errors of their own.
        raise InputError(
            f"this is no xlsx workbook, or a damaged one ({error}). Save it as xlsx or CSV."
        ) from None


def _pages(raw: bytes, data_only: bool) -> dict[str, Any]:
    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=data_only, keep_links=False)
    return {page.title: page for page in book.worksheets}


def _calculation(archive: zipfile.ZipFile) -> Literal["stale", "lacking"] | None:
    """What is wrong with the saved values of a workbook's formulas, if it has any."""
    settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    stale = b'calcMode="manual"' in settings and re.search(rb'calcOnSave="(0|false)"', settings)
    lacking = re.search(rb'fullCalcOnLoad="(1|true)"', settings)  # As libraries that cannot calculate ask.
    sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
    if (stale or lacking) and any(b"</f>" in sheet for sheet in sheets):
        return "stale" if stale else "lacking"
    return None


def _check_formulas(page: Any, table: RawTable, columns: Titles, calculation: str) -> None:
    """Refuse a formula in a column that is read, if its value may never have been calculated."""
    page.reset_dimensions()
    saved = dict(table.rows)
    read = [
        position for position, title in enumerate(table.header) if columns.optional or columns.name(title)
    ]
    for number, cells in enumerate(page.iter_rows(), start=1):
        for position in read if number in saved else ():
            is_formula = position < len(cells) and cells[position].data_type == "f"
            if is_formula and (calculation == "stale" or not saved[number][position]):
                raise InputError(
                    f"row {number}: column {table.header[position]!r} holds a formula that was not "
                    f"calculated when the workbook was saved. Calculate it in a spreadsheet, and save it."
                )


def _read_sheet(pages: dict[str, Any], wanted: str | None, columns: Titles) -> tuple[str, RawTable]:
    if wanted is not None:
        if (name := match_name(wanted, pages)) is None:
            raise unknown("sheet", wanted, pages)
        pages = {name: pages[name]}
    headers = {name: _header(page, columns) for name, page in pages.items()}
    most = max(count for _, count in headers.values())
    name, *others = [name for name, (_, count) in headers.items() if count == most]
    if others and most:
        raise InputError(
            f"the sheets {', '.join(map(repr, [name, *others]))} all have the problem's columns. "
            f"Name one after the file, as in 'FILE.xlsx#{name}', or join them."
        )
    rows = pages[name].iter_rows(values_only=True)
    lines = itertools.islice(enumerate(rows, start=1), headers[name][0], _LAST_ROW)
    with located(f"sheet {name!r}"):
        header = list(next(lines, (0, ()))[1])
        if columns.optional:  # A column of numbers needs no title.
            rest = list(lines)
            width = max((len(cells) for _, cells in rest), default=0)
            return name, RawTable.of(header + [None] * (width - len(header)), rest)
        while header and header[-1] is None:
            header.pop()
        return name, RawTable.of(header, ((number, cells[: len(header)]) for number, cells in lines))


def _header(page: Any, columns: Titles) -> tuple[int, int]:
    """The number of rows above the sheet's header, and how many of the problem's columns that names."""
    page.reset_dimensions()  # Some programs state them wrongly, which would hide rows.
    top = [titles(row) for row in itertools.islice(page.iter_rows(values_only=True), HEADER_WITHIN)]
    position, count = header_among(top, columns)
    if top and (columns.optional or not count):
        width = max(map(len, top))
        position = header_above_numbers([row + [""] * (width - len(row)) for row in top], columns)
    return position, count


def write_workbook(header: Sequence[str], rows: Iterable[Sequence[Any]], path: Path) -> None:
    """Write a workbook. A list that is too long for a cell goes on in further columns."""
    parts = [list(map(_parts, row)) for row in rows]
    widths = [max((len(row[place]) for row in parts), default=1) for place in range(len(header))]
    header = [t + CONTINUED * (i > 0) for t, width in zip(header, widths, strict=True) for i in range(width)]
    rows = (
        [cell for own, width in zip(row, widths, strict=True) for cell in own + [None] * (width - len(own))]
        for row in parts
    )
    with path.open("wb") as file:
        book = openpyxl.Workbook(write_only=True)
        page = book.create_sheet("trials")
        page.freeze_panes = "A2"
        for position, title in enumerate(header, start=1):
            page.column_dimensions[get_column_letter(position)].width = min(max(len(title) + 2, 13), 40)
        for row in itertools.chain([header], rows):
            page.append([_cell(page, value) for value in row])
        book.save(file)


def _parts(value: Any) -> list[Any]:
    """The cells that a value takes. A list is parted before a comma, so that no part looks like a formula."""
    if not isinstance(value, list | dict):
        return [value]
    return re.findall(f".{{1,{_LONGEST_CELL}}}(?=,|$)", json.dumps(value))


def _cell(page: Any, value: Any) -> Any:
    """A workbook cell that holds the value exactly.

    Left to itself, openpyxl makes a formula of '=a', and writes numbers to 16 digits of their 17.
    """
    if value is None or isinstance(value, bool):
        return value
    cell = WriteOnlyCell(page, _NOT_XML.sub("\N{REPLACEMENT CHARACTER}", str(value)))
    cell.data_type = "s" if isinstance(value, str) else "n"
    return cell
