"""Numbers in rows and columns, for the terminal and the page alike: two-subscript results, and derivatives."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from gamec._records.result import DERIVATIVES, ResultRecord
from gamec.dsl.array_types import Floats
from gamec.dsl.labels import decode, entry_names, is_text

_SPARSEST = 3  # cells for each entry: an emptier grid reads better as a list
SHOWN_OF_MANY = 3  # enough to show how the entries are named


class Grid(NamedTuple):
    header: list[str]  # the corner first
    rows: list[list[str]]  # each with its label first; one that has nothing else is a heading or a remark


def show(value: float | None) -> str:
    if value is None or np.isnan(value):
        return "undefined"
    return str(decode(value)) if is_text(np.asarray(value)) else f"{value + 0.0:.8g}"


def subscript_grid(item: Any, values: Floats, most: int) -> Grid | None:
    """The first subscript runs down and the second across, if there are two, of at most `most` labels each."""
    layout = item.layout
    if len(layout.axes) != 2 or max(layout.shape) > most or not 0 < np.prod(layout.shape) <= _SPARSEST * layout.size:
        return None
    down, across = ([name[1:-1] for name in entry_names("", axis.columns, axis.size)] for axis in layout.axes)
    cells = np.full(len(down) * len(across), "", dtype=object)
    cells[layout.grid_positions()] = list(map(show, values.tolist()))
    rows = cells.reshape(layout.shape).tolist()
    return Grid([item.name, *across], [[label, *row] for label, row in zip(down, rows, strict=True)])


def derivative_grid(result: ResultRecord, most: int) -> Grid | None:
    """A column for each param. Beyond `most` entries, a family shows its first few."""
    params, rows = list(result.derivatives()), []
    for kind in DERIVATIVES if params else ():
        columns = list(result.derivatives(kind).values())
        for name, run in groupby(columns[0], key=lambda label: label.partition("[")[0]):
            labels, prefix = list(run), "payoff of " * (kind == "payoffs")
            shown = labels if len(labels) <= most else labels[:SHOWN_OF_MANY]
            rows += [[prefix + label, *(show(slopes[label]) for slopes in columns)] for label in shown]
            rows += [[f"{prefix}{name}[...]"]] * (len(shown) < len(labels))
    return Grid(["", *(f"by {param}" for param in params)], rows) if params else None


def grid_lines(rows: Sequence[Sequence[str]], width: int, indent: str = "") -> Iterator[str]:
    """Columns that do not fit follow in further blocks, each with the labels again."""
    count = max(map(len, rows))
    left, *sizes = (max(len(row[k]) for row in rows if k < len(row)) + 2 * bool(k) for k in range(count))
    first = 0
    while first < len(sizes):
        last = first + max(1, int(np.searchsorted(np.cumsum(sizes[first:]), width - len(indent) - left, side="right")))
        yield from [""] * bool(first)
        for label, *cells in rows:
            pairs = zip(cells[first:last], sizes[first:last], strict=False)
            yield (indent + label.ljust(left) + "".join(cell.rjust(size) for cell, size in pairs)).rstrip()
        first = last
