"""Minarchenko's d.c. local search with multistart, from "Local search in quadratic two-person game" (2016)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gamec.backends.core.assessment import Assessment
from gamec.backends.core.engines import ENGINE
from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.settings import Option
from gamec.backends.core.starts import multistart
from gamec.backends.methods.dc.game import NotQuadratic, QuadraticGame, Response, extract, is_definite
from gamec.backends.methods.stepping.common import Watch, relative_move
from gamec.backends.methods.stepping.conditioning import squared_rate, with_slowness
from gamec.backends.methods.stepping.theory import covered
from gamec.backends.methods.stepping.units import balance
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.structure import has_moving_sets, has_rows
from gamec.dsl.array_types import Floats

SUMMARY = "Minarchenko's local search on the gap as a difference of convex functions, for quadratic games"
OPTIONS = {
    "starts": Option(200, "local searches to try; all but the first begin at random points", low=1),
    "engine": ENGINE,
}
MAX_ITER = 100_000
_STEPS_FOR_A_START = 10_000
_STATIONARY = 1e-5  # the share of ψ that a step must remove


def assess(problem: Problem) -> Assessment:
    try:
        game = extract(problem)
    except NotQuadratic as error:
        return Assessment(False, False, str(error))
    if has_moving_sets(problem):
        reason = "a player's feasible set moves with the others' strategies"
    elif not is_definite(game.B + game.C):
        reason = "B + C is not positive definite"
    else:
        found = covered(problem, "B + C is positive definite: every stationary point of the gap is an equilibrium")
        free: Floats = np.asarray(np.linalg.solve(game.B + game.C, -game.d), dtype=np.float64)
        if (problem.project(free) == free).all() and not problem.violations(problem.constraints(free)).any():
            return found  # no constraint binds, and then one step is enough
        return with_slowness(found, problem, squared_rate, _STEPS_FOR_A_START, game.B)
    return Assessment(True, False, f"{reason}, so a stationary point of the gap need not be an equilibrium")


def iterate(run: Run) -> Iterator[Iterate]:
    return _Multistart(run).iterate()


class _Multistart:
    def __init__(self, run: Run) -> None:
        self._run, self._problem = run, run.problem
        factors = balance(run.problem, run.start)
        owners = run.problem.program.row_owner
        self._factors, self._row_factors = factors[run.problem.owner], np.where(owners < 0, 1.0, factors[owners])
        self._game: QuadraticGame = extract(run.problem).weighted(self._factors, run.engines)

    def iterate(self) -> Iterator[Iterate]:
        run, starts = self._run, self._run.options["starts"]
        for attempt, y in enumerate(
            run.each_start(multistart(self._problem, run.rng, run.start, starts - 1, decades=4))
        ):
            if has_rows(self._problem):
                y = self._game.polyhedron.nearest(y, run.engines)
            note = [f"The local search was started {attempt + 1} times"] if attempt else []
            run.notes[:] = [old for old in run.notes if not old.startswith("The local search")] + note
            yield from self._search(y, is_first=not attempt)
        which = "the local search" if starts == 1 else f"each of {starts} local searches"
        raise Stop(f"{which} ended at a stationary point of the gap that is not an equilibrium (option starts)")

    def _search(self, y: Floats, is_first: bool) -> Iterator[Iterate]:
        """Algorithm 1."""
        watch, response = Watch(self._run, patience=2000), self._respond(y)
        yield Iterate(y, gap=self._gap(response), is_step=not is_first)
        for _ in range(_STEPS_FOR_A_START):
            before, y = response, self._game.improve(y, response)
            response = self._respond(y)
            residual = relative_move(self._problem, y, response.point)
            try:
                yield from watch.offer(Iterate(y, gap=self._gap(response)), residual)
            except Stop:
                return
            if _merit(response) >= (1 - _STATIONARY) * _merit(before):
                yield Iterate(y, gap=self._gap(response), check=residual < 1e-3, is_step=False)
                return

    def _respond(self, y: Floats) -> Response:
        self._run.evaluations["gap"] += 1
        self._run.evaluations["payoff"] += 1
        return self._game.respond(y)

    def _gap(self, response: Response) -> float:
        return max(0.0, float((response.gains / self._factors).sum() + (response.row_gains / self._row_factors).sum()))


def _merit(response: Response) -> float:
    return float(response.gains.sum() + response.row_gains.sum())
