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
from gamec._api.game import Game
from gamec._api.params import entry_position, param_table, param_values, with_entries
from gamec._api.result import Result
from gamec.dsl.array_types import Floats
from gamec.dsl.model import Table
from gamec.grammar.errors import GameError

Derivatives = dict[str, dict[str, float | None]]

_NAMED = 4


def attach_sensitivity(game: Game, result: Result) -> None:
    result._extras["sensitivity"] = {}
    if result.certificate is None:
        result.warnings.append("there are no derivatives, as no equilibrium was found")
        return
    with np.errstate(all="ignore"):
        result._extras["sensitivity"], notes = _Analysis(game, result).by(list(_scalars(game)))
    result.warnings += notes + _omissions(game)
    if not any(not table.layout.axes for table in game._problem.model.params.values()):
        result.warnings.append("there are no derivatives, as the model has no scalar param; Python takes indexed ones")


def sensitivity(game: Game, result: Result, params: Sequence[str]) -> Derivatives:
    if not isinstance(result, Result) or not all(isinstance(name, str) for name in params):
        raise GameError('give a result and then names of params, as in game.sensitivity(result, "cost")')
    entries = [entry for name in params for entry in _named(game, name)] if params else list(_scalars(game))
    if result.certificate is not None and result._problem.binding.data is not game._problem.binding.data:
        result = game.verify(result)
    if result.certificate is None:
        raise GameError("there are no derivatives: this result is not an equilibrium of this game")
    with np.errstate(all="ignore"):
        derivatives, notes = _Analysis(game, result).by(entries)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return derivatives


def _scalars(game: Game) -> Iterator[tuple[Table, int]]:
    model = game._problem.model
    for name, table in model.params.items():
        is_number = not table.layout.axes and not table.is_text and name not in model.structural
        if is_number and np.isfinite(param_values(game, table)).all():
            yield table, 0


def _omissions(game: Game) -> list[str]:
    """Nobody expects a derivative by a count, but a fraction that is left out needs a word."""
    model = game._problem.model
    tables = [table for name, table in model.params.items() if name in model.structural and not table.layout.axes]
    names = [table.name for table in tables if not table.is_text and param_values(game, table)[0] % 1 > 0]
    return [f"there is no derivative by {_listed(names)}: it decides a set, subscript or condition"] if names else []


def _named(game: Game, label: str) -> list[tuple[Table, int]]:
    table = param_table(game, label)
    if table.is_text or table.name in game._problem.model.structural:
        why = "holds labels" if table.is_text else "decides a set, subscript or condition"
        raise GameError(f"there is no derivative by '{table.name}': it {why}", table.place)
    return [(table, k) for k in ([entry_position(table, label)] if "[" in label else range(table.layout.size))]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")


class _Analysis:
    def __init__(self, game: Game, result: Result) -> None:
        self._game, self._result, self._x = game, result, result._certificate.x
        program = game._problem.program
        self._has_kkt = program.is_plain
        self._linear: Linearised | None = None
        self._is_undetermined = np.full(len(self._x), program.model.is_system)
        duals = result._certificate.duals * (not program.model.is_system)
        if self._has_kkt and (solution := polished(game._problem, self._x, duals)):
            self._linear = Linearised(*solution)
            self._x, self._is_undetermined = self._linear.x, self._linear.is_undetermined
        # Newton's answers are exact to rounding; the others only as far as their tolerances go.
        self._precision, self._trusted = (1e-14, 1e-5) if self._has_kkt else (1e-8, 2e-2)

    def by(self, entries: Sequence[tuple[Table, int]]) -> tuple[Derivatives, list[str]]:
        """The derivatives, and the warnings that go with them."""
        names = self._game._problem.model.variable_names()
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

        def nearby(change: float) -> Game:
            return with_entries(self._game, table, {position: value + change})

        size = 2.0 ** math.frexp(value or 1.0)[1]  # a power of 2, so that the steps are exact
        up, down = (self._one_side(nearby, sign * FIRST_STEP * size) for sign in (1, -1))
        if np.isnan(up).all():
            return down, bool(np.isnan(down).all())
        noise = 1e3 * self._precision * np.maximum(1.0, np.abs(self._x)) / (FIRST_STEP * size)
        agree = np.abs(up - down) <= self._trusted * np.abs(up) + noise
        return up, bool((agree | np.isnan(up)).all())

    def _one_side(self, nearby: Callable[[float], Game], step: float) -> Floats:
        if self._is_undetermined.all():
            return np.full(len(self._x), np.nan)
        slopes = self._linear.derivative(lambda change: nearby(change)._problem, step) if self._linear else None
        if slopes is None:
            noise = self._precision * np.maximum(1.0, np.abs(self._x))
            slopes = one_sided_slope(
                lambda change: self._follow(nearby(change)), self._x, step, noise=noise, trusted=self._trusted, levels=8
            )
        return np.where(self._is_undetermined, np.nan, slopes)

    def _follow(self, game: Game) -> Floats | None:
        if self._linear and (solution := polished(game._problem, self._x, self._linear.duals)):
            nearby = Linearised(*solution)
            return np.where(nearby.is_undetermined, np.nan, nearby.x)
        found = game.solve(start=self._result, tol=1e-10)
        if found._interrupted:
            raise KeyboardInterrupt
        return found._certificate.x if found.certificate else None
