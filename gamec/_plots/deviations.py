"""Each player's payoff as it alone moves away from the result; for a system, the slack of each constraint."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from gamec._plots.moves import allowed, draw_curve, duals_for, outcomes, pairs_of, window
from gamec._plots.semi_infinite import Panel, constraint_panels, with_finite_rows
from gamec._plots.stages import early_panels, in_last_stage
from gamec._plots.style import (
    COLOURS,
    FAILED,
    LARGE_FAMILY,
    histogram,
    legend_below,
    mark_point,
    panels,
    plain,
    say,
    title_result,
)
from gamec._records.result import ResultRecord
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats, Ints

_PLAYERS = 9  # three by three panels stay legible
_OF_MANY = 3  # players of a large family, beside its distributions
_DISTRIBUTIONS = 3
_PROBES = 41  # points of a curve at which infinite constraints are searched
_CURVES = 4  # in a panel, with room for their legend
_BARS = 30  # as many labels as fit down a page
_SLACK = 1e-6  # of a row's scale, so that a binding constraint is not drawn as broken


def draw(figure: Any, problem: Problem, result: ResultRecord) -> None:
    extras = [*_distributions(result), *constraint_panels(problem, result)]
    early = early_panels(problem, result) if problem.program.is_staged else []
    problem = in_last_stage(problem, result) if early else problem
    is_player = np.concatenate([np.full(f.layout.size, f.kind == "player") for f in problem.model.families])
    candidates = np.flatnonzero(is_player & problem.owners_of(problem.lower < problem.upper))
    if not len(candidates):
        _draw_values(figure, problem, result, [*early, *extras])
        return
    most = _PLAYERS - len(early) if len(candidates) <= LARGE_FAMILY else _OF_MANY
    players = candidates[:most]
    if not result.certificate:  # those who have most to gain
        urge = np.nan_to_num(result.point.gains / np.maximum(result.point.scales.players, 1e-150))
        players = np.sort(candidates[np.argsort(-urge[candidates], kind="stable")[:most]])
    if problem.program.semi_infinite:
        problem = with_finite_rows(problem, result, _single_moves(problem, result, players))
    study, cells = _Study(problem, result), panels(figure, len(early) + len(players) + len(extras))
    own: list[Panel] = [partial(study.draw, player=player) for player in players.tolist()]
    for axes, panel in zip(cells, [*early, *own, *extras], strict=True):
        panel(axes)
    figure.set_figheight(figure.get_figheight() * (1.15 if any(axes.get_legend() for axes in cells) else 1))
    if study.has_forbidden:
        marks = "Dotted or crossed" if problem.is_discrete.any() else "Dotted"
        figure.supxlabel(f"{marks}: a constraint forbids the move.", fontsize=9, color="#555555")
    some = f", {len(players)} of {len(candidates):,} players" if len(players) < len(candidates) else ""
    title_result(figure, result, f": payoffs when one player moves alone{some}")


def _distributions(result: ResultRecord) -> list[Panel]:
    def panel(label: str, values: Floats) -> Panel:
        def draw_panel(axes: Any) -> None:
            histogram(axes, values, label, COLOURS[0] if result.certificate else FAILED)
            axes.set_title(f"all {len(values):,} entries")

        return draw_panel

    tables = [(item.name, values) for item, values in result.sections["variables"]]
    tables += [(f"payoff of {item.name}", values) for item, values in result.sections["payoffs"]]
    return [panel(*table) for table in tables if len(table[1]) > LARGE_FAMILY][:_DISTRIBUTIONS]


def _drawn_variables(problem: Problem, result: ResultRecord, player: int) -> Ints:
    own = np.flatnonzero((problem.owner == player) & (problem.lower < problem.upper))
    return np.sort(own[np.argsort(-np.abs(result.point.deviation - result.point.x)[own], kind="stable")[:_CURVES]])


def _single_moves(problem: Problem, result: ResultRecord, players: Ints) -> Floats:
    """Points along the curves that will be drawn."""
    x, blocks = result.point.x, []
    for j in np.concatenate([_drawn_variables(problem, result, player) for player in players.tolist()]).tolist():
        blocks.append(np.tile(x, (_PROBES, 1)))
        blocks[-1][:, j] = np.linspace(*window(problem, j, np.array([x[j], result.point.deviation[j]])), _PROBES)
    return np.concatenate(blocks)


class _Study:
    def __init__(self, problem: Problem, result: ResultRecord) -> None:
        self._problem, self._result, self._found = problem, result, result.point
        self._x, self._duals = self._found.x, duals_for(problem, result)
        self._payoffs = problem.payoffs(self._x, self._duals)
        self._losses, self._rows = (a[0] for a in outcomes(problem, self._x, self._x[None], self._duals))
        self._samples = (
            21 if problem.program.has_externs or problem.size > 20_000 else 161 if problem.size < 2000 else 41
        )
        known = np.nan_to_num(self._found.scales.rows, nan=1.0)  # a time limit may have left them unmeasured
        self._row_scales = np.concatenate([known, np.ones(problem.rows - len(known))])
        self.has_forbidden = False

    def draw(self, axes: Any, player: int) -> None:
        problem, x = self._problem, self._x
        own = np.flatnonzero((problem.owner == player) & (problem.lower < problem.upper))
        equations = self._equations(player)
        for colour, j in zip(COLOURS, _drawn_variables(problem, self._result, player).tolist(), strict=False):
            values, payoffs, is_allowed = self._curve(player, j, equations)
            places = values if len(own) == 1 else values - x[j]
            label = plain(problem.model.variable_name(j), 24)
            draw_curve(axes, problem.is_discrete[j], places, payoffs, is_allowed, color=colour, label=label)
            self.has_forbidden |= not is_allowed.all()
        mark_point(axes, x[own[0]] if len(own) == 1 else 0.0, self._payoffs[player], self._result)
        _tame(axes, self._payoffs[player], self._found.scales.players[player])
        aim = "payoff" if problem.signs[player] < 0 else "cost"
        axes.set(
            title=plain(problem.model.player_name(player), 36), ylabel=aim + ", equations priced" * bool(len(equations))
        )
        if len(own) == 1:
            axes.set_xlabel(plain(problem.model.variable_name(int(own[0]))))
        else:
            axes.set_xlabel("change in one variable" + (f" ({_CURVES} of {len(own):,})" if len(own) > _CURVES else ""))
            legend_below(axes)

    def _equations(self, player: int) -> Ints:
        """No single variable can move along an equation, so these enter the Lagrangian instead."""
        program, pairs = self._problem.program, pairs_of(self._problem, player)
        rows = program.responses.rows[pairs]
        return pairs[program.is_equality[rows] & ~program.is_region[rows]]

    def _curve(self, player: int, j: int, equations: Ints) -> tuple[Floats, Floats, Bools]:
        problem, x, program = self._problem, self._x, self._problem.program
        limits = window(problem, j, np.array([x[j], self._found.deviation[j]]))
        values = allowed(problem, j, np.append(np.linspace(*limits, self._samples), x[j]))
        w = self._moved(j, values)
        losses, rows = outcomes(problem, x, w, self._duals)
        relaxed = program.responses.rows[equations]
        multipliers = self._duals[relaxed] / np.where(program.row_owner[relaxed] < 0, problem.weights[player], 1.0)
        change = losses[:, player] - self._losses[player] + (rows - self._rows)[:, equations] @ multipliers
        pairs = np.setdiff1d(pairs_of(problem, player), equations)
        numbers = program.responses.rows[pairs]
        excess = np.where(program.is_equality[numbers], np.abs(rows[:, pairs]), rows[:, pairs])
        is_allowed = (excess <= _SLACK * self._row_scales[numbers] + 1e-12).all(axis=1)
        return values, self._payoffs[player] + problem.signs[player] * change, np.asarray(is_allowed)

    def _moved(self, j: int, values: Floats) -> Floats:
        """In a simplex the other entries make room, in proportion."""
        problem, x = self._problem, self._x
        w = np.tile(x, (len(values), 1))
        for regions in problem.regions:
            if regions.kind == "simplex" and len(group := regions.groups[regions.positions == j]):
                others = regions.positions[(regions.groups == group[0]) & (regions.positions != j)]
                shares = x[others] + 1e-300
                w[:, others] = np.outer(regions.extents[group[0]] - values, shares / shares.sum())
        w[:, j] = values
        return w


def _tame(axes: Any, centre: float, scale: float) -> None:
    """A payoff that explodes at one end must not flatten the rest, nor may rounding look like a slope."""
    heights = np.concatenate([line.get_ydata() for line in axes.lines])
    heights, unit = heights[np.isfinite(heights)], scale if 0 < scale < np.inf else 1.0
    distances = np.abs(heights - centre)
    distances = distances[distances > 1e-7 * unit + 1e-14 * abs(centre)]
    if not np.isfinite(centre):
        say(axes, "undefined here")
    elif not len(distances):
        axes.set_ylim(centre - 0.1 * max(unit, abs(centre)), centre + 0.1 * max(unit, abs(centre)))
    elif (reach := 4 * np.quantile(distances, 0.7)) < distances.max() / 2:
        low, high = max(heights.min(), centre - reach), min(heights.max(), centre + reach)
        axes.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))


def _draw_values(figure: Any, problem: Problem, result: ResultRecord, extras: list[Panel]) -> None:
    """With no payoff to draw: the variables, and the constraints that are nearest to failing."""
    found, program = result.point, problem.program
    rows = problem.constraints(found.x, duals_for(problem, result))
    slack = np.where(program.is_equality, -np.abs(rows), -rows)
    listed = ~program.is_region
    for constraint in result.problem.program.semi_infinite:
        listed[constraint.dual.span] = False
    tightest = np.sort(np.flatnonzero(listed)[np.argsort(slack[listed], kind="stable")[:_BARS]])
    few = [table.span for table in problem.model.variables if table.layout.size <= LARGE_FAMILY]
    shown = [j for span in few for j in range(span.start, span.stop)][:_BARS]
    charts = [("variables", list(map(problem.model.variable_name, shown)), found.x[shown])] * bool(shown)
    if len(tightest):
        charts.append(("slack of the constraints", [problem.row_name(int(row)) for row in tightest], slack[tightest]))
    cells = panels(figure, len(charts) + len(extras))
    for axes, panel in zip(cells[len(charts) :], extras, strict=True):
        panel(axes)
    for axes, (title, labels, values) in zip(cells, charts, strict=False):
        axes.barh(range(len(values)), np.nan_to_num(values), color=COLOURS[0] if result.certificate else FAILED)
        axes.set_yticks(range(len(values)), [plain(label, 30) for label in labels])
        axes.set_title(title)
        axes.locator_params(axis="x", nbins=3)
        axes.invert_yaxis()
    figure.set_figheight(max([figure.get_figheight(), *(1.4 + 0.18 * len(labels) for _, labels, _ in charts)]))
    title_result(figure, result)
