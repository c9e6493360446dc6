"""The grid that the --over arguments of a sweep describe."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from gamec._commands.assignments import assignments, literal
from gamec._loading.compiled import CompiledGame
from gamec._loading.params import entry_position, param_table
from gamec._records.sweep import Axis, Grid, as_cell
from gamec.grammar.errors import GameError

_MAX_POINTS = 10_000_000  # days of solving: more is surely a typo
_FORMS = "write FIRST:LAST:COUNT, as in a=100:200:21, or a list, as in b=1,2,4"


def read_grid(over: Sequence[str]) -> Grid:
    grid = Grid([_axis(*pair) for text in over for pair in assignments("--over", [text]).items()])
    if grid.size > _MAX_POINTS:
        raise GameError(f"the grid has {grid.size:,} points; the limit is {_MAX_POINTS:,}")
    for label in grid.labels:
        if grid.labels.count(label) > 1:
            raise GameError(f"--over {label} is given twice; list all its values in one")
    return grid


def _axis(label: str, text: str) -> Axis:
    if ":" in text and '"' not in text:
        values = _evenly_spaced(label, text)
    else:
        try:
            values = literal("--over", label, f"[{text}]")
        except GameError:
            raise GameError(f"--over {label}: cannot read '{text}'; {_FORMS}") from None
    if not values or len(set(map(as_cell, values))) < len(values):
        raise GameError(f"--over {label}: '{text}' {'repeats a value' if values else 'has no values'}")
    return Axis(label, values)


def _evenly_spaced(label: str, text: str) -> list[Any]:
    try:
        first, last, count = (float(part.replace("−", "-")) for part in text.split(":"))
        low, high = Fraction(repr(first)), Fraction(repr(last))
    except ValueError:
        raise GameError(f"--over {label}: cannot read '{text}'; {_FORMS}") from None
    if not (1 <= count <= _MAX_POINTS and count == int(count)) or (count == 1 and first != last):
        message = f"the third number counts the points, both ends included: a whole number from 2 to {_MAX_POINTS:,}"
        raise GameError(f"--over {label}={text}: {message}")
    # In whole numbers, so that 0:1:11 holds 0.3 and not 0.30000000000000004.
    steps, scale = max(int(count) - 1, 1), low.denominator * high.denominator
    start, stop = int(low * scale), int(high * scale)
    return [(start * (steps - k) + stop * k) / (scale * steps) for k in range(int(count))]


def check_axes(game: CompiledGame, grid: Grid) -> None:
    """Refuse what would fail at every point."""
    for axis in grid.axes:
        table = param_table(game, axis.label)
        if "[" in axis.label:
            entry_position(table, axis.label)
        for value in axis.values:
            if isinstance(value, list) and "[" in axis.label:
                raise GameError(f"--over {axis.label}: one entry cannot take a list")
            if isinstance(value, str) and not table.is_text:
                raise GameError(f"--over {axis.label}: '{value}' is not a number; {_FORMS}")
