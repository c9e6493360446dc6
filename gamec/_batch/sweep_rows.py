"""Solves the points of a sweep in turn, each from its neighbour's answer, and writes each as a row."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gamec._loading.compiled import CompiledGame
from gamec._loading.params import entry_position, param_name, param_table, with_entries
from gamec._loading.points import PointLike
from gamec._records.result import KINDS, ResultRecord, reported
from gamec._records.sweep import Cell, Columns, Grid, Point, as_cell
from gamec._rendering.csv import inert, line
from gamec.backends.core.settings import Settings
from gamec.backends.core.status import Status
from gamec.dsl.labels import is_text
from gamec.grammar.errors import GameError

CERTIFIED = frozenset(status for status in Status if status.is_answer)
_ANSWERS = ("variables", "multipliers")


def whole_params(point: Point) -> Point:
    return {label: value for label, value in point.items() if "[" not in label}


def game_at(game: CompiledGame, point: Point) -> CompiledGame:
    if whole := whole_params(point):
        game = game.with_params(whole)
    for label, value in point.items():
        if label not in whole:
            table = param_table(game, label)
            game = with_entries(game, table, {entry_position(table, label): value})
    return game


def reshaping_labels(game: CompiledGame, grid: Grid) -> list[str]:
    """The axes along which the model may gain or lose variables, players or constraints."""
    structural = game.problem.model.structural
    return [axis.label for axis in grid.axes if param_name(axis.label) in structural or not axis.is_numeric]


def columns_for(games: Iterable[CompiledGame], grid: Grid) -> Columns:
    """Every entry that one of the games has."""
    found: dict[str, dict[str, dict[str, None]]] = {field: {} for field in KINDS}
    for shape in games:
        for field, items in reported(shape.problem.model).items():
            for item in items:
                found[field].setdefault(item.name, {}).update(dict.fromkeys(item.layout.names(item.name)))
    return Columns(grid.labels, {field: list(itertools.chain(*by_name.values())) for field, by_name in found.items()})


def saved_point(columns: Columns, cells: Sequence[str]) -> dict[str, dict[str, float]]:
    """The variables and multipliers in a row that was read back."""
    return {
        field: {k: float(v) for k, v in zip(columns.entries[field], cells[columns.spans[field]], strict=True) if v}
        for field in _ANSWERS
    }


def as_json(columns: Columns, cells: Sequence[str]) -> dict[str, Any]:
    return {inert(name): _from_cell(text) for name, text in zip(columns.header, cells, strict=True)}


def _from_cell(text: str) -> Cell:
    if text[-1:].isdigit():
        with suppress(ValueError):
            return float(text)
    return text or None


def shapes(game: CompiledGame, grid: Grid) -> Iterator[CompiledGame]:
    """The game at one valid point for each combination of the values that reshape it."""
    reshaping = reshaping_labels(game, grid)
    seen: set[tuple[Cell, ...]] = set()
    for point in map(grid.point, range(grid.size if reshaping else 0)):
        if (shape := tuple(as_cell(point[label]) for label in reshaping)) not in seen:
            with suppress(GameError):  # its row will say what is wrong
                yield game_at(game, point)
                seen.add(shape)
    if not seen:
        yield game


class Stop(NamedTuple):
    """One point to solve."""

    number: int
    point: Point
    starts_line: bool  # its nearest neighbour is then the first point of the line before


class Row(NamedTuple):
    number: int
    text: str
    is_certified: bool
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class RowMaker:
    columns: Columns
    method: str
    settings: Settings  # without a start
    start: Mapping[str, Any] | None  # the user's
    reshaping: Sequence[str]
    fingerprint: str

    def rows(self, game: CompiledGame, stops: Iterable[Stop], previous: PointLike | None = None) -> Iterator[Row]:
        shaped, shape, head_of_line = game, dict[str, Any](), None
        for stop in stops:
            try:
                if (wanted := {label: stop.point[label] for label in self.reshaping}) != shape:
                    shaped, shape = game_at(game, whole_params(stop.point) | wanted), wanted
                here = game_at(shaped, self._rest(stop.point))
                result = self._solve(here, (stop.starts_line and head_of_line) or previous)
            except GameError as error:
                yield self.failure(stop, str(error).partition("\n")[0])
                continue
            if result.interrupted:
                raise KeyboardInterrupt
            if result.certificate:
                previous, head_of_line = result, result if stop.starts_line else head_of_line
            yield self._row(stop, result)

    def _rest(self, point: Point) -> Point:
        """What is left to set on a game of the right shape. Entries come again, as a whole param may replace them."""
        return {label: value for label, value in point.items() if label not in self.reshaping or "[" in label}

    def _solve(self, game: CompiledGame, neighbour: PointLike | None) -> ResultRecord:
        if neighbour is not None:
            result = game.solve(self.method, self._from(game, neighbour))
            if result.status != Status.NOT_CONVERGED or result.interrupted or self.settings.time_limit is not None:
                return result
        return game.solve(self.method, self._from(game, self.start))

    def _from(self, game: CompiledGame, start: PointLike | None) -> Settings:
        is_same_model = isinstance(start, ResultRecord) and start.problem.program is game.problem.program
        if start is not None and not is_same_model and (self.reshaping or start is not self.start):
            start = _known_part(game, start)
        given = game.settings(start)
        return replace(self.settings, start=given.start, start_duals=given.start_duals)

    def _row(self, stop: Stop, result: ResultRecord) -> Row:
        """Numbers that are not certified stay out of the table, where they would be taken for answers."""
        is_certified = result.certificate is not None
        numbers = self._numbers(result) if is_certified else [None] * sum(map(len, self.columns.entries.values()))
        message = None if is_certified else result.message
        cells = [result.status, result.gap, *numbers, result.certificate, result.violation, message]
        return Row(stop.number, self._line(stop, cells), is_certified, result.warnings)

    def _numbers(self, result: ResultRecord) -> list[Cell]:
        if not self.reshaping:  # the columns are then the result's entries in order, and need no labels
            values = np.concatenate([values for field in KINDS for _, values in result.sections[field]])
            if np.isfinite(values).all() and not is_text(values).any():
                return list(values.tolist())
        return [result.field(field).get(label) for field, labels in self.columns.entries.items() for label in labels]

    def failure(self, stop: Stop, message: str) -> Row:
        blanks = [None] * (len(self.columns.header) - len(stop.point) - 3)
        return Row(stop.number, self._line(stop, ["error", *blanks, message]), is_certified=False)

    def _line(self, stop: Stop, cells: Sequence[Cell]) -> str:
        return line([*map(as_cell, stop.point.values()), *cells, self.fingerprint])


def _known_part(game: CompiledGame, point: PointLike) -> Mapping[str, Any]:
    """The point without the entries that a game of another shape lacks."""
    if isinstance(point, ResultRecord):
        point = {field: point.field(field) for field in _ANSWERS}
    if not isinstance(point.get("variables"), Mapping):
        point = {"variables": point}
    known, tables = {}, reported(game.problem.model)
    for field in _ANSWERS:
        labels = {label for table in tables[field] for label in (table.name, *table.names())}
        known[field] = {label: value for label, value in (point.get(field) or {}).items() if label in labels}
    return {"status": None, **known}
