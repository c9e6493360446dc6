"""A CSV, TSV or Excel file as rows of cells that remember their row numbers."""

from __future__ import annotations

import csv
import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from gamec.dsl.data.cells import Cell, is_blank, show_cell, show_some
from gamec.grammar.deadline import check_time
from gamec.grammar.errors import GameError, did_you_mean

MAX_CELLS = 25_000_000
MAX_UNPACKED_BYTES = 512 * 2**20
_DELIMITERS = "\t;|,"  # The comma is last because it may be a decimal mark beside any of the others.
_END = "\x01"  # Never in decoded text. A quote that is not closed swallows it.
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s(?:[^<>]*?\s)?r=["']([A-Za-z]+)([0-9]+)["'][^<>]*(?<!/)>""")


@dataclass(eq=False)
class Sheet:
    """The rows that hold something. `delimiter` is empty for a workbook."""

    name: str
    rows: Sequence[Sequence[Cell]] = field(repr=False)
    row_numbers: Sequence[int] = field(repr=False)
    delimiter: str = ""
    commas_in_cells: bool = True
    other_sheets: Sequence[str] = ()  # of its workbook

    def cell(self, row: int, column: int) -> Cell:
        cells = self.rows[row]
        return cells[column] if column < len(cells) else ""

    def column(self, rows: Sequence[int], column: int) -> list[Cell]:
        return [cells[column] if column < len(cells) else "" for cells in map(self.rows.__getitem__, rows)]

    def error(self, message: str, row: int | None = None, column: int | None = None, title: str = "") -> GameError:
        if row is None:
            return GameError(message, file=self.name)
        number = self.row_numbers[row]
        if column is None:
            return GameError(f"row {number}: {message}", file=self.name, line=number)
        where = f"row {number}, column {show_cell(title) if title else column + 1}"
        return GameError(f"{where}: {message}", file=self.name, line=number, column=column + 1)


def likely_delimiters(text: str) -> list[str]:
    """The delimiters worth trying, best first. A `sep=` line settles it."""
    if declared := _declared_delimiter(text):
        return [declared]
    unquoted = re.sub(r'"[^"]*"', "x", text[: 2**18])
    lines = [line.strip() for line in unquoted.split("\n", 200)[:200] if line.strip() and not line.startswith("# ")]
    counts = {d: sum(d in line for line in lines) for d in _DELIMITERS}
    common = [d for d in _DELIMITERS if counts[d] and 2 * counts[d] >= max(counts.values())]
    if "\t" in common and not any(re.search(r"[^,;\s] *\t+ *[^,;\s]", line) for line in lines):
        common = common[1:]  # These tabs only align the columns.
    return list(dict.fromkeys([*common, ",", *(d for d in _DELIMITERS if counts[d])]))


def split_text(name: str, text: str, delimiter: str) -> Sheet:
    if text.count(delimiter) + text.count("\n") > MAX_CELLS:
        raise _too_many_cells(name)
    rows, numbers = [], []
    for number, row in _records(name, text, delimiter):
        check_time()
        if row and (row[0][:1].isalnum() or not all(map(is_blank, row))):
            rows.append(row)
            numbers.append(number)
    first = 1 if _declared_delimiter(text) else 0
    return Sheet(name, rows[first:], numbers[first:], delimiter, '"' in text if delimiter == "," else "," in text)


def first_rows(name: str, text: str, delimiter: str, count: int) -> list[list[str]]:
    """Enough of the file to look for its header."""
    rows: list[list[str]] = []
    try:
        rows.extend(itertools.islice((row for _, row in _records(name, text[: 2**20], delimiter) if any(row)), count))
    except GameError:
        return rows  # Reported when the whole file is split.
    return rows


def _records(name: str, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(f"{text}\n{_END}"), delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            if row and row[-1].endswith(_END):
                if row == [_END]:
                    return
                break
            yield start, row
            start = reader.line_num + 1
    except csv.Error:
        raise GameError(f"row {start}: a cell is too long; is a quote not closed?", file=name, line=start) from None
    raise GameError(f"row {start}: a quote opens here and is never closed", file=name, line=start)


def _declared_delimiter(text: str) -> str:
    declared = re.match(r'\s*"?sep ?=(.)"?[ ,;\t]*(\n|$)', text, re.IGNORECASE)
    return declared[1] if declared and declared[1] != '"' else ""


def _too_many_cells(name: str) -> GameError:
    return GameError(f"the table spans more than the limit of {MAX_CELLS:,} cells", file=name)


def read_workbook(name: str, data: bytes, wanted: str | None) -> Sheet:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        _check_extent(name, data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        sheets.sort(key=lambda sheet: sheet.visible != SheetVisibleEnum.Visible)
        title = _choose_sheet(name, [sheet.name for sheet in sheets], wanted)
        table = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
    except (GameError, KeyboardInterrupt):
        raise
    except BaseException:  # A panic in the Rust reader is not an Exception.
        message = "cannot read the workbook: it is damaged, locked by a password or not an .xlsx file"
        raise GameError(message, file=name) from None
    filled = [(n, [_plain(c) for c in row]) for n, row in enumerate(table, 1) if row.count("") < len(row)]
    filled = [(n, row) for n, row in filled if not all(map(is_blank, row))]
    rows, numbers, others = [row for _, row in filled], [n for n, _ in filled], [s.name for s in sheets]
    others.remove(title)
    return Sheet(name if wanted is None else f"{name}#{title}", rows, numbers, other_sheets=others)


def _check_extent(name: str, data: bytes) -> None:
    """The reader allocates the whole rectangle up to the farthest cell, and aborts the process if it cannot."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise GameError(f"the workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MiB", file=name)
        if not any(member.lower().endswith("workbook.xml") for member in archive.namelist()):
            raise ValueError("another kind of archive")
        for member in archive.namelist():
            height, columns = 0, set()
            for cell in _FILLED_CELL.finditer(archive.read(member)):
                columns.add(cell[1])
                height = max(height, int(cell[2]))
            if height * max(map(_column_number, columns), default=0) > MAX_CELLS:
                message = f"a sheet spans more than the limit of {MAX_CELLS:,} cells; clear any stray cell far from it"
                raise GameError(message, file=name)


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters[:8].upper())))


def _choose_sheet(name: str, titles: list[str], wanted: str | None) -> str:
    if wanted is None:
        return titles[0]
    for title in titles:
        if title.strip().casefold() == wanted.strip().casefold():
            return title
    hint = did_you_mean(wanted, titles) or f"; it has {show_some(map(show_cell, titles))}"
    raise GameError(f"the workbook has no sheet {show_cell(wanted)}{hint}", file=name)


def _plain(cell: object) -> Cell:
    """Truth values and dates become the text that a CSV export would hold."""
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, int | float):
        return float(cell)
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return str(cell.date())
    return str(cell)
