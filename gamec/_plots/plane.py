"""Two scalar strategies in the plane: the feasible set, the best-response curves and the iterates."""

from __future__ import annotations

from typing import Any

import numpy as np

from gamec._plots.moves import duals_for, outcomes, pairs_of, window
from gamec._plots.style import COLOURS, mark_point, plain, title_result
from gamec._records.result import ResultRecord
from gamec.backends.core.status import Status
from gamec.compiler.convexity.players import convex_players
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

Window = tuple[float, float]

_FEASIBLE = "#e4efe4"
_EDGE = "#6b8f6b"
_JUMP = 0.08  # of the window
_MARKED_ITERATES = 60  # more markers would hide the curves


def suits(problem: Problem) -> bool:
    is_pair = problem.players == 2 and problem.owner[0] != problem.owner[-1] and not problem.program.is_price.any()
    return (
        problem.size == 2 and bool(is_pair or problem.model.is_system) and bool((problem.lower < problem.upper).all())
    )


def draw(figure: Any, problem: Problem, result: ResultRecord) -> None:
    x, duals = result.point.x, duals_for(problem, result)
    path = np.array([*result.path, x])
    near = path[(np.abs(path - x) <= 20 * np.maximum(1.0, np.abs(x))).all(axis=1)]
    windows = [window(problem, j, near[:, j]) for j in range(2)]
    figure.set_size_inches(6.0, 6.2)
    axes = figure.add_subplot()
    _feasible_set(axes, problem, windows, duals)
    for own in range(2):
        player = int(problem.owner[own])
        if problem.model.family_of(player).kind == "player":
            curve = _Responder(problem, x, duals, own).curve(windows)
            label = f"best response of {plain(problem.model.player_name(player), 24)}"
            axes.plot(*curve.T, color=COLOURS[own], linewidth=3 - own * 1.2, label=label, solid_capstyle="round")
    if len(np.unique(path, axis=0)) > 1:
        style = {"marker": "o", "zorder": 4} if len(path) <= _MARKED_ITERATES else {"alpha": 0.6, "zorder": 1.8}
        axes.plot(*path.T, color="#555555", linewidth=0.8, markersize=2.5, label="iterates", **style)
        axes.plot(*path[0], marker="s", color="white", markeredgecolor="#555555", linestyle="", label="start", zorder=5)
    answer = "solution" if result.status == Status.FEASIBLE else "equilibrium"
    name = answer if result.certificate else "best point, not an answer"
    mark_point(axes, x[0], x[1], result, f"{name} ({x[0] + 0.0:.4g}, {x[1] + 0.0:.4g})")
    for j, letter in enumerate("xy"):
        low, high = min(windows[j][0], x[j]), max(windows[j][1], x[j])
        limits = low - 0.03 * (high - low), high + 0.03 * (high - low)
        axes.set(**{f"{letter}label": plain(problem.model.variable_name(j)), f"{letter}lim": limits})
    figure.legend(loc="outside lower center", ncols=2)
    title_result(figure, result)


def _feasible_set(axes: Any, problem: Problem, windows: list[Window], duals: Floats) -> None:
    count = 21 if problem.program.has_externs else 161 if problem.rows <= 200 else 41
    across, up = np.meshgrid(*(np.linspace(*limits, count) for limits in windows))
    points = np.stack([across.ravel(), up.ravel()], axis=1)
    rows = problem.constraints(points, duals)
    is_equality = problem.program.is_equality
    excess = rows[:, ~is_equality]
    sizes = np.nanmax(np.where(np.isfinite(excess), np.abs(excess), np.nan), axis=0, initial=1e-300)
    worst = np.nan_to_num(excess / sizes, nan=1.0).clip(-1, 1).max(axis=1, initial=-1.0).reshape(count, count)
    axes.contourf(across, up, worst, levels=[-2, 1e-12], colors=[_FEASIBLE], zorder=0)
    axes.fill([], [], color=_FEASIBLE, label="where the inequalities hold" if is_equality.any() else "feasible set")
    for level in (worst, *rows[:, is_equality].T.reshape(-1, count, count)):
        if np.nanmin(level) < 0 < np.nanmax(level):
            axes.contour(across, up, level, levels=[0], colors=[_EDGE], linewidths=0.8 if level is worst else 1.6)
    if is_equality.any():
        axes.plot([], [], color=_EDGE, linewidth=1.6, label="equations")


class _Responder:
    """Best responses by a grid that closes in on its best point. What is `fixed` of its own stays as in the result."""

    def __init__(self, problem: Problem, x: Floats, duals: Floats, own: int) -> None:
        self._problem, self._x, self._duals, self._own = problem, x, duals, own
        self._player = int(problem.owner[own])
        self._pairs = pairs_of(problem, self._player)
        is_costly = problem.program.has_externs or problem.rows > 200
        self._rivals, self._coarse, self._fine, self._zooms = (21, 15, 3, 2) if is_costly else (241, 201, 5, 4)

    def curve(self, windows: list[Window]) -> Floats:
        own, (low, high) = self._own, windows[self._own]
        rivals = np.union1d(np.linspace(*windows[1 - own], self._rivals), self._x[1 - own])
        best = self._best(rivals, low, high)
        points = np.column_stack([best, rivals] if own == 0 else [rivals, best])
        if not self._problem.program.has_externs and convex_players(self._problem)[self._player]:
            return points  # its best responses form an interval, so a jump is a stretch of indifference
        steps = np.abs(np.diff(best))
        around = np.fmax(np.append(steps[1:], 0.0), np.insert(steps[:-1], 0, 0.0))
        return np.insert(
            points, np.flatnonzero(steps > np.maximum(_JUMP * (high - low), 3 * around)) + 1, np.nan, axis=0
        )

    def _best(self, rivals: Floats, low: float, high: float) -> Floats:
        lower, upper = self._problem.lower[self._own], self._problem.upper[self._own]
        # The best response may lie outside the picture, and must then not be drawn along its edge.
        beyond = (high - low) * np.geomspace(0.05, 100, 2 + self._coarse // 12)
        moves = np.concatenate([low - beyond, np.linspace(low, high, self._coarse), high + beyond])
        places = np.unique(moves.clip(lower, upper))
        spacing = np.maximum(np.diff(places, prepend=places[0]), np.diff(places, append=places[-1]))
        costs = self._costs(rivals, np.tile(places, (len(rivals), 1)))
        best, radius = places[costs.argmin(axis=1), None], spacing[costs.argmin(axis=1), None]
        for _ in range(self._zooms):
            moves = np.clip(best + radius * np.arange(-self._fine, self._fine + 1) / self._fine, lower, upper)
            costs, radius = self._costs(rivals, moves), radius / self._fine
            best = np.take_along_axis(moves, costs.argmin(axis=1)[:, None], axis=1)
        return np.where(np.isfinite(costs.min(axis=1)), best[:, 0], np.nan)

    def _costs(self, rivals: Floats, moves: Floats) -> Floats:
        problem = self._problem
        x = np.tile(self._x, (moves.size, 1))
        x[:, 1 - self._own] = np.repeat(rivals, moves.shape[1])
        w = x.copy()
        w[:, self._own] = moves.ravel()
        losses, rows = outcomes(problem, x, w, self._duals)
        rows = rows[:, self._pairs].reshape(*moves.shape, -1)
        # A grid meets an equation only by crossing it.
        crosses = rows * np.concatenate([rows[:, 1:], rows[:, -1:]], axis=1) <= 0
        holds = np.where(problem.program.is_equality[problem.program.responses.rows[self._pairs]], crosses, rows <= 0)
        costs = losses[:, self._player].reshape(moves.shape)
        return np.where(holds.all(axis=2) & ~np.isnan(costs), costs, np.inf)
