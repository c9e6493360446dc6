"""The CSV file of a sweep. Each row reaches it whole as soon as it is known, so a killed run can be continued."""

from __future__ import annotations

import csv
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from gamec._batch.sweep_rows import CERTIFIED, Row
from gamec._records.sweep import Columns, Grid, as_cell
from gamec._rendering.csv import cell, line
from gamec._rendering.files import replacing
from gamec.grammar.errors import GameError

_START_AGAIN = "leave out --resume to start again, or choose another file"


def _cells(text: str) -> list[str]:
    return next(csv.reader([text]), [])


class Store:
    """Rows may arrive in any order. Only their offsets are held in memory."""

    def __init__(self, file: IO[bytes], path: str | None, columns: Columns, echo: bool) -> None:
        self._file, self._path, self._columns, self._echo = file, path, columns, echo
        self._header = line(columns.header)
        self._offsets: dict[int, int] = {}
        self._end = self._echoed = 0
        self.failures = 0

    def __contains__(self, number: int) -> bool:
        return number in self._offsets

    def __len__(self) -> int:
        return len(self._offsets)

    def begin(self) -> None:
        self._file.truncate(0)
        self._append(self._header)
        if self._echo:
            sys.stdout.write(self._header)

    def resume(self, grid: Grid, fingerprint: str) -> None:
        """Takes over the rows of an earlier run. The file changes only once all of it is known to be this sweep's."""
        self._file.seek(0)
        first, header = self._file.readline(), self._header.encode()
        if header.startswith(first) and first != header:
            self.begin()
            return
        if first.rstrip(b"\r\n") != header.rstrip(b"\n"):
            raise GameError(f"its columns are not those of this sweep; {_START_AGAIN}", file=self._path)
        places = [{_cells(cell(as_cell(v)))[0]: k for k, v in enumerate(axis.values)} for axis in grid.axes]
        self._end = len(first)
        for count, text in enumerate(self._file, start=2):
            if not text.endswith(b"\n"):
                break  # the run was killed in the middle of this row
            if text.strip():
                self._adopt(text, count, places, fingerprint)
            self._end += len(text)
        self._file.truncate(self._end)

    def _adopt(self, text: bytes, count: int, places: list[dict[str, int]], fingerprint: str) -> None:
        def refusal(why: str) -> GameError:
            return GameError(f"this row {why}; {_START_AGAIN}", file=self._path, line=count)

        try:
            cells = _cells(text.decode())
        except (UnicodeDecodeError, csv.Error):
            cells = []
        if len(cells) != len(self._columns.header):
            raise refusal("is damaged")
        if cells[-1] != fingerprint:
            raise refusal("comes from another model, or from other data, --set, --fix, --externs or tolerances")
        number = 0
        for value, place_of in zip(cells, places, strict=False):
            if value not in place_of:
                raise refusal("is not a point of this grid")
            number = number * len(place_of) + place_of[value]
        if number in self._offsets:
            raise refusal("repeats an earlier one")
        self._offsets[number] = self._end
        self.failures += cells[self._columns.status] not in CERTIFIED

    def _append(self, text: str) -> None:
        try:
            self._file.write(encoded := text.encode())
            self._file.flush()
        except OSError as error:
            raise GameError(f"cannot write here: {error.strerror}", file=self._path) from None
        self._end += len(encoded)

    def add(self, row: Row) -> None:
        offset = self._end
        self._append(row.text)
        self._offsets[row.number] = offset
        self.failures += not row.is_certified
        while self._echo and self._echoed in self._offsets:
            sys.stdout.write(row.text if self._echoed == row.number else self._text(self._echoed))
            sys.stdout.flush()
            self._echoed += 1

    def _text(self, number: int) -> str:
        self._file.seek(self._offsets[number])
        return self._file.readline().decode()

    def cells(self, number: int) -> list[str]:
        return _cells(self._text(number))

    def rows(self) -> Iterator[list[str]]:
        return map(self.cells, sorted(self._offsets))

    def put_in_order(self) -> None:
        numbers = sorted(self._offsets)
        if self._path and numbers != list(self._offsets):
            with replacing(self._path) as file:
                file.write(self._header)
                file.writelines(map(self._text, numbers))


@contextmanager
def open_store(path: str | None, columns: Columns, *, echo: bool) -> Iterator[Store]:
    """With no path the rows wait in a temporary file. With `echo` they are printed too, in the grid's order."""
    with _opened(path) as file:
        if path and os.name == "posix":
            _lock(file, path)
        yield Store(file, path, columns, echo)


def _opened(path: str | None) -> IO[bytes]:
    if path and Path(path).exists() and not Path(path).is_file():
        raise GameError("a sweep is saved in an ordinary file; leave out -o to print it", file=path)
    try:
        return open(path, "a+b") if path else tempfile.TemporaryFile("a+b")
    except OSError as error:
        raise GameError(f"cannot write here: {error.strerror}", file=path) from None


def _lock(file: IO[bytes], path: str) -> None:
    import fcntl

    try:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise GameError("another sweep is writing to this file", file=path) from None
    except OSError:
        pass  # some network file systems have no locks
