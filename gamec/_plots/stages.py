"""Each early mover's payoff against its own move, with the later stages' reactions counted."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gamec._plots.moves import allowed, draw_curve, duals_for, window
from gamec._plots.semi_infinite import Panel
from gamec._plots.style import COLOURS, legend_below, mark_point, plain
from gamec._records.result import ResultRecord
from gamec.compiler.problem.problem import Problem

if TYPE_CHECKING:
    from gamec.backends.stages.order import Mover
    from gamec.backends.stages.study import Study

_MOVERS = 6  # which leaves a row of panels for the last stage
_CURVES = 4
_SAMPLES, _DEAR_SAMPLES = 121, 15  # each is a solve of the later stages


def in_last_stage(problem: Problem, result: ResultRecord) -> Problem:
    """With the earlier moves frozen."""
    stages, x = problem.model.stages, np.clip(result.point.x, problem.lower, problem.upper)
    is_early = stages.of_variable < stages.count - 1
    return problem.with_bounds(np.where(is_early, x, problem.lower), np.where(is_early, x, problem.upper))


def early_panels(problem: Problem, result: ResultRecord) -> list[Panel]:
    """The earliest movers, or if the result failed, first those who gain."""
    from gamec.backends.stages.study import Study

    found = result.point
    study = Study(problem, np.clip(found.x, problem.lower, problem.upper), duals_for(problem, result))
    movers = [mover for stage in range(study.order.last) for mover in study.order.movers(stage) if len(mover.own)]
    movers.sort(key=lambda mover: bool((found.deviation == found.x)[mover.own].all()))
    return [partial(_draw, study, result, mover) for mover in movers[:_MOVERS]]


def _draw(study: Study, result: ResultRecord, mover: Mover, axes: Any) -> None:
    problem, x, moves = study.order.problem, result.point.x, result.point.deviation
    model, sign, is_single = problem.model, problem.signs[mover.player], len(mover.own) == 1
    payoff = problem.payoffs(x, duals_for(problem, result))[mover.player]
    shown = mover.own[np.argsort(moves[mover.own] == x[mover.own], kind="stable")[:_CURVES]]
    for colour, j in zip(COLOURS, shown.tolist(), strict=False):
        count = _DEAR_SAMPLES if study.order.is_opaque else _SAMPLES
        values = allowed(
            problem, j, np.append(np.linspace(*window(problem, j, np.array([x[j], moves[j]])), count), x[j])
        )
        gains, is_allowed = study.curve(mover, j, values)
        places, heights = values - x[j] * (not is_single), payoff - sign * gains
        label = plain(model.variable_name(j), 24)
        draw_curve(axes, problem.is_discrete[j], places, heights, is_allowed, color=colour, label=label)
    mark_point(axes, x[mover.own[0]] if is_single else 0.0, payoff, result)
    axes.set(
        title=plain(f"{study.order.name(mover)}, {model.stages.name(mover.stage).removeprefix('the ')}", 36),
        xlabel=plain(model.variable_name(int(mover.own[0]))) if is_single else "change in one variable",
        ylabel=f"{'payoff' if sign < 0 else 'cost'}, reactions counted",
    )
    if not is_single:
        legend_below(axes)
