"""A grid of numbers in a sheet, by position or by the labels along its edges."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gamec.dsl.data.cells import Cell, Key, is_blank, is_text, loose_key, show_key, to_label
from gamec.dsl.data.numbers import read_numbers
from gamec.dsl.data.sheets import Sheet
from gamec.dsl.data.tables import ABSENT, is_remark, match_keys
from gamec.grammar.errors import GameError


@dataclass(frozen=True)
class _View:
    """Some rows and columns of a sheet. In a flipped view the two have changed places."""

    sheet: Sheet
    rows: Sequence[int]
    columns: Sequence[int]
    flipped: bool = False
    is_sparse: bool = False  # whether cells may be empty, and rows and columns ABSENT

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def flip(self) -> _View:
        return replace(self, rows=self.columns, columns=self.rows, flipped=not self.flipped)

    def part(self, top: int, left: int) -> _View:
        return replace(self, rows=self.rows[top:], columns=self.columns[left:])

    def pick(self, rows: Sequence[int]) -> _View:
        return replace(self, rows=[k if k == ABSENT else self.rows[k] for k in rows])

    def row(self, k: int) -> list[Cell]:
        if self.flipped:
            return self.sheet.column(self.columns, self.rows[k])
        cells = self.sheet.rows[self.rows[k]]
        return [cells[j] if j < len(cells) else "" for j in self.columns]

    def keys(self, arity: int) -> list[Key]:
        """The labels at the start of each row."""
        edge = [map(to_label, self.flip().row(j)) for j in range(min(arity, len(self.columns)))]
        return list(zip(*edge, strict=True))

    def error(self, message: str, row: int, column: int) -> GameError:
        place = self.rows[row], self.columns[column]
        return self.sheet.error(message, *(place[::-1] if self.flipped else place))

    def numbers(self) -> NDArray[np.float64]:
        down, across = (np.flatnonzero(np.array(line) != ABSENT) for line in (self.rows, self.columns))
        there = self.pick(down.tolist()).flip().pick(across.tolist()).flip()
        cells = [cell for k in range(len(down)) for cell in there.row(k)]
        kept = [k for k, cell in enumerate(cells) if not is_blank(cell)] if self.is_sparse else range(len(cells))
        values, grid = np.full(len(cells), np.nan), np.full(self.shape, np.nan)
        values[kept] = read_numbers(
            self.sheet, [cells[k] for k in kept], lambda k, message: there.error(message, *divmod(kept[k], len(across)))
        )
        grid[np.ix_(down, across)] = values.reshape(there.shape)
        return grid


def grid_of(sheet: Sheet, axes: Sequence[Sequence[Key]], is_sparse: bool = False) -> NDArray[np.float64]:
    if len(axes) > 2:
        raise sheet.error(f"a grid has two subscripts, not {len(axes)}; name the key and value columns, or use .npy")
    view = replace(_without_margins(sheet), is_sparse=is_sparse)
    if len(axes) == 2:
        return _matrix(view, axes[0], axes[1])
    if len(axes) == 1:
        return _vector(view, axes[0])
    if view.shape == (1, 2) and is_text(view.row(0)[0]):
        view = view.part(0, 1)
    if view.shape != (1, 1):
        raise _wrong_shape(view, "one number, as the param has no subscripts")
    return view.numbers().reshape(())


def _without_margins(sheet: Sheet) -> _View:
    rows = [k for k, row in enumerate(sheet.rows) if not is_remark(row)]
    if not rows:
        raise sheet.error("the data file is empty")
    titles = 0
    while titles < len(rows) - 1 and _is_title(sheet, rows[titles], rows[titles + 1]):
        titles += 1
    used: set[int] = set()
    for k in rows[titles:]:
        used.update(j for j, cell in enumerate(sheet.rows[k]) if j not in used and not is_blank(cell))
    return _View(sheet, rows[titles:], sorted(used))


def _is_title(sheet: Sheet, row: int, below: int) -> bool:
    filled = [cell for cell in sheet.rows[row] if not is_blank(cell)]
    set_apart = sheet.row_numbers[below] > sheet.row_numbers[row] + 1
    narrower = len(filled) < sum(not is_blank(cell) for cell in sheet.rows[below]) - 1
    return is_text(filled[0]) and (len(filled) == 1 or (set_apart and narrower))


def _vector(view: _View, axis: Sequence[Key]) -> NDArray[np.float64]:
    size, arity = len(axis), len(axis[0])
    if view.shape == (1, size + 1) and is_text(view.row(0)[0]) and (size > 1 or not _has_labels(view, axis)):
        view = view.part(0, 1)
    if view.shape in ((size, 1), (1, size)):
        return view.numbers().ravel()
    # Two columns of bare numbers may as well be one column with decimal commas, or the wrong file.
    marked = any(is_text(cell) or is_blank(cell) for cell in (*view.row(0), *view.flip().row(0)))
    sides = [side for side in (view, view.flip()) if marked and len(side.columns) == arity + 1]
    if not sides:
        raise _wrong_shape(view, f"a row or column of {size} numbers")
    side = next((side for side in sides if _has_labels(side, axis)), sides[0])
    return side.pick(_positions(side, axis)).part(0, arity).numbers().ravel()


def _matrix(view: _View, down: Sequence[Key], across: Sequence[Key]) -> NDArray[np.float64]:
    shape = len(down), len(across)
    view = _align_header(view)
    header, stub = _mostly_text(view.row(0)[1:]), _mostly_text(view.flip().row(0)[1:])
    corner = view.row(0)[0]
    if view.shape == shape and not header and not stub:
        return view.numbers()
    if is_blank(corner) or (is_text(corner) and len(view.rows) != shape[0] and len(view.columns) != shape[1]):
        header = stub = True
    elif is_text(corner) and not header and not stub:
        header, stub = len(view.rows) != shape[0], len(view.columns) != shape[1]
    if header and not stub and _mostly_text(view.row(0)) and len(view.columns) > shape[1]:
        stub = not _has_labels(view.flip(), across)
    if header and stub and not _fits(view, down, across) and _fits(view.flip(), down, across):
        view = view.flip()
    top, left = len(across[0]) * header, len(down[0]) * stub
    if top >= len(view.rows) or left >= len(view.columns):
        raise _wrong_shape(view, f"{shape[0]} rows of {shape[1]} numbers")
    body = view.part(top, left)
    if stub:
        body = body.pick(_positions(view.part(top, 0), down))
    if header:
        body = body.flip().pick(_positions(view.part(0, left).flip(), across)).flip()
    if body.shape != shape:
        raise _wrong_shape(body, f"{shape[0]} rows of {shape[1]} numbers")
    return body.numbers()


def _align_header(view: _View) -> _View:
    """R leaves the corner out, so that its header is one cell short."""
    sheet, first = view.sheet, view.rows[0]
    if len(view.rows) < 2 or len(sheet.rows[first]) != len(view.columns) - 1:
        return view
    if not all(map(is_text, [*sheet.rows[first], *view.flip().row(0)])):
        return view
    rows = [["", *row] if k == first else row for k, row in enumerate(sheet.rows)]
    return replace(view, sheet=Sheet(sheet.name, rows, sheet.row_numbers, sheet.delimiter))


def _mostly_text(cells: Sequence[Cell]) -> bool:
    return 2 * sum(map(is_text, cells)) > len(cells)


def _has_labels(view: _View, axis: Sequence[Key]) -> bool:
    return set(map(_folded, axis)) <= set(map(_folded, view.keys(len(axis[0]))))


def _folded(key: Key) -> Key:
    """A grid's labels are headers, in which letter case does not matter."""
    return tuple(part.casefold() if isinstance(part, str) else part for part in loose_key(key))


def _fits(view: _View, down: Sequence[Key], across: Sequence[Key]) -> bool:
    top, left = len(across[0]), len(down[0])
    return _has_labels(view.part(top, 0), down) and _has_labels(view.part(0, left).flip(), across)


def _positions(view: _View, axis: Sequence[Key]) -> list[int]:
    found = view.keys(len(axis[0]))
    spelling = {_folded(key): key for key in axis}
    if len(spelling) == len(axis) and not set(axis) <= set(found):
        found = [spelling.get(_folded(key), key) for key in found]
    line = "column" if view.flipped else "row"
    return match_keys(
        found,
        axis,
        lambda _, again: view.error(f"the {line} label {show_key(found[again])} is repeated", again, 0),
        lambda absent: view.sheet.error(f"the grid has no {line} labelled {absent}"),
        is_sparse=view.is_sparse,
    )


def _wrong_shape(view: _View, expected: str) -> GameError:
    rows, columns = view.shape[::-1] if view.flipped else view.shape
    message = f"expected {expected}, but the grid is {rows} by {columns}"
    widths = [len(view.sheet.rows[k]) for k in (view.columns if view.flipped else view.rows)]
    if len(set(widths)) > 1 and not view.flipped:
        longest = view.rows[widths.index(max(widths))]
        message += f" (row {view.sheet.row_numbers[longest]} has {max(widths)} cells, others fewer)"
    if view.sheet.delimiter == "," and columns == 2:
        message += "; if its commas are decimal, put the line sep=; first, and if it has labels, give it a header"
    return view.sheet.error(message)
