"""The grid of a sweep: what `--over` says, and the game at each point."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from gamec._api.game import Game
from gamec._api.params import entry_position, param_name, param_table, with_entries
from gamec._commands.assignments import assignments, literal
from gamec._rendering.csv import Cell
from gamec.grammar.errors import GameError

_MAX_POINTS = 10_000_000
_FORMS = "write FIRST:LAST:COUNT, as in a=100:200:21, or a list, as in b=1,2,4"
Point = dict[str, Any]  # a value for each swept param or entry


@dataclass(frozen=True)
class Axis:
    label: str
    values: list[Any]


class Grid:
    """Points are numbered with the last axis moving fastest."""

    def __init__(self, over: Sequence[str]) -> None:
        self.axes = [_axis(*pair) for text in over for pair in assignments("--over", [text]).items()]
        self.labels = [axis.label for axis in self.axes]
        self.size = math.prod(len(axis.values) for axis in self.axes)
        if self.size > _MAX_POINTS:
            raise GameError(f"the grid has {self.size:,} points; the limit is {_MAX_POINTS:,}")
        for label in self.labels:
            if self.labels.count(label) > 1:
                raise GameError(f"--over {label} is given twice; list all its values in one")

    def places(self, number: int) -> list[int]:
        """The point's position on each axis."""
        places = []
        for axis in reversed(self.axes):
            number, place = divmod(number, len(axis.values))
            places.append(place)
        return places[::-1]

    def point(self, number: int) -> Point:
        return {axis.label: axis.values[k] for axis, k in zip(self.axes, self.places(number), strict=True)}

    def starts_line(self, number: int) -> bool:
        return number % len(self.axes[-1].values) == 0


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


def as_cell(value: Any) -> Cell:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list) else value


def whole_params(point: Point) -> Point:
    return {label: value for label, value in point.items() if "[" not in label}


def game_at(game: Game, point: Point) -> Game:
    if whole := whole_params(point):
        game = game.with_params(**whole)
    for label, value in point.items():
        if label not in whole:
            table = param_table(game, label)
            game = with_entries(game, table, {entry_position(table, label): value})
    return game


def reshaping_labels(game: Game, grid: Grid) -> list[str]:
    """The axes along which the model may gain or lose variables, players or constraints."""
    structural = game._problem.model.structural
    return [
        axis.label
        for axis in grid.axes
        if param_name(axis.label) in structural
        or not all(isinstance(value, int | float) and math.isfinite(value) for value in axis.values)
    ]


def check_axes(game: Game, grid: Grid) -> None:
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
