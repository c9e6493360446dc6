"""Who moves when: the stage of each variable, price and constraint row."""

from __future__ import annotations

import numpy as np

from gamec.dsl import terms as t
from gamec.dsl.array_types import Ints
from gamec.dsl.constants import Data
from gamec.dsl.labels import is_text
from gamec.dsl.model import Declaration, Frame, Model, Stages, Table
from gamec.grammar.deadline import check_time
from gamec.grammar.errors import GameError

_ABSENT = -1  # in place of a stage, where an expression holds none of the variables asked about
_LARGEST_NUMBER = 2**53


def assign(model: Model, data: Data) -> Stages:
    """Numbers the stages from 0 in the order of play, leaders first."""
    uses_stage = any(declaration.stage is not None for declaration in model.declarations)
    written, owner = np.full(model.size, np.nan), np.zeros(model.size, dtype=np.intp)
    for declaration in model.declarations:
        owner[declaration.positions] = declaration.family.members(declaration.frame)
        if declaration.family.kind != "clear":
            written[declaration.positions] = _written(model, data, declaration, uses_stage)
    is_price = np.isnan(written)
    numbers = np.unique(written[~is_price])
    if is_price.any() and not np.isfinite(numbers).any():  # prices follow the leaders even if no player does
        numbers = np.append(numbers, 1.0)
    stages = Stages(
        [int(number) if np.isfinite(number) else None for number in numbers],
        np.where(is_price, _ABSENT, np.searchsorted(numbers, written)),
        np.zeros(sum(constraint.dual.layout.size for constraint in model.constraints), dtype=np.intp),
        uses_stage,
    )
    if stages.count == 1:
        stages.of_variable[:] = 0
        return stages
    anyone = _Latest(data, stages.of_variable[:, None].copy())
    _place_rows(model, data, stages, owner, anyone)
    for family in (family for family in model.families if family.kind == "clear"):
        latest = anyone.within(family.objective, family.frame)[:, 0]
        prices = next(declaration for declaration in model.declarations if declaration.family is family)
        after_leaders = np.maximum(latest, int(stages.numbers[0] is None))
        stages.of_variable[prices.positions] = np.where(latest == _ABSENT, stages.count - 1, after_leaders)
    return stages


def _written(model: Model, data: Data, declaration: Declaration, uses_stage: bool) -> np.ndarray | float:
    """The number after `stage` for each entry. Leaders come before every number."""
    name, place, kind = declaration.table.name, declaration.place, declaration.family.kind
    if declaration.stage is None:
        if uses_stage and kind != "leader":
            hint = f"write stage 1 after '{name}', or first in the braces of '{declaration.family.name}'"
            raise GameError(f"this model has stages, but '{name}' has none; {hint}", place)
        return -np.inf if kind == "leader" else 1.0
    if kind == "leader":
        raise GameError("a leader moves before every stage; to give it a stage, write player instead", place)
    if model.is_system:
        raise GameError("a system of constraints has no order of moves, and so no stages", place)
    numbers = data.checked(declaration.stage, declaration.frame, place)
    if (wrong := is_text(numbers) | (numbers != np.floor(numbers)) | (np.abs(numbers) > _LARGEST_NUMBER)).any():
        first = numbers[wrong][:1]
        found = "a label" if is_text(first).all() else f"{first[0]:g}"
        raise GameError(f"a stage is a whole number, but that of '{name}' is {found}", place)
    return numbers


def _place_rows(model: Model, data: Data, stages: Stages, owner: Ints, anyone: _Latest) -> None:
    first, last = np.full(model.players, stages.count), np.full(model.players, _ABSENT)
    np.minimum.at(first, owner, stages.of_variable)
    np.maximum.at(last, owner, stages.of_variable)
    # Only the rows of those who move more than once need a closer look.
    repeaters = np.flatnonzero(first < last)
    own = _Latest(data, np.where(owner[:, None] == repeaters, stages.of_variable[:, None], _ABSENT))
    for constraint in model.constraints:
        frame, rows = constraint.frame, stages.of_row[constraint.dual.span]
        if constraint.family is None:
            rows[:] = _ABSENT if constraint.semi_infinite else anyone.within(constraint.expr, frame)[:, 0]
        else:
            players = constraint.family.members(frame)
            rows[:] = last[players]
            if len(repeats := np.flatnonzero(np.isin(players, repeaters))) and not constraint.semi_infinite:
                found = own.within(constraint.expr, frame.take(repeats))
                latest = found[np.arange(len(repeats)), np.searchsorted(repeaters, players[repeats])]
                rows[repeats] = np.where(latest == _ABSENT, rows[repeats], latest)
        rows[rows == _ABSENT] = stages.count - 1
        if (region := constraint.region) is not None:
            _require_one_stage(region, stages.of_variable[region.positions], rows)


def _require_one_stage(region: Declaration, entries: Ints, rows: Ints) -> None:
    if (entries != rows[region.family.members(region.frame) - region.family.offset]).any():
        hint = "give them one stage, or write the limit with 'subject to'"
        raise GameError(f"the entries of a {region.region} are chosen together; {hint}", region.place)


class _Latest:
    """The latest stage among the variables in an expression, for each column of `stages`: one row a variable."""

    def __init__(self, data: Data, stages: Ints) -> None:
        self._data, self._stages = data, stages
        self._lets: dict[Table, Ints] = {}
        self._open: dict[Table, bool] = {}  # the lets being worked out, and whether each has read itself

    def within(self, expr: t.Expr, frame: Frame) -> Ints:
        latest = np.full((frame.size, self._stages.shape[1]), _ABSENT)
        if not frame.size or expr.is_Atom:
            return latest
        if isinstance(expr, t.Entry):
            table = expr.table
            if table.kind == "var":
                latest[:] = self._stages[table.span][self._data.locate(expr, frame)]
            is_moved = table.kind == "let" and not table.is_constant
            return self._of_let(table)[self._data.locate(expr, frame)] if is_moved else latest
        if isinstance(expr, t.Reduction):
            outer, back = frame.distinct(t.free_indices(expr))
            inner, parent = self._data.expand(outer, expr.clauses)
            np.maximum.at(latest, parent, self.within(expr.body, inner))
            return latest.take(back, axis=0)
        if isinstance(expr, t.Choice | t.Pick):
            for branch, rows in self._data.branches(expr, frame):
                latest[rows] = self.within(branch, frame.take(rows))
            return latest
        for operand in expr.args:
            latest = np.maximum(latest, self.within(operand, frame))
        return latest

    def _of_let(self, table: Table) -> Ints:
        """A recursive let is worked out again until nothing changes, as are the lets that it reads."""
        if table in self._open:
            self._open[table] = True
        elif table not in self._lets:
            self._lets[table] = np.full((table.layout.size, self._stages.shape[1]), _ABSENT)
            self._open[table], known = False, dict(self._lets)
            while True:
                check_time()
                before, found = self._lets[table], self.within(table.formula, table.frame)
                if not self._open[table] or (found == before).all():
                    break
                self._lets = {**known, table: found}
            self._lets[table] = found
            del self._open[table]
        return self._lets[table]
