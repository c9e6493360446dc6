"""Picks a method from what the compiler found, and falls back on others until the certificate passes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gamec.backends.core.assessment import Assessment
from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.settings import Option
from gamec.backends.core.starts import multistart
from gamec.backends.mcp.least_squares import least_violation
from gamec.backends.methods.best_responses import in_turn
from gamec.backends.methods.newton import Newton
from gamec.compiler.convexity.players import convex_players
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

SUMMARY = "chooses from the model's structure, and falls back until the certificate passes"
OPTIONS = {"starts": Option(None, "random starts to try before giving up; fewer for a large model", int)}
MAX_ITER = 100_000
_PATIENCE = 4  # rounds of best responses without a smaller gap
_EVALUATIONS = 12_000  # a budget that, unlike time, gives the same answer on every machine


def assess(problem: Problem) -> Assessment:
    return Assessment(True, False, "it chooses among the methods, and the certificate decides")


def iterate(run: Run) -> Iterator[Iterate]:
    program = run.problem.program
    if program.semi_infinite:
        from gamec.backends.methods import exchange

        return exchange.iterate(run)
    if program.has_externs:
        from gamec.backends.methods import black_box

        return black_box.iterate(run)
    if run.problem.is_discrete.any() or program.has_jumps:
        from gamec.backends.methods.discrete import method

        return method.iterate(run)
    return _with_formulas(run)


def _with_formulas(run: Run) -> Iterator[Iterate]:
    problem, newton = run.problem, Newton(run)

    def finish(x: Floats, duals: Floats, units: Floats) -> Iterator[Iterate]:
        return newton.attempt_from(x, duals, "best responses", units)

    is_curved = not problem.program.conditions.jacobian.is_affine
    logarithm = _logarithm(problem) if is_curved else None
    if logarithm:
        yield from _through(logarithm, run, newton)
    yield from newton.first_attempt()
    if not is_curved and (logarithm := _logarithm(problem)):
        yield from _through(logarithm, run, newton)
    if not logarithm and is_curved and problem.program.is_price.any():
        yield from _from_balance(problem, run, newton)
    if problem.model.is_system:
        for x in run.each_start(multistart(problem, run.rng, run.start, 5, decades=1)):
            yield from newton.attempt_from(least_violation(problem, x), None, "least squares")
    elif not convex_players(problem).all():
        if not (run.certificate and run.certificate.is_feasible):
            yield Iterate(run.start, check=True, is_step=False)
        yield from in_turn(run, finish, run.certificate, _PATIENCE)
    yield from newton.fallbacks()
    yield from in_turn(run, finish, run.certificate, _PATIENCE)
    starts = run.options.get("starts")
    for attempt in range(int(np.clip(4000 // problem.program.conditions.size, 2, 24)) if starts is None else starts):
        if starts is None and run.evaluations["payoff"] > _EVALUATIONS:
            return
        yield from newton.random_attempt(attempt + 1)
        if attempt % 6 == 5:
            yield from in_turn(run, finish, run.certificate, _PATIENCE // 2)


def _logarithm(problem: Problem) -> Problem | None:
    if problem.model.is_system or convex_players(problem).all():
        return None
    from gamec.compiler.convexity.logarithm import logarithmic

    return logarithmic(problem)


def _through(logarithm: Problem, run: Run, newton: Newton) -> Iterator[Iterate]:
    """A product's slopes vanish wherever one factor does, which misleads Newton's method. Its logarithm's do not."""
    from gamec.compiler.convexity.logarithm import original_duals

    inner = replace(run, problem=logarithm, settings=replace(run.settings, start_duals=None), tried=[])
    run.tried.append("Newton on logarithms")
    with suppress(Stop):  # no point was found where every product is positive
        for iterate in Newton(inner).first_attempt():
            duals = None if iterate.duals is None else original_duals(run.problem, iterate.x, iterate.duals)
            yield replace(iterate, duals=duals)
    if run.problem.program.is_price.any():
        yield from _from_balance(logarithm, run, newton)


def _from_balance(form: Problem, run: Run, newton: Newton) -> Iterator[Iterate]:
    """`form` is the game or its logarithm. Prices in odd units are found from their orders of magnitude."""
    from gamec.backends.mcp.balance import balanced_point
    from gamec.compiler.convexity.logarithm import original_duals

    if found := balanced_point(form):
        x, duals = found
        duals = duals if form is run.problem else original_duals(run.problem, x, duals)
        yield from newton.attempt_from(x, duals, "Newton from balanced logarithms", np.where(x > 0, x, 1.0))
