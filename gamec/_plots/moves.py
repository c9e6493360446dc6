"""What many moves would cost each player, whether it may make them, and the curve that shows it."""

from __future__ import annotations

from typing import Any

import numpy as np

from gamec._records.result import ResultRecord
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats, Ints

DOTS: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 4}
_CHUNK = 2_000_000  # entries of the graph at a time


def duals_for(problem: Problem, result: ResultRecord) -> Floats:
    return np.pad(np.nan_to_num(result.point.duals), (0, problem.rows - len(result.point.duals)))


def window(problem: Problem, variable: int, shown: Floats) -> tuple[float, float]:
    """The variable's range if it is not far wider than what there is to show; otherwise the part around that."""
    lower, upper = float(problem.lower[variable]), float(problem.upper[variable])
    low, high = float(shown.min()), float(shown.max())
    margin = max(abs(low), abs(high), high - low) or (upper - lower if 0 < upper - lower < np.inf else 1.0)
    if lower < upper <= lower + 8 * margin:
        return lower, upper
    low, high = max(lower, low - margin), min(upper, high + margin)
    return (low, high) if low < high else (low - margin, high + margin)


def allowed(problem: Problem, variable: int, values: Floats) -> Floats:
    """Ascending, and if the variable is discrete, rounded to those that it may take."""
    positions = np.full(len(values), variable)
    return np.unique(problem.nearest_values(positions, values))


def draw_curve(axes: Any, is_discrete: bool, places: Floats, heights: Floats, is_allowed: Bools, **style: Any) -> None:
    """Faint where a constraint forbids the move. Nothing lies between the values of a discrete variable."""
    axes.plot(places, np.where(is_allowed, heights, np.nan), **style, **(DOTS if is_discrete else {}))
    if not is_allowed.all():
        faint = {**DOTS, "marker": "x"} if is_discrete else {"linestyle": ":", "linewidth": 1}
        axes.plot(places, np.where(is_discrete & is_allowed, np.nan, heights), color=style["color"], **faint)


def outcomes(problem: Problem, x: Floats, w: Floats, duals: Floats) -> tuple[Floats, Floats]:
    """Each player's loss, and the constraint in each of its pairs, if it alone moves from a row of x to that of w."""
    responses, losses, rows = problem.program.responses, list[Floats](), list[Floats]()
    x = np.broadcast_to(x, w.shape)
    size = max(1, _CHUNK // sum(node.size for node in responses.plan.nodes))
    for chunk in (slice(start, start + size) for start in range(0, len(w), size)):
        values = responses.plan.run(problem.binding, problem.inputs(x[chunk], duals, w[chunk]))
        for found, output in ((losses, responses.losses), (rows, responses.constraints)):
            found.append(np.broadcast_to(output.take(values[output.node]), (len(w[chunk]), output.size)))
    return np.concatenate(losses), np.concatenate(rows)


def pairs_of(problem: Problem, player: int) -> Ints:
    return np.flatnonzero(problem.program.responses.players == player)
