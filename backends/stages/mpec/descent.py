"""Local search over the leader's variables alone, with the followers solved at each trial: for games of any size."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from gamec.backends.core.starts import long_moves
from gamec.backends.mcp.linear import Singular
from gamec.backends.mcp.multipliers import balancing_multipliers
from gamec.backends.stages.mpec.levels import Levels
from gamec.backends.stages.mpec.pieces import ACTIVE, finite_part
from gamec.backends.stages.mpec.responses import Response, Responses
from gamec.backends.subproblems.slsqp import Smooth, slsqp
from gamec.compiler.graph.evaluation import Plan
from gamec.compiler.graph.jacobian import Jacobian
from gamec.dsl.array_types import Floats

_UNDEFINED = 1e9  # stands for the values where the followers have no equilibrium, so that SLSQP backs away
_FINEST = 1e-11  # in units: the followers' solutions are no more accurate
_SHRINK = 3.0
_RADII, _BATCH_COST = 7, 10  # that are polled in one batch; and the single trials that take as long


class _OutOfTrials(Exception):
    pass


def own_units(levels: Levels, x: Floats) -> Floats:
    return long_moves(x, levels.problem.lower, levels.problem.upper, levels.units)[levels.own]


def total_slopes(levels: Levels, response: Response) -> Floats:
    """Of the leader's loss, then of each of its rows, by its own variables, with the followers' reaction counted."""
    problem, program = levels.problem, levels.problem.program
    if (key := f"slopes of player {levels.player}") not in program.cache:
        outputs = [levels.objective.output, program.constraints.at(levels.rows)]
        plan = Plan(output.node for output in outputs)
        program.cache[key] = plan, Jacobian(outputs, [program.x, program.duals], lift=True)
    plan, jacobian = program.cache[key]
    partial = jacobian.matrix(plan.run(problem.binding, problem.inputs(response.x, response.duals)), problem.binding)
    system = levels.subgames.last_stage.system(response.z)
    point = system.at(response.z) if len(response.z) == system.size else system.start_at(response.x, response.duals)
    slopes = np.zeros((1 + len(levels.rows), len(levels.own)))
    if point is not None:
        system.rescale(point)
        with suppress(Singular):
            factors = system.linearized(point, system.held(point, system.residual(point)))
            for column, variable in enumerate(levels.own):
                move = factors.solve((np.arange(system.size) == variable) / system.units, refinements=2) * system.units
                slopes[:, column] = partial @ move[: partial.shape[1]]
    return finite_part(slopes)


def descend(responses: Responses, start: Response, trials: int) -> None:
    """SLSQP, with differences for slopes where the model has none. The responses keep the best point themselves."""
    levels, problem, own = responses.levels, responses.levels.problem, responses.levels.own
    units, signs = own_units(levels, start.x), np.ones(1 + len(levels.rows))
    known, hint = {(start.x[own] / units).tobytes(): start}, start
    failed: set[bytes] = set()

    def response(v: Floats) -> Response | None:
        nonlocal hint
        if (key := v.tobytes()) not in known and key not in failed:
            if len(known) + len(failed) > trials or not np.isfinite(v).all():
                raise _OutOfTrials
            x = hint.x.copy()
            x[own] = np.clip(v * units, problem.lower[own], problem.upper[own])
            if found := responses.to(x, hint):
                known[key] = hint = found
            else:
                failed.add(key)
        return known.get(key)

    def values(v: Floats) -> Floats:
        if (found := response(v)) is None:
            return np.full(len(signs), _UNDEFINED)
        rows: Floats = np.append(found.loss - start.loss, problem.constraints(found.x, found.duals)[levels.rows])
        return signs * rows

    def slopes(v: Floats) -> Floats:
        if levels.has_slopes:
            return signs[:, None] * total_slopes(levels, response(v) or hint) * units
        steps = 1e-4 * np.where((v + 1e-4) * units > problem.upper[own], -1.0, 1.0)
        quotients: Floats = np.column_stack([values(v + step) - values(v) for step in np.diag(steps)]) / steps
        return quotients

    with suppress(_OutOfTrials):
        sizes = np.abs(slopes(start.x[own] / units)).sum(axis=1)
        sizes[0] = max(sizes[0], 10 * levels.scale(start.x, start.duals) / np.sqrt(problem.size))
        signs /= np.where(sizes > 0, sizes, 1.0)
        loss = Smooth(lambda v: values(v)[0], lambda v: slopes(v)[0].copy())
        rows = Smooth(lambda v: values(v)[1:], lambda v: slopes(v)[1:])
        box = problem.lower[own] / units, problem.upper[own] / units
        slsqp(loss, rows, problem.program.is_equality[levels.rows], box, start.x[own] / units, steps=trials)


def poll(responses: Responses, start: Response, rng: np.random.Generator, radius: float, trials: int) -> None:
    """A pattern search, which kinks and jumps do not mislead."""
    levels, best = responses.levels, start
    finest = 1e-6 if levels.order.game.program.has_externs else _FINEST
    shares = _SHRINK ** -np.arange(_RADII if responses.is_batched else 1)
    while radius >= finest and trials > 0:
        directions = np.array(list(_directions(len(levels.own), rng)))
        lengths = np.repeat(radius * shares, len(directions))
        points = np.tile(best.x, (len(lengths), 1))
        points[:, levels.own] += lengths[:, None] * np.tile(own_units(levels, best.x) * directions, (len(shares), 1))
        points, radius = levels.problem.project(points), radius * shares[-1] / _SHRINK
        for batch in responses.batches([x for x in points if (x != best.x)[levels.own].any()]):
            trials -= min(len(batch), _BATCH_COST)
            tried = responses.to_each([(x, best) for x in batch], best)
            if (found := min([best, *filter(None, tried)], key=lambda response: response.rank)) is not best:
                move = np.abs((found.x - best.x)[levels.own] / own_units(levels, best.x)).max()
                best, radius = found, min(2 * float(move), 1.0)
                break


def _directions(count: int, rng: np.random.Generator) -> Iterator[Floats]:
    """The axes, and a few others, along which a slanted kink may be followed."""
    for axis in rng.permutation(count)[:12]:
        for sign in rng.permutation([1.0, -1.0]):
            yield sign * (np.arange(count) == axis)
    for direction in rng.normal(size=(min(count - 1, 2), count)):
        yield from (direction, -direction)


def reduced_multipliers(levels: Levels, response: Response) -> Floats:
    """The leader's gain for one unit of relaxation of each of its constraints."""
    problem, own = levels.problem, levels.own
    units, x = own_units(levels, response.x), response.x[own]
    slopes, identity = total_slopes(levels, response) * units, np.eye(len(own))
    rows = problem.constraints(response.x, response.duals)[levels.rows]
    is_tight = np.abs(rows) <= ACTIVE * np.abs(slopes[1:]).sum(axis=1)
    low, high = x - problem.lower[own] <= ACTIVE * units, problem.upper[own] - x <= ACTIVE * units
    normals = np.vstack([slopes[1:] * is_tight[:, None], -identity[low], identity[high]])
    is_free = np.pad(problem.program.is_equality[levels.rows], (0, len(normals) - len(rows)))
    return balancing_multipliers(slopes[0], normals, is_free)[: len(rows)]
