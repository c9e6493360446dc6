"""Which entries of the params an equilibrium is differentiated by."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gamec._loading.compiled import CompiledGame
from gamec._loading.params import entry_position, param_table, param_values
from gamec.dsl.model import Table
from gamec.grammar.errors import GameError

Entries = list[tuple[Table, int]]

_NAMED = 4  # in a warning, before "and N more"
# The entries of indexed params that are taken unasked. Each costs some evaluations, or else some solves.
_MOST_WITH_KKT, _MOST_BY_SOLVING = 200, 8
_MOST_DERIVATIVES = 100_000  # entries times variables


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")


def named_entries(game: CompiledGame, labels: Sequence[str]) -> Entries:
    entries: Entries = []
    for label in labels:
        if not isinstance(label, str):
            raise GameError(f'a param is named by a string, such as "cost" or "cost[2]", not {label!r}')
        table = param_table(game, label)
        if table.is_text or table.name in game.problem.model.structural:
            why = "holds labels" if table.is_text else "decides a set, subscript or condition"
            raise GameError(f"there is no derivative by '{table.name}': it {why}", table.place)
        entries += [(table, k) for k in ([entry_position(table, label)] if "[" in label else range(table.layout.size))]
    return list(dict.fromkeys(entries))


def default_entries(game: CompiledGame) -> tuple[Entries, list[str]]:
    """Every scalar param and, from the smallest, as many indexed ones as are cheap; and warnings about the others."""
    problem, model = game.problem, game.problem.model
    numeric = [table for table in model.params.values() if not table.is_text]
    tables = [table for table in numeric if table.name not in model.structural]
    room = min(_MOST_WITH_KKT, _MOST_DERIVATIVES // problem.size) if problem.program.is_plain else _MOST_BY_SOLVING
    room *= not model.externs  # their calls may be dear
    left_out = []
    for table in sorted((table for table in tables if table.layout.axes), key=lambda table: table.layout.size):
        room -= table.layout.size
        left_out += [table] if room < 0 < table.layout.size else []
    entries = [
        (table, position)
        for table in tables
        if table not in left_out
        for position in np.flatnonzero(np.isfinite(param_values(game, table))).tolist()
    ]
    notes = []
    if left_out:
        example = left_out[0].layout.name_at(left_out[0].name, 0)
        notes.append(
            f"the derivatives by {listed([table.name for table in left_out])} are left out, as they would take long; "
            f"name those that you want, as in --by '{example}' or --by {left_out[0].name}"
        )
    # Nobody expects a derivative by a count, but a fraction that is left out needs a word.
    deciding = [t.name for t in numeric if t not in tables and np.modf(param_values(game, t))[0].any()]
    if deciding:
        notes.append(f"there is no derivative by {listed(deciding)}: it decides a set, subscript or condition")
    return entries, notes if entries or notes else ["there are no derivatives, as the model has no param to vary"]
