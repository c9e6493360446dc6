"""Newton's method on the players' KKT conditions: semismooth and interior-point steps, then a homotopy."""

from __future__ import annotations

from collections.abc import Generator, Iterator

import numpy as np

from gamec.backends.core.assessment import Assessment
from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.settings import Option
from gamec.backends.core.starts import OUTSIDE_DOMAIN, nearby_points, restart_point
from gamec.backends.mcp.active_set import active_set
from gamec.backends.mcp.ascent import climbed
from gamec.backends.mcp.complementarity import Complementarity, Point, Steps, finished
from gamec.backends.mcp.homotopy import homotopy
from gamec.backends.mcp.local import local_solution
from gamec.backends.mcp.units import survey
from gamec.compiler.convexity.players import convex_players
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.structure import has_rows
from gamec.dsl.array_types import Floats

SUMMARY = "semismooth and interior-point Newton steps on the KKT conditions, with a homotopy in reserve"
OPTIONS = {"starts": Option(6, "random starts to try after the first", low=0)}
MAX_ITER = 20_000
_LARGE = 2000  # unknowns, beyond which a homotopy gets fewer steps
_FEW_STEPS = 10
_NEAR = 1e-5  # a scaled residual
# Growth of a variable beside its start. The larger it is, the stricter the test that it solves the game.
_DISTANT, _SUSPECT, _IMPLAUSIBLE, _ASTRONOMICAL = 1e3, 1e6, 1e9, 1e30


def assess(problem: Problem) -> Assessment:
    return Assessment(True, False, "it converges fast near a regular solution, and the certificate decides")


def iterate(run: Run) -> Iterator[Iterate]:
    newton = Newton(run)
    yield from newton.first_attempt()
    yield from newton.fallbacks()
    for attempt in range(run.options["starts"]):
        yield from newton.random_attempt(attempt + 1)


class Newton:
    def __init__(self, run: Run) -> None:
        self._run, self._problem = run, run.problem
        self._system = Complementarity.of_game(run.problem)
        self._survey = survey(run.problem)
        self._system.least_units = self._survey.units
        self._offered: list[Floats] = []
        self._home: Point | None = None

    def first_attempt(self) -> Iterator[Iterate]:
        run, given = self._run, self._run.given_start
        start = self._in_domain(
            self._problem.project(np.where(np.isnan(given), self._survey.start, given)), run.settings.start_duals
        )
        if start is None:
            yield Iterate(run.start, is_step=False)
            raise Stop(OUTSIDE_DOMAIN)
        yield self._iterate(start, is_step=False)
        self._home = start
        yield from self._attempt("Newton", self._first_steps(start))

    def _first_steps(self, start: Point) -> Steps:
        """If a payoff may not be concave and a few semismooth steps do not solve the game, the players climb first."""
        system, problem = self._system, self._problem
        if problem.model.is_system or has_rows(problem) or convex_players(problem).all():
            return (yield from local_solution(system, start))
        system.rescale(start)
        point, solved = yield from active_set(system, start, steps=_FEW_STEPS)
        system.rescale(point)
        if solved and np.abs(system.residual(point)).max() < _NEAR:
            return (yield from local_solution(system, point))
        x = climbed(problem, system.split(start)[0], system.least_units)
        if x is not None and (peak := system.start_at(x, system.split(start)[1])):
            point, solved = yield from local_solution(system, peak, rounds=2)
            if solved:
                return point, True
        return (yield from local_solution(system, start))

    def fallbacks(self) -> Iterator[Iterate]:
        start = self._home
        assert start is not None
        yield from self._attempt("interior-point Newton", local_solution(self._system, start, semismooth_first=False))
        if self._problem.model.is_system:  # its solutions may be too far for the pull towards the start
            self._system.pull_towards(None)
            yield from self._attempt("Gauss-Newton", local_solution(self._system, start, rounds=12))
        else:
            yield from self._attempt("proximal Newton", self._proximal(start))
        yield from self.random_attempt(0)
        yield from self._attempt("a homotopy", self._homotopy(start))

    def random_attempt(self, attempt: int) -> Iterator[Iterate]:
        x = restart_point(
            self._problem, self._run.rng, attempt // 2, decades=5, centre=self._survey.start, units=self._survey.units
        )
        if start := self._in_domain(x):
            steps = self._homotopy(start) if attempt % 2 else local_solution(self._system, start)
            yield from self._attempt("random starts", steps)

    def attempt_from(
        self, x: Floats, duals: Floats | None, label: str, units: Floats | None = None
    ) -> Iterator[Iterate]:
        """`units` are the variables' own, where those are known."""
        if start := self._in_domain(x, duals):
            self._system.least_units = self._survey.units if units is None else units
            yield from self._attempt(label, local_solution(self._system, start, rounds=2))
            self._system.least_units = self._survey.units

    def _in_domain(self, x: Floats, duals: Floats | None = None) -> Point | None:
        system, duals = self._system, np.zeros(self._problem.rows) if duals is None else duals
        if self._problem.model.is_system:
            system.pull_to_nearest(x)
        if point := system.start_at(x, duals):
            return point
        for nearby in nearby_points(self._problem, x, self._run.rng, self._survey.start, self._survey.units):
            self._run.check_time()
            if point := system.start_at(nearby, duals):
                return point
        return None

    def _homotopy(self, start: Point) -> Steps:
        system = self._system
        system.rescale(start)
        point, solved = yield from homotopy(system, start, steps=150 if system.size > _LARGE else 1500)
        return (yield from local_solution(system, point)) if solved else (point, False)

    def _proximal(self, point: Point) -> Steps:
        """Solves the game with a weakening pull towards the last answer, which makes it more nearly monotone."""
        pulled, count, strength = Complementarity.of_game(self._problem), self._problem.size, 1.0
        for _ in range(12):
            self._system.rescale(point)
            pulled.pull_in_units(point.z[:count], strength, self._system)
            found, solved = yield from local_solution(pulled, point)
            strength *= 0.2 if solved else 10.0
            point = (self._system.at(found.z) if solved else None) or point
            if not 1e-5 < strength < 500:
                break
        self._system.evaluations += pulled.evaluations
        return (yield from local_solution(self._system, point))

    def _pulled_solution(self, start: Point) -> Point:
        pulled, count = Complementarity.of_game(self._problem), self._problem.size
        pulled.rescale(start)
        pulled.pull_in_units(start.z[:count], 1.0)
        return finished(local_solution(pulled, start))[0]

    def _has_run_away(self, point: Point, home: Point) -> bool:
        """Far enough out, any imbalance is small beside the local scale. A true solution also cuts it outright."""
        system, count = self._system, self._problem.size
        x, is_open = point.z[:count], np.isinf(np.where(point.z > home.z, system.upper, system.lower))[:count]
        growths = np.abs(x) / np.maximum(self._survey.units, np.abs(home.z[:count]))
        is_far = is_open & (growths > _DISTANT)
        if not is_far.any():
            return False
        measure = Complementarity.of_game(self._problem)
        measure.rescale(home)
        noise = system.conditions.rounding(point.values, self._problem.binding)
        slopes = np.abs(point.field) + noise
        growth = growths[is_far].max()
        if growth > _ASTRONOMICAL or ((measure.weights * slopes)[:count][is_far] > 1e-4).any():
            return True
        if growth <= _SUSPECT:
            return False
        # Conditions that are met only in the limit leave a residual above rounding, or else hold twice as far out too.
        doubled = system.at(
            np.clip(
                np.where(np.abs(point.z) > _DISTANT * measure.units, 2 * point.z, point.z), system.lower, system.upper
            )
        )
        rounding = 1e-13 + 100 * system.weights * noise
        is_inexact = (np.abs(system.residual(point)) > rounding).any()
        return bool(
            is_inexact or (growth > _IMPLAUSIBLE and doubled and (np.abs(system.residual(doubled)) <= rounding).all())
        )

    def _iterate(self, point: Point, *, check: bool = False, is_step: bool = True) -> Iterate:
        self._run.evaluations["payoff"] += self._system.evaluations
        self._system.evaluations = 0
        return Iterate(*self._system.split(point), check=check, is_step=is_step)

    def _attempt(self, label: str, steps: Steps) -> Generator[Iterate, None, None]:
        self._run.tried.append(label)
        while True:
            try:
                yield self._iterate(next(steps))
            except StopIteration as end:
                point, solved = end.value
                break
        x = point.z[: self._problem.size]
        if self._home and self._has_run_away(point, self._home):
            # Show the certificate a feasible point near the start instead: it may find a payoff that has no limit.
            point = self._home if self._offered else self._pulled_solution(self._home)
            x, solved = point.z[: self._problem.size], False
            yield self._iterate(point, is_step=False)
        is_first = not self._offered or self._problem.model.is_system
        if (solved or is_first or np.abs(self._system.residual(point)).max() < _NEAR) and not any(
            (np.abs(x - old) <= 1e-13 * np.abs(old)).all() for old in self._offered
        ):
            self._offered.append(x)
            yield self._iterate(point, check=True, is_step=False)
