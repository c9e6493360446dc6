"""Derivatives of an equilibrium by the params.

They come from the linearised KKT system. Where that cannot tell (redundant constraints, stages, a continuum of
constraints, a black box) they come from equilibria at nearby values.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from gamec._analyses.sensitivity_kkt import Linearised, polished
from gamec._analyses.sensitivity_outputs import Outputs
from gamec._analyses.sensitivity_params import Entries, default_entries, listed, named_entries
from gamec._analyses.slopes import FIRST_STEP, one_sided_slope
from gamec._loading.compiled import CompiledGame
from gamec._loading.params import param_values, with_entries
from gamec._records.result import DERIVATIVES, Derivatives, ResultRecord
from gamec.backends.core.settings import Settings
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats
from gamec.dsl.model import Table
from gamec.grammar.deadline import OutOfTime, uncut
from gamec.grammar.errors import GameError

# A point's precision, and the error allowed in a slope: Newton is exact to rounding, other solvers to their tolerance.
_BY_NEWTON, _BY_SOLVING = (1e-14, 1e-5), (1e-8, 2e-2)
_NEARBY_TOL = 1e-10  # tighter than the default, since a difference quotient magnifies the error


def attach_sensitivity(game: CompiledGame, result: ResultRecord, params: Sequence[str] = ()) -> None:
    result.extras.update({field: {} for field in DERIVATIVES.values()})
    if result.certificate is None:
        result.warnings.append("there are no derivatives, as no equilibrium was found")
        return
    entries, omissions = (named_entries(game, params), []) if params else default_entries(game)
    try:
        with np.errstate(all="ignore"), uncut():
            derivatives, notes = _Analysis(game, result).by(entries)
    except OutOfTime as stop:
        result.warnings.append(f"there are no derivatives, as {stop}; raise --time-limit")
        return
    result.extras.update({field: derivatives[kind] for kind, field in DERIVATIVES.items()})
    result.warnings += notes + omissions


def sensitivity(game: CompiledGame, result: ResultRecord, params: Sequence[str], kind: str) -> Derivatives:
    if kind not in DERIVATIVES:
        raise GameError(f"derivatives are of {', '.join(map(repr, DERIVATIVES))}, not of {kind!r}")
    entries = named_entries(game, params) if params else default_entries(game)[0]
    if result.certificate is not None and result.problem.binding.data is not game.problem.binding.data:
        result = game.verify(result, Settings())
    if result.certificate is None:
        raise GameError("there are no derivatives: this result is not an equilibrium of this game")
    with np.errstate(all="ignore"):
        derivatives, notes = _Analysis(game, result).by(entries)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return derivatives[kind]


class _Analysis:
    """A state is the variables, followed by the outputs."""

    def __init__(self, game: CompiledGame, result: ResultRecord) -> None:
        self._game, self._result, self._outputs = game, result, Outputs(game.problem)
        self._x, self._duals = result.point.x, result.point.duals
        program = game.problem.program
        self._has_kkt = program.is_plain
        self._linear: Linearised | None = None
        self._is_undetermined = np.full(len(self._x), program.model.is_system)
        if self._has_kkt and (solution := polished(game.problem, self._x, self._duals * (not program.model.is_system))):
            self._linear = Linearised(*solution)
            self._x, self._duals, self._is_undetermined = (
                self._linear.x,
                self._linear.duals,
                self._linear.is_undetermined,
            )
        self._precision, self._trusted = _BY_NEWTON if self._has_kkt else _BY_SOLVING
        self._state = self._state_at(game.runnable(), self._x, self._duals)
        self._noise = self._precision * np.maximum(1.0, np.abs(np.nan_to_num(self._state, posinf=0.0, neginf=0.0)))
        if self._linear:
            self._rounding = self._outputs.rounding(self._x, self._duals)
            self._noise[len(self._x) :] += self._rounding

    def _state_at(self, problem: Problem, x: Floats, duals: Floats) -> Floats:
        return np.concatenate([x, self._outputs.at(problem, x, duals)])

    def by(self, entries: Entries) -> tuple[dict[str, Derivatives], list[str]]:
        """The derivatives of each kind of entry, and the warnings that go with them."""
        names = {"variables": self._game.problem.model.variable_names(), **self._outputs.labels}
        derivatives: dict[str, Derivatives] = {kind: {} for kind in names}
        one_sided, undefined = [], []
        for table, position in entries:
            label = table.layout.name_at(table.name, position)
            slopes, is_two_sided = self._both_sides(table, position)
            numbers = (slope + 0.0 if math.isfinite(slope) else None for slope in slopes.tolist())
            for kind, labels in names.items():
                derivatives[kind][label] = dict(zip(labels, numbers, strict=False))
            one_sided += [] if is_two_sided else [label]
            undefined += [label] if np.isnan(slopes[: len(self._x)][~self._is_undetermined]).any() else []
        return derivatives, self._warnings(names["variables"], one_sided, undefined) if entries else []

    def _warnings(self, names: list[str], one_sided: list[str], undefined: list[str]) -> list[str]:
        notes = []
        if one_sided:
            tie = self._linear.tie() if self._linear else None
            notes.append(
                f"the equilibrium is degenerate{f' ({tie})' if tie else ''}, so the derivatives by "
                f"{listed(one_sided)} are one-sided: they hold for an increase, or else for the only valid change"
            )
        if self._is_undetermined.any():
            loose = listed([names[j] for j in np.flatnonzero(self._is_undetermined)])
            notes.append(f"the equilibrium is degenerate or not isolated, so {loose} can have no derivatives")
        if undefined:
            notes.append(
                f"some derivatives by {listed(undefined)} are undefined: the equilibrium may jump or split there"
            )
        if not self._has_kkt:
            notes.append("this model has no KKT system to differentiate; the derivatives come from nearby equilibria")
        return notes

    def _both_sides(self, table: Table, position: int) -> tuple[Floats, bool]:
        value = float(param_values(self._game, table)[position])
        if not math.isfinite(value):
            return np.zeros(len(self._state)), True

        @cache
        def nearby(change: float) -> CompiledGame:
            return with_entries(self._game, table, {position: value + change})

        size = 2.0 ** math.frexp(value or 1.0)[1]  # a power of 2, so that the steps are exact
        up, down = (self._one_side(nearby, sign * FIRST_STEP * size) for sign in (1, -1))
        if np.isnan(up[: len(self._x)]).all():
            return down, bool(np.isnan(down).all())
        noise = 1e3 * self._noise / (FIRST_STEP * size)
        agree = np.abs(up - down) <= self._trusted * np.abs(up) + noise
        return up, bool((agree | np.isnan(up)).all())

    def _one_side(self, nearby: Callable[[float], CompiledGame], step: float) -> Floats:
        def problem_at(change: float) -> Problem:
            return nearby(change).problem

        if self._is_undetermined.all():
            return np.full(len(self._state), np.nan)
        if self._linear and (move := self._linear.derivative(problem_at, step)):
            outputs = self._outputs.slopes(problem_at, (self._x, self._duals), move, step, self._rounding)
            return np.concatenate([move[0], outputs])
        slopes = one_sided_slope(
            lambda change: self._follow(nearby(change)),
            self._state, step, noise=self._noise, trusted=self._trusted, levels=8,
        )  # fmt: skip
        if self._linear:
            slopes[np.isnan(self._state_at(self._game.problem, *self._linear.determined()))] = np.nan
        return slopes

    def _follow(self, game: CompiledGame) -> Floats | None:
        if self._linear and (solution := polished(game.problem, self._x, self._duals)):
            return self._state_at(game.problem, *Linearised(*solution).determined())
        found = game.solve("auto", game.settings(self._result, tol=_NEARBY_TOL))
        if found.interrupted:
            raise KeyboardInterrupt
        return self._state_at(found.problem, found.point.x, found.point.duals) if found.certificate else None
