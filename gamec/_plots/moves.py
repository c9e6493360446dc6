"""The numbers behind the pictures: what many moves would cost each player, and whether it may make them."""

from __future__ import annotations

import numpy as np

from gamec._records.result import ResultRecord
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats, Ints

_CHUNK = 2_000_000  # entries of the graph at a time


def duals_for(problem: Problem, result: ResultRecord) -> Floats:
    return np.pad(np.nan_to_num(result.point.duals), (0, problem.rows - len(result.point.duals)))


def window(problem: Problem, variable: int, shown: Floats) -> tuple[float, float]:
    """The variable's range if it is not far wider than what there is to show; otherwise the part around that."""
    lower, upper = float(problem.lower[variable]), float(problem.upper[variable])
    low, high = float(shown.min()), float(shown.max())
    margin = max(abs(low), abs(high), high - low) or 1.0
    if lower < upper <= lower + 8 * margin:
        return lower, upper
    low, high = max(lower, low - margin), min(upper, high + margin)
    return (low, high) if low < high else (low - margin, high + margin)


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
