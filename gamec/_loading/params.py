"""Single entries of a game's params: finding them by label, reading them and changing them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from gamec._loading.compiled import CompiledGame
from gamec._loading.points import read_entries
from gamec.dsl.array_types import Floats
from gamec.dsl.labels import encode
from gamec.dsl.model import Table
from gamec.grammar.errors import GameError, did_you_mean


def param_name(label: str) -> str:
    return label.partition("[")[0].strip()


def param_table(game: CompiledGame, label: str) -> Table:
    params, name = game.problem.model.params, param_name(label)
    if name not in params:
        hint = did_you_mean(name, params) or f"; its params are: {', '.join(params) or 'none'}"
        raise GameError(f"the model has no param '{name}'{hint}")
    return params[name]


def param_values(game: CompiledGame, table: Table) -> Floats:
    return game.problem.binding.data.values(table)


def entry_position(table: Table, label: str) -> int:
    """Where an entry such as cost[2] lies among its table's."""
    return int(np.nanargmax(read_entries([table], {label: 1.0}, "param")[table.span]))


def with_entries(game: CompiledGame, table: Table, changes: Mapping[int, float | str]) -> CompiledGame:
    values = param_values(game, table).copy()
    for position, value in changes.items():
        values[position] = encode(value)
    return game.with_params({table.name: values if table.layout.keys else values.reshape(table.layout.shape)})
