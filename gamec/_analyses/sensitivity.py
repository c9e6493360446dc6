"""Derivatives of an equilibrium by the params.

They come from the linearised KKT system. Where that cannot tell (redundant constraints, a leader, a continuum of
constraints, a black box) they come from equilibria at nearby values.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gamec._analyses.sensitivity_kkt import Linearised, polished
from gamec._analyses.slopes import FIRST_STEP, one_sided_slope
from gamec._loading.compiled import CompiledGame
from gamec._loading.params import entry_position, param_table, param_values, with_entries
from gamec._records.result import Derivatives, ResultRecord
from gamec.backends.core.settings import Settings
from gamec.dsl.array_types import Floats
from gamec.dsl.model import Table
from gamec.grammar.deadline import OutOfTime, uncut
from gamec.grammar.errors import GameError

_NAMED = 4  # in a warning, before "and N more"
# A point's precision, and the error allowed in a slope: Newton is exact to rounding, other solvers to their tolerance.
_BY_NEWTON, _BY_SOLVING = (1e-14, 1e-5), (1e-8, 2e-2)
_NEARBY_TOL = 1e-10  # tighter than the default, since a difference quotient magnifies the error


def attach_sensitivity(game: CompiledGame, result: ResultRecord) -> None:
    result.extras["sensitivity"] = {}
    if result.certificate is None:
        result.warnings.append("there are no derivatives, as no equilibrium was found")
        return
    try:
        with np.errstate(all="ignore"), uncut():
            derivatives, notes = _Analysis(game, result).by(list(_scalars(game)))
    except OutOfTime as stop:
        result.warnings.append(f"there are no derivatives, as {stop}; raise --time-limit")
        return
    result.extras["sensitivity"] = derivatives
    result.warnings += notes + _omissions(game)
    if not any(not table.layout.axes for table in game.problem.model.params.values()):
        result.warnings.append("there are no derivatives, as the model has no scalar param; Python takes indexed ones")


def sensitivity(game: CompiledGame, result: ResultRecord, params: Sequence[str]) -> Derivatives:
    entries = [entry for name in params for entry in _named(game, name)] if params else list(_scalars(game))
    if result.certificate is not None and result.problem.binding.data is not game.problem.binding.data:
        result = game.verify(result, Settings())
    if result.certificate is None:
        raise GameError("there are no derivatives: this result is not an equilibrium of this game")
    with np.errstate(all="ignore"):
        derivatives, notes = _Analysis(game, result).by(entries)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return derivatives


def _scalars(game: CompiledGame) -> Iterator[tuple[Table, int]]:
    model = game.problem.model
    for name, table in model.params.items():
        is_number = not table.layout.axes and not table.is_text and name not in model.structural
        if is_number and np.isfinite(param_values(game, table)).all():
            yield table, 0


def _omissions(game: CompiledGame) -> list[str]:
    """Nobody expects a derivative by a count, but a fraction that is left out needs a word."""
    model = game.problem.model
    tables = [table for name, table in model.params.items() if name in model.structural and not table.layout.axes]
    names = [table.name for table in tables if not table.is_text and param_values(game, table)[0] % 1 > 0]
    return [f"there is no derivative by {_listed(names)}: it decides a set, subscript or condition"] if names else []


def _named(game: CompiledGame, label: str) -> list[tuple[Table, int]]:
    table = param_table(game, label)
    if table.is_text or table.name in game.problem.model.structural:
        why = "holds labels" if table.is_text else "decides a set, subscript or condition"
        raise GameError(f"there is no derivative by '{table.name}': it {why}", table.place)
    return [(table, k) for k in ([entry_position(table, label)] if "[" in label else range(table.layout.size))]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")


class _Analysis:
    def __init__(self, game: CompiledGame, result: ResultRecord) -> None:
        self._game, self._result, self._x = game, result, result.point.x
        program = game.problem.program
        self._has_kkt = program.is_plain
        self._linear: Linearised | None = None
        self._is_undetermined = np.full(len(self._x), program.model.is_system)
        duals = result.point.duals * (not program.model.is_system)
        if self._has_kkt and (solution := polished(game.problem, self._x, duals)):
            self._linear = Linearised(*solution)
            self._x, self._is_undetermined = self._linear.x, self._linear.is_undetermined
        self._precision, self._trusted = _BY_NEWTON if self._has_kkt else _BY_SOLVING

    def by(self, entries: Sequence[tuple[Table, int]]) -> tuple[Derivatives, list[str]]:
        """The derivatives, and the warnings that go with them."""
        names = self._game.problem.model.variable_names()
        derivatives: Derivatives = {}
        one_sided, undefined = [], []
        for table, position in entries:
            label = table.layout.name_at(table.name, position)
            slopes, is_two_sided = self._both_sides(table, position)
            derivatives[label] = {
                k: v + 0.0 if math.isfinite(v) else None for k, v in zip(names, slopes.tolist(), strict=True)
            }
            one_sided += [] if is_two_sided else [label]
            undefined += [label] if np.isnan(slopes[~self._is_undetermined]).any() else []
        return derivatives, self._warnings(names, one_sided, undefined) if entries else []

    def _warnings(self, names: list[str], one_sided: list[str], undefined: list[str]) -> list[str]:
        notes = []
        if one_sided:
            tie = self._linear.tie() if self._linear else None
            notes.append(
                f"the equilibrium is degenerate{f' ({tie})' if tie else ''}, so the derivatives by "
                f"{_listed(one_sided)} are one-sided: they hold for an increase, or else for the only valid change"
            )
        if self._is_undetermined.any():
            loose = _listed([names[j] for j in np.flatnonzero(self._is_undetermined)])
            notes.append(f"the equilibrium is degenerate or not isolated, so {loose} can have no derivatives")
        if undefined:
            notes.append(
                f"some derivatives by {_listed(undefined)} are undefined: the equilibrium may jump or split there"
            )
        if not self._has_kkt:
            notes.append("this model has no KKT system to differentiate; the derivatives come from nearby equilibria")
        return notes

    def _both_sides(self, table: Table, position: int) -> tuple[Floats, bool]:
        value = float(param_values(self._game, table)[position])
        if not math.isfinite(value):
            return np.zeros(len(self._x)), True

        def nearby(change: float) -> CompiledGame:
            return with_entries(self._game, table, {position: value + change})

        size = 2.0 ** math.frexp(value or 1.0)[1]  # a power of 2, so that the steps are exact
        up, down = (self._one_side(nearby, sign * FIRST_STEP * size) for sign in (1, -1))
        if np.isnan(up).all():
            return down, bool(np.isnan(down).all())
        noise = 1e3 * self._precision * np.maximum(1.0, np.abs(self._x)) / (FIRST_STEP * size)
        agree = np.abs(up - down) <= self._trusted * np.abs(up) + noise
        return up, bool((agree | np.isnan(up)).all())

    def _one_side(self, nearby: Callable[[float], CompiledGame], step: float) -> Floats:
        if self._is_undetermined.all():
            return np.full(len(self._x), np.nan)
        slopes = self._linear.derivative(lambda change: nearby(change).problem, step) if self._linear else None
        if slopes is None:
            noise = self._precision * np.maximum(1.0, np.abs(self._x))
            slopes = one_sided_slope(
                lambda change: self._follow(nearby(change)), self._x, step, noise=noise, trusted=self._trusted, levels=8
            )
        return np.where(self._is_undetermined, np.nan, slopes)

    def _follow(self, game: CompiledGame) -> Floats | None:
        if self._linear and (solution := polished(game.problem, self._x, self._linear.duals)):
            nearby = Linearised(*solution)
            return np.where(nearby.is_undetermined, np.nan, nearby.x)
        found = game.solve("auto", game.settings(self._result, tol=_NEARBY_TOL))
        if found.interrupted:
            raise KeyboardInterrupt
        return found.point.x if found.certificate else None
