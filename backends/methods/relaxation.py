"""The relaxation method: steps towards the best responses, along which the Nikaido-Isoda gap ψ must fall.

As in Minarchenko, "Local search in quadratic two-person game" (2016), §4. The exact line search is Chernov's.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np

from gamec.backends.core.assessment import Assessment
from gamec.backends.core.externs import ledger_of, watching
from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.settings import Option
from gamec.backends.methods.dc.game import NotQuadratic, QuadraticGame, extract
from gamec.backends.methods.stepping.common import Watch, is_defined, relative_move, start_in_domain
from gamec.backends.methods.stepping.conditioning import plain_rate, with_slowness
from gamec.backends.methods.stepping.theory import covered, doubt, doubt_about_sets
from gamec.backends.methods.stepping.units import balance, measure_units
from gamec.backends.subproblems.projection import Projection
from gamec.compiler.classify.classification import classify
from gamec.compiler.graph.nodes import Fixed
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.program import SHARED
from gamec.dsl.array_types import Floats

SUMMARY = "steps towards the best responses, with a line search on the gap"
OPTIONS = {
    "line_search": Option("backtracking", "how far to go towards them", choices=("backtracking", "exact")),
    "sigma": Option(
        None, "backtracking asks the gap to fall by sigma t^2 |y - x|; else by t^2 / 4 of itself", float, is_open=True
    ),
}
MAX_ITER = 10_000
_SHORTEST = 1e-7  # a step that would lower ψ by no more than its rounding
_STATIONARY, _PATIENCE = 1e-5, 10  # so many steps in a row that remove less than this share of ψ end the run
_SMALL = 100  # variables, up to which a quadratic game is held as dense matrices
_SHARE = 0.25  # of ψ, times the squared step, that a step must remove
_ULPS = 8 * np.finfo(float).eps


def assess(problem: Problem) -> Assessment:
    if problem.program.has_externs:
        return Assessment(True, False, "nothing is known of a black box")
    if reason := doubt_about_sets(problem):
        return Assessment(True, False, reason)
    found = classify(problem)
    if not found.strictly_monotone:
        return Assessment(True, False, doubt(found.strictly_monotone, "F", "strictly monotone"))
    if not found.quadratic or problem.program.has_kinks:
        return Assessment(True, False, "the gap is known to fall towards the best responses only in a quadratic game")
    if any(isinstance(node, Fixed) for node in problem.program.loss_function.plan.nodes) and not _matrices(problem):
        return Assessment(True, False, "the best responses are not proved unique")
    game, assessment = _matrices(problem), covered(problem, "the game is quadratic and strictly monotone")
    return with_slowness(assessment, problem, plain_rate, MAX_ITER, game.B if game else None)


def _matrices(problem: Problem) -> QuadraticGame | None:
    """The best responses of a small quadratic game are one quadratic programme, far quicker without CVXPY."""
    if problem.size > _SMALL or problem.program.has_externs:
        return None
    try:
        return extract(problem)
    except NotQuadratic:
        return None


def iterate(run: Run) -> Iterator[Iterate]:
    problem, watch = run.problem, Watch(run, patience=1000 if _matrices(run.problem) else 200)
    x = start_in_domain(run, Projection(problem).settled, needs_slopes=False)
    gaps = _Gaps(run, x)
    search = gaps.least if run.options["line_search"] == "exact" else gaps.backtrack
    here = gaps.at(x)
    yield Iterate(x, gap=here.gap, check=relative_move(problem, x, here.response) <= 1e-12, is_step=False)
    here = yield from _descend(problem, here, search, watch)
    if not (problem.program.has_externs or _matrices(problem)) and classify(problem).concave:
        # Where best responses tie, ψ has a kink, and the way to any one of them may lead uphill.
        run.notes.append("The gap stopped falling, so the later steps went towards proximal responses")
        yield from _descend(problem, gaps.regularised(here.x), search, watch)
    if assess(problem).guaranteed:
        run.is_slow = True
        raise Stop("its steps remove next to none of the gap")
    raise Stop("the gap does not fall on the way to the best responses")


def _descend(
    problem: Problem, here: _Point, search: Callable[[_Point], _Point | None], watch: Watch
) -> Generator[Iterate, None, _Point]:
    idle = 0
    while idle < _PATIENCE and (there := search(here)):
        idle, here = (idle + 1 if there.merit > (1 - _STATIONARY) * here.merit else 0), there
        yield from watch.offer(Iterate(here.x, gap=here.gap), relative_move(problem, here.x, here.response))
    yield Iterate(here.x, gap=here.gap, check=True, is_step=False)
    return here


class _Point(NamedTuple):
    x: Floats
    response: Floats
    gap: float | None  # None beside a proximal response
    merit: float  # ψ with the payoffs' scales evened out
    noise: float  # its rounding error


class _Gaps:
    def __init__(self, run: Run, start: Floats) -> None:
        from gamec.backends.subproblems.proximal import Subproblems

        self._run, self._problem = run, run.problem
        factors = np.ones(run.problem.players) if run.problem.program.has_externs else balance(run.problem, start)
        self._balanced, game = copy.copy(run.problem), _matrices(run.problem)
        self._balanced.weights = run.problem.weights * factors
        self._subproblems = Subproblems(self._balanced)
        self._quadratic = game and game.weighted(factors[run.problem.owner])
        self._is_joint = bool((run.problem.program.row_owner == SHARED).any())
        self._step, self._factors = 1.0, factors
        self._metric: Floats | None = None

    def regularised(self, x: Floats) -> _Point:
        """From now on a response also pays for its distance from x, and the merit is the regularised gap."""
        self._metric = measure_units(self._problem, x, weights=self._factors).lengths[: len(x)] ** -2
        self._step = 1.0
        return self.at(x)

    def at(self, x: Floats) -> _Point:
        run = self._run
        run.check_time()
        run.evaluations["gap"] += 1
        if not run.problem.program.has_externs:
            run.evaluations["payoff"] += 3
            return self._measure(x)
        with watching(run):
            try:
                return self._measure(x)
            finally:
                run.evaluations["payoff"] = max(ledger_of(run.problem).calls.values(), default=0)

    def _measure(self, x: Floats) -> _Point:
        problem, game = self._problem, self._quadratic
        if self._metric is not None:
            response = self._subproblems.proximal(x, x, 1.0, constraints="all", metric=self._metric)
        else:
            response = game.respond(x).point if game else self._subproblems.best_response(x, constraints="all")
        losses, weights = problem.losses(x), self._balanced.weights
        gains = losses - problem.deviation_losses(x, response)
        # A gain is negative where a rival's move has left a player outside its own constraints.
        merit = abs(weights @ gains) if self._is_joint else weights @ np.abs(gains)
        gap = abs(problem.weights @ gains) if self._is_joint else problem.weights @ np.abs(gains)
        noise = _ULPS * float(weights @ np.abs(losses))
        if self._metric is not None:
            return _Point(x, response, None, abs(float(merit - self._metric @ (response - x) ** 2 / 2)), noise)
        return _Point(x, response, float(gap), float(merit), noise)

    def _along(self, here: _Point, step: float) -> _Point | None:
        x = here.response if step == 1 else self._problem.project(here.x + step * (here.response - here.x))
        there = self.at(x) if self._quadratic or is_defined(self._problem, x) else None
        return there if there and np.isfinite(there.merit) else None

    def _is_nearer(self, here: _Point, there: _Point, step: float) -> bool:
        """Once ψ is lost in rounding, the distance to the best responses still shows progress."""
        before, after = (relative_move(self._problem, point.x, point.response) for point in (here, there))
        return there.merit <= 100 * here.noise and after < (1 - _SHARE * step**2) * before

    def backtrack(self, here: _Point) -> _Point | None:
        sigma = self._run.options["sigma"]
        fall = _SHARE * here.merit if sigma is None else sigma * float(np.linalg.norm(here.response - here.x))
        step = min(1.0, 4 * self._step)  # many players need short steps every time
        while step >= _SHORTEST:
            there = self._along(here, step)
            if there and (there.merit < here.merit - step**2 * fall - here.noise or self._is_nearer(here, there, step)):
                self._step = step
                return there
            step /= 2
        return None

    def least(self, here: _Point) -> _Point | None:
        """The point of the segment where ψ is least."""
        from scipy.optimize import minimize_scalar

        found = [here]

        def merit(step: float) -> float:
            there = self._along(here, step)
            found.extend([there] if there else [])
            return there.merit if there else 2 * here.merit

        if merit(1.0) > here.noise:
            minimize_scalar(merit, bounds=(0.0, 1.0), method="bounded", options={"xatol": 1e-6, "maxiter": 40})
        best = min(found, key=lambda point: point.merit)
        return best if best.merit < here.merit - here.noise else self.backtrack(here)
