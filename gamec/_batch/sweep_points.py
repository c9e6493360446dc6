"""The game at each point of a sweep's grid."""

from __future__ import annotations

from gamec._loading.compiled import CompiledGame
from gamec._loading.params import entry_position, param_name, param_table, with_entries
from gamec._records.sweep import Grid, Point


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
