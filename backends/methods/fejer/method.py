"""Fejér processes (Eremin and Patsko): every step projects on cuts that hold all the solutions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from gamec.backends.core.assessment import Assessment
from gamec.backends.core.engines import ENGINE, Engines
from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.settings import Option
from gamec.backends.methods.fejer.operator import has_common_set
from gamec.backends.methods.stepping.theory import covered, doubt_about_monotonicity, monotone_reason
from gamec.compiler.classify.classification import classify
from gamec.compiler.convexity.players import convex_rows
from gamec.compiler.graph import nodes as g
from gamec.compiler.problem.problem import Problem

SUMMARY = "Fejér process: projections on cuts that hold every solution, so that no step moves away from one"
OPTIONS = {
    "memory": Option(20, "steps for which an unused cut is kept; 0 gives the paper's own maps"),
    "relaxation": Option(
        None,
        "the rows of a system that a step uses; all by default, and extremal with memory=0",
        str,
        ("extremal", "sequential", "weighted", "blocks", "all"),
    ),
    "lambda": Option(1.0, "the share of the way to the projection that a step goes", low=0, high=2, is_open=True),
    "index": Option(
        "auto",
        "in a game, the cuts come from short steps or from proximal points; auto begins with the cheaper",
        choices=("auto", "near", "proximal"),
    ),
    "engine": ENGINE,
}
MAX_ITER = 200_000


def assess(problem: Problem) -> Assessment:
    with np.errstate(all="ignore"):
        if problem.model.is_system:
            if (is_convex := convex_rows(problem)).all():
                return covered(problem, "the system is convex")
            row = problem.row_name(int(np.argmin(is_convex)))
            return Assessment(True, False, f"the constraint {row} is not proved convex")
        if is_saddle(problem):
            return covered(problem, "the game is zero-sum and concave-convex")
        if reason := doubt_about_monotonicity(problem):
            return Assessment(True, False, reason)
        if problem.program.semi_infinite and not (has_common_set(problem) and convex_rows(problem).all()):
            return Assessment(True, False, "its constraints are not proved to be one common convex set")
        return covered(problem, f"the game is {monotone_reason(problem)}")


def is_saddle(problem: Problem) -> bool:
    """Whether section 8 covers the game: two players with sets of their own, and one concave-convex payoff."""
    program = problem.program
    if problem.players != 2 or program.is_priced.any() or program.semi_infinite or program.is_price.any():
        return False
    if any(isinstance(node, g.Fixed) for node in program.loss_function.plan.nodes):
        return False
    found = classify(problem)
    return bool((found.zero_sum or found.constant_sum) and found.concave and has_common_set(problem))


def iterate(run: Run) -> Iterator[Iterate]:
    yield Iterate(run.start, is_step=False)
    if run.options["relaxation"] and not run.problem.model.is_system:
        run.notes.append("The option relaxation concerns systems, and had no effect on this game")
    if run.options["index"] != "auto" and run.problem.model.is_system:
        run.notes.append("The option index concerns games, and had no effect on this system")
    yield from _process(run)


def _process(run: Run) -> Iterator[Iterate]:
    from gamec.backends.methods.fejer.monotone import Monotone
    from gamec.backends.methods.fejer.saddle import Saddle
    from gamec.backends.methods.fejer.system import System

    problem, x = run.problem, run.start
    if problem.model.is_system:
        yield from System(run).iterate()
        return
    if not problem.program.semi_infinite or has_common_set(problem):
        if run.options["index"] == "auto" and is_saddle(problem):
            x = yield from Saddle(run).iterate()
        yield from Monotone(run, assess(problem).guaranteed).iterate(x)
        run.notes.append("Progress was slow, so the process began again on finite sets of indices")
    from gamec.backends.methods.exchange import Exchange

    yield from Exchange(run, _process, polish=False, is_lean=True).iterate()


def as_fallback(run: Run, steps: int) -> Iterator[Iterate]:
    """Some steps with the default options, on behalf of `auto`."""
    own = replace(run, options={name: option.default for name, option in OPTIONS.items()}, notes=[], engines=Engines())
    run.tried.append("a Fejér process")
    try:
        yield from islice(_process(own), steps)
    except Stop:
        run.check_time()
