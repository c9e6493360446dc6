"""`read()` in its three forms: a set, a param by key columns, and a grid."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gamec.dsl.data.cells import Key, is_blank, show_cell, show_key, show_some
from gamec.dsl.data.grids import grid_of
from gamec.dsl.data.numbers import read_values
from gamec.dsl.data.sheets import Sheet, first_rows, likely_delimiters, read_workbook, split_text
from gamec.dsl.data.tables import (
    ABSENT,
    HEADER_ROWS,
    find_header,
    find_table,
    match_keys,
    no_such_column,
    without_total,
)
from gamec.grammar.deadline import check_time
from gamec.grammar.decoding import decode, read_bytes
from gamec.grammar.errors import GameError

_WORKBOOKS = (".xlsx", ".xlsm")
_TEXTS = (".csv", ".tsv", ".txt")

# A model reads one file once for each column. The content is part of the key, so a changed file is never stale.
_split_text = functools.lru_cache(maxsize=2)(split_text)
_read_workbook = functools.lru_cache(maxsize=2)(read_workbook)


def forget_files() -> None:
    """Free the tables that were kept for further `read`s."""
    _split_text.cache_clear()
    _read_workbook.cache_clear()


def read_set(folder: Path, file: str, columns: Sequence[str]) -> list[Key]:
    """The distinct keys, in the order of the file."""
    if not columns:
        raise GameError(f'a set needs the name of its column: read("{file}", "column")')
    table = without_total(find_table(_sheet(folder, file, columns), columns))
    keys = table.keys(len(columns))
    for row, key in zip(table.rows, keys, strict=True):
        if "" in key:
            raise table.error("the cell is empty, and each row needs its own label", row, key.index(""))
    return list(dict.fromkeys(keys))


def read_keyed(
    folder: Path,
    file: str,
    key_columns: Sequence[str],
    value_column: str,
    keys: Sequence[Key],
    defaults: Sequence[float | str] | None = None,
) -> list[float | str]:
    """One value for each of `keys`, or its default if it has no row or an empty cell. Other rows are left alone."""
    names = [*key_columns, value_column]
    table = find_table(_sheet(folder, file, names), names)
    sheet, found = table.sheet, table.keys(len(key_columns))

    def repeated(first: int, again: int) -> GameError:
        if not key_columns:
            return table.error("a param with no subscripts needs a table of one row", table.rows[again], 0)
        earlier = sheet.row_numbers[table.rows[first]]
        return table.error(f"{show_key(found[again])} is repeated from row {earlier}", table.rows[again], 0)

    def missing(absent: str) -> GameError:
        for row, key in zip(table.rows, found, strict=True):
            if "" in key:
                return table.error(f"the cell is empty, and no row is for {absent}", row, key.index(""))
        columns = ("column " if len(key_columns) == 1 else "columns ") + show_key(tuple(key_columns))
        return sheet.error(f"'{value_column}' is missing: in {columns} there is no row for {absent}")

    matches = match_keys(found, keys, repeated, missing, is_sparse=defaults is not None)
    rows = {entry: table.rows[k] for entry, k in enumerate(matches) if k != ABSENT}
    cells = dict(zip(rows, sheet.column([*rows.values()], table.columns[-1]), strict=True))
    entries = [entry for entry, cell in cells.items() if defaults is None or not is_blank(cell)]
    read = read_values(sheet, [cells[k] for k in entries], lambda k, text: table.error(text, rows[entries[k]], -1))
    values = dict(zip(entries, read, strict=True))
    return read if defaults is None else [values.get(entry, default) for entry, default in enumerate(defaults)]


def read_grid(
    folder: Path, file: str, axes: Sequence[Sequence[Key]], *, is_sparse: bool = False
) -> NDArray[np.float64]:
    """If it `is_sparse`, an entry that a sheet lacks is NaN."""
    shape = tuple(len(axis) for axis in axes)
    if 0 in shape:
        return np.zeros(shape)
    path, _ = _locate(folder, file)
    if path.suffix.lower() == ".npy":
        return _read_npy(path, shape)
    sheet = _sheet(folder, file, ())
    if sheet.delimiter == "," and _is_spaced(sheet, shape):
        text = decode(read_bytes(path, "data file"), str(path), "data file")
        sheet = split_text(str(path), text, " ")
    return grid_of(sheet, axes, is_sparse)


def _is_spaced(sheet: Sheet, shape: tuple[int, ...]) -> bool:
    """numpy.savetxt puts spaces between columns, whatever the file is called."""
    if not shape or shape[-1] == 1 or (len(shape) == 1 and len(sheet.rows) > 1):
        return False
    return all(len(row) == 1 for row in sheet.rows) and any(" " in str(row[0]) for row in sheet.rows[-1:])


def path_of(folder: Path, file: str) -> tuple[Path, str | None]:
    """The path, and the name of a sheet in it."""
    in_book = re.fullmatch(r"(.*?\.xls[xm])#(.*)", file, re.IGNORECASE)
    name, sheet = (in_book[1], in_book[2]) if in_book else (file, None)
    path = folder / name
    return path if os.path.exists(path) else folder / name.replace("\\", "/"), sheet


def _locate(folder: Path, file: str) -> tuple[Path, str | None]:
    check_time()
    path, sheet = path_of(folder, file)
    if path.suffix.lower() not in (*_TEXTS, *_WORKBOOKS, ".npy"):
        raise GameError("a data file must be .csv, .tsv, .xlsx or .npy; save it as one of these", file=str(path))
    if os.path.exists(path) and not os.path.isfile(path):
        raise GameError("cannot read the data file: it is a folder or a device", file=str(path))
    return path, sheet


def _sheet(folder: Path, file: str, columns: Sequence[str]) -> Sheet:
    path, title = _locate(folder, file)
    name = str(path)
    if path.suffix.lower() == ".npy":
        raise GameError(f'an .npy file has no named columns; write param A[...] = read("{file}")', file=name)
    data = read_bytes(path, "data file")
    if path.suffix.lower() in _WORKBOOKS:
        sheet = _read_workbook(name, data, title)
        if columns and find_header(sheet.rows, columns) is None:
            _point_to_other_sheet(sheet, path, data, file, columns)
        return sheet
    text = decode(data, name, "data file")
    delimiters = likely_delimiters(text)
    if columns and len(delimiters) > 1:
        fitting = (d for d in delimiters if find_header(first_rows(name, text, d, HEADER_ROWS), columns) is not None)
        return _split_text(name, text, next(fitting, delimiters[0]))
    return _split_text(name, text, delimiters[0])


def _point_to_other_sheet(sheet: Sheet, path: Path, data: bytes, file: str, columns: Sequence[str]) -> None:
    """It is not read unasked: several sheets may have the same columns, one for each scenario."""
    fitting = [
        t for t in sheet.other_sheets if find_header(read_workbook(str(path), data, t).rows, columns) is not None
    ]
    if fitting:
        error, book = no_such_column(sheet, columns), file[: file.rindex(path.name) + len(path.name)]
        where = f"the sheet {show_cell(fitting[0])} has it"
        where += f" (as {'do' if fitting[2:] else 'does'} {show_some(map(show_cell, fitting[1:]))})" * bool(fitting[1:])
        message = f'{error.message.partition("; did you mean")[0]}; {where}: write "{book}#{fitting[0]}"'
        raise GameError(message, file=error.file, line=error.line)


def _read_npy(path: Path, shape: tuple[int, ...]) -> NDArray[np.float64]:
    if not os.path.exists(path):
        read_bytes(path, "data file")  # For its message.
    try:
        # Mapping runs no pickle, and allocates nothing for a header that claims a huge shape.
        array = np.lib.format.open_memmap(path, mode="r")
    except Exception:  # A damaged header raises any of several kinds.
        message = "not an .npy array of numbers: it is damaged, or holds pickled objects, which are never loaded"
        raise GameError(message, file=str(path)) from None
    if array.dtype.kind not in "biuf":
        raise GameError(f"the array holds {array.dtype.name}, not real numbers", file=str(path))
    if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        raise GameError(f"expected an array of shape {shape}, but it has {array.shape}", file=str(path))
    values = np.array(array, dtype=np.float64).reshape(shape)
    if np.isnan(values).any():
        place = [int(k) + 1 for k in np.unravel_index(np.isnan(values).argmax(), shape)]
        where = f"row {place[0]}, column {place[1]}" if len(place) == 2 else f"position {place}"
        raise GameError(f"{where}: the entry is NaN, not a number", file=str(path))
    return values
