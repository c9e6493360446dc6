"""Two scalar strategies in the plane: the feasible set, the best-response curves and the iterates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gamec._plots.moves import DOTS, allowed, duals_for, outcomes, pairs_of, window
from gamec._plots.semi_infinite import Panel, constraint_panels, with_finite_rows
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
_MANY_ROWS = 400  # constraints, beyond which a fine grid takes seconds
_ZOOMS = 1, 4, 16, 64
_VISIBLE = 1e-3  # the least share of the picture that can be made out
_PROBED_SIDE = 81  # of the grid on which infinite constraints are searched


def suits(problem: Problem) -> bool:
    if problem.program.is_staged:  # best responses to each other would leave out who moves first
        return False
    is_pair = problem.players == 2 and problem.owner[0] != problem.owner[-1] and not problem.program.is_price.any()
    return (
        problem.size == 2 and bool(is_pair or problem.model.is_system) and bool((problem.lower < problem.upper).all())
    )


def draw(figure: Any, problem: Problem, result: ResultRecord) -> None:
    x, paths = result.point.x, [np.array(path) for path in result.paths]
    visited = np.concatenate([*paths, [x]])
    near = visited[(np.abs(visited - x) <= 20 * np.maximum(1.0, np.abs(x))).all(axis=1)]
    axes = draw_game(
        figure, problem, result, near, constraint_panels(problem, result), may_zoom=bool(result.certificate)
    )
    if len(np.unique(visited, axis=0)) > 1:
        _draw_paths(axes, paths)
    answer = "solution" if result.status == Status.FEASIBLE else "equilibrium"
    name = answer if result.certificate else "best point, not an answer"
    mark_point(axes, x[0], x[1], result, f"{name} ({x[0] + 0.0:.4g}, {x[1] + 0.0:.4g})")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    title_result(figure, result)


def draw_game(
    figure: Any,
    problem: Problem,
    result: ResultRecord,
    shown: Floats,
    beside: Sequence[Panel] = (),
    *,
    may_zoom: bool = False,
) -> Any:
    """The feasible set and the best responses, around the points that are to be shown. Gives their axes."""
    x, windows = result.point.x, [window(problem, j, shown[:, j]) for j in range(2)]
    figure.set_size_inches(6.0 + 3.6 * bool(beside), 6.2)
    cells = figure.add_gridspec(len(beside) or 1, 1 + bool(beside), width_ratios=[5, 3] if beside else None)
    axes = figure.add_subplot(cells[:, 0])
    for row, panel in enumerate(beside):
        panel(figure.add_subplot(cells[row, 1], box_aspect=0.75))
    problem, windows = _in_view(problem, result, windows, may_zoom)
    duals = duals_for(problem, result)
    _feasible_set(axes, problem, windows, duals)
    for own in range(2):
        player = int(problem.owner[own])
        if problem.model.family_of(player).kind == "player":
            curve = _Responder(problem, x, duals, own).curve(windows)
            label = f"best response of {plain(problem.model.player_name(player), 24)}"
            line = {"linewidth": 3 - own * 1.2, "solid_capstyle": "round"}
            style = {**DOTS, "markersize": 11 - 5 * own} if problem.is_discrete[1 - own] else line
            axes.plot(*curve.T, color=COLOURS[own], label=label, **style)
    for j, letter in enumerate("xy"):
        low, high = min(windows[j][0], x[j]), max(windows[j][1], x[j])
        limits = low - 0.03 * (high - low), high + 0.03 * (high - low)
        axes.set(**{f"{letter}label": plain(problem.model.variable_name(j)), f"{letter}lim": limits})
    return axes


def _in_view(
    problem: Problem, result: ResultRecord, windows: list[Window], may_zoom: bool
) -> tuple[Problem, list[Window]]:
    """The game with finitely many rows, and windows that close in on a feasible set that is too small to see."""
    views = []
    for zoom in _ZOOMS if may_zoom and not problem.program.has_externs else (1,):
        near = [
            (x + (low - x) / zoom, x + (high - x) / zoom)
            for x, (low, high) in zip(result.point.x, windows, strict=True)
        ]
        points = _lattice(near, _PROBED_SIDE if problem.rows <= _MANY_ROWS else _PROBED_SIDE // 4)
        finite = with_finite_rows(problem, result, points) if problem.program.semi_infinite else problem
        views.append((finite, near if zoom > 1 else windows))
        if problem.program.has_externs:
            break
        rows = finite.constraints(points, duals_for(finite, result))[:, ~finite.program.is_equality]
        if (rows <= 0).all(axis=1).mean() >= _VISIBLE:
            return views[-1]
    return views[0]


def _draw_paths(axes: Any, paths: Sequence[Floats]) -> None:
    """A line for each attempt: the jump from one to the next is no step of the method."""
    is_few = sum(map(len, paths)) <= _MARKED_ITERATES
    style = {"marker": "o", "zorder": 4} if is_few else {"alpha": 0.6, "zorder": 1.8}
    for k, path in enumerate(paths):
        axes.plot(*path.T, color="#555555", linewidth=0.8, markersize=2.5, label=None if k else "iterates", **style)
    starts = np.array([path[0] for path in paths])
    square = {"marker": "s", "color": "white", "markeredgecolor": "#555555", "linestyle": "", "zorder": 5}
    axes.plot(*starts[0], label="start", **square)
    if len(paths) > 1:
        axes.plot(*starts[1:].T, label="restarts", markersize=3.5, **square)


def _lattice(windows: list[Window], count: int) -> Floats:
    return np.stack(np.meshgrid(*(np.linspace(*limits, count) for limits in windows)), axis=-1).reshape(-1, 2)


def _feasible_set(axes: Any, problem: Problem, windows: list[Window], duals: Floats) -> None:
    count = 21 if problem.program.has_externs else 161 if problem.rows <= _MANY_ROWS else 41
    points = _lattice(windows, count)
    across, up = points.T.reshape(2, count, count)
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
        is_costly = problem.program.has_externs or problem.rows > _MANY_ROWS
        self._rivals, self._coarse, self._fine, self._zooms = (21, 15, 3, 2) if is_costly else (241, 201, 5, 4)

    def curve(self, windows: list[Window]) -> Floats:
        own, (low, high) = self._own, windows[self._own]
        rivals = np.append(np.linspace(*windows[1 - own], self._rivals), self._x[1 - own])
        rivals = allowed(self._problem, 1 - own, rivals)
        best = self._best(rivals, low, high)
        if self._problem.is_discrete[own]:
            rivals, best = self._with_ties(rivals, best, low, high)
        points = np.column_stack([best, rivals] if own == 0 else [rivals, best])
        if self._problem.is_discrete[1 - own]:
            return points
        if not self._problem.program.has_externs and convex_players(self._problem)[self._player]:
            return points  # its best responses form an interval, so a jump is a stretch of indifference
        steps = np.abs(np.diff(best))
        around = np.fmax(np.append(steps[1:], 0.0), np.insert(steps[:-1], 0, 0.0))
        return np.insert(
            points, np.flatnonzero(steps > np.maximum(_JUMP * (high - low), 3 * around)) + 1, np.nan, axis=0
        )

    def _with_ties(self, rivals: Floats, best: Floats, low: float, high: float) -> tuple[Floats, Floats]:
        """Whole numbers tie often, and an equilibrium may lie on either of two best responses."""
        moves = np.tile(allowed(self._problem, self._own, np.linspace(low, high, self._coarse)), (len(rivals), 1))
        least = self._costs(rivals, best[:, None])
        is_tied = np.isclose(self._costs(rivals, moves), least, rtol=1e-12, atol=0.0) & np.isfinite(least)
        return rivals[np.nonzero(is_tied)[0]], moves[is_tied]

    def _rounded(self, moves: Floats) -> Floats:
        return self._problem.nearest_values(np.full(moves.size, self._own), moves.ravel()).reshape(moves.shape)

    def _best(self, rivals: Floats, low: float, high: float) -> Floats:
        lower, upper = self._problem.lower[self._own], self._problem.upper[self._own]
        # The best response may lie outside the picture, and must then not be drawn along its edge.
        beyond = (high - low) * np.geomspace(0.05, 100, 2 + self._coarse // 12)
        moves = np.concatenate([low - beyond, np.linspace(low, high, self._coarse), high + beyond])
        places = allowed(self._problem, self._own, moves.clip(lower, upper))
        spacing = np.maximum(np.diff(places, prepend=places[0]), np.diff(places, append=places[-1]))
        costs = self._costs(rivals, np.tile(places, (len(rivals), 1)))
        best, radius = places[costs.argmin(axis=1), None], spacing[costs.argmin(axis=1), None]
        for _ in range(self._zooms):
            moves = np.clip(best + radius * np.arange(-self._fine, self._fine + 1) / self._fine, lower, upper)
            moves = self._rounded(moves)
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
