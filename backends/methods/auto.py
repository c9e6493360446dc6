"""Picks a method from what the compiler found, and falls back on others until the certificate passes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gamec.backends.core.assessment import Assessment
from gamec.backends.core.run import Iterate, Run
from gamec.backends.core.settings import Option
from gamec.backends.core.starts import multistart
from gamec.backends.mcp.least_squares import least_violation
from gamec.backends.methods.best_responses import in_turn
from gamec.backends.methods.newton import Newton
from gamec.compiler.convexity.players import convex_players
from gamec.compiler.problem.problem import Problem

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
    return _with_formulas(run)


def _with_formulas(run: Run) -> Iterator[Iterate]:
    problem, newton = run.problem, Newton(run)
    yield from newton.first_attempt()
    if problem.model.is_system:
        for x in run.each_start(multistart(problem, run.rng, run.start, 5, decades=1)):
            yield from newton.attempt_from(least_violation(problem, x), None, "least squares")
    elif not convex_players(problem).all():
        if not (run.certificate and run.certificate.is_feasible):
            yield Iterate(run.start, check=True, is_step=False)
        yield from in_turn(run, newton, run.certificate, _PATIENCE)
    yield from newton.fallbacks()
    yield from in_turn(run, newton, run.certificate, _PATIENCE)
    starts = run.options.get("starts")
    for attempt in range(int(np.clip(4000 // problem.program.conditions.size, 2, 24)) if starts is None else starts):
        if starts is None and run.evaluations["payoff"] > _EVALUATIONS:
            return
        yield from newton.random_attempt(attempt + 1)
        if attempt % 6 == 5:
            yield from in_turn(run, newton, run.certificate, _PATIENCE // 2)
