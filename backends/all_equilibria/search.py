"""Looks for many equilibria of any game, from many starts. It never proves that it has them all."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from gamec.backends.all_equilibria.continua import Continua
from gamec.backends.all_equilibria.found import Collection, Group
from gamec.backends.core.run import Run
from gamec.backends.core.starts import restart_point
from gamec.backends.core.verdict import Certificate
from gamec.backends.mcp.active_set import active_set
from gamec.backends.mcp.complementarity import Complementarity, Point, finished
from gamec.backends.mcp.deflation import deflated_solution, distances
from gamec.backends.mcp.homotopy import homotopy
from gamec.backends.mcp.local import solution_from
from gamec.backends.mcp.units import survey
from gamec.backends.solve import certifier, solve
from gamec.compiler.convexity.players import convex_players
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_SAME = 1e-6  # a relative distance within which two solutions are one
_NEAR = 0.02  # within this, two may be copies of one degenerate solution
_LEAST_STARTS = 80
_MOST_STARTS = 600
_HOPS = 3  # from a refuted solution, by the move that gains, to the next
_TRIAL_MOVES = 200
_PURE_PROFILES = 20_000
_POINTS_OF_A_CONTINUUM = 40


def search_by_restarts(run: Run, collection: Collection) -> None:
    """For games without derivatives or with infinitely many rows: `auto`, from one random start after another."""
    problem, idle = run.problem, 0
    for attempt in range(40):
        start = restart_point(problem, run.rng, attempt)
        outcome = solve(problem, "auto", replace(run.settings, start=start))
        if outcome.interrupted:
            raise KeyboardInterrupt
        found, idle = outcome.certificate, idle + 1
        if found.accepted and not _absorbed(run, collection, found):
            collection.add(Group([found]))
            idle = 0
        run.check_time()
        if idle >= 8:
            return


def _are_bridged(run: Run, first: Certificate, second: Certificate) -> bool:
    """Whether the line between two equilibria holds more of them."""
    move, dual_move = second.x - first.x, second.duals - first.duals
    between = ((first.x + share * move, first.duals + share * dual_move) for share in (0.5, 0.19, 0.83))
    return all(certifier(run.problem)(run.problem, x, duals, run.settings).accepted for x, duals in between)


def _closest(problem: Problem, found: Certificate, group: Group) -> Certificate:
    return min(group.points, key=lambda known: float(distances(problem, found.x, known.x)))


def _absorbed(run: Run, collection: Collection, found: Certificate) -> bool:
    """Whether it is a known equilibrium again, or lies on a straight continuum with one."""
    for group in collection.groups:
        other = _closest(run.problem, found, group)
        apart = distances(run.problem, found.x, other.x)
        if apart <= 1e-4 or _are_bridged(run, found, other):
            if apart > _NEAR:
                collection.extend(group, found)
            return True
    return False


class Multistart:
    def __init__(self, run: Run, collection: Collection) -> None:
        self._run, self._problem, self._collection = run, run.problem, collection
        self._system, self._survey = Complementarity.of_game(run.problem), survey(run.problem)
        self._continua = Continua(self._system, lambda point: self._certificate(point).accepted)
        self._seen = np.empty((0, run.problem.size))  # solutions of the KKT conditions, equilibria or not
        self._points: dict[Group, list[Point]] = {}
        self._attempt = self._last_news = self._refuted = 0

    def run(self, known: list[Certificate]) -> None:
        problem, system = self._problem, self._system
        for found in known:
            self._offer_certified(found)
        for x in self._pure_candidates():
            self._from(system.start_at(x, np.zeros(problem.rows)), self._newton)
        most = self._run.settings.max_iter or int(np.clip(200_000 // system.size, 8, _MOST_STARTS))
        while self._attempt < min(most, max(_LEAST_STARTS, 3 * self._last_news, 4 * self._refuted)):
            self._attempt += 1
            start = system.start_at(self._random_start(), np.zeros(problem.rows))
            if not self._from(start, self._solver()):
                self._from(start, self._deflated)
        self._join_continua()

    def _solver(self) -> Callable[[Point], Point | None]:
        """The slower solvers reach some solutions that the quick one does not, so they get a turn now and then."""
        if self._attempt % 32 == 0:
            return self._by_homotopy
        return self._quick if self._attempt % 4 else self._newton

    def _random_start(self) -> Floats:
        """Two in three lie on a face of the strategy sets, as most equilibria do."""
        problem, rng = self._problem, self._run.rng
        x = self._survey.restart(problem, rng, self._attempt // 3, decades=4)
        if self._attempt % 3:
            bound = np.where(rng.random(problem.size) < 0.5, problem.lower, problem.upper)
            for regions in problem.regions:
                bound[regions.positions] = 0.0 if regions.kind == "simplex" else np.inf
            x = np.where(np.isfinite(bound) & (rng.random(problem.size) < 0.6 * rng.random()), bound, x)
        return problem.project(x)

    def _pure_candidates(self) -> Iterator[Floats]:
        """In a finite game, the pure profiles at which no other pure strategy has a better slope."""
        problem = self._problem
        sets = [
            (r.positions[r.groups == k], r.extents[k])
            for r in problem.regions
            if r.kind == "simplex"
            for k in range(min(len(r.extents), 30))
        ]
        counts = [len(positions) for positions, _ in sets]
        if sum(counts) < problem.size or not 0 < math.prod(counts) <= _PURE_PROFILES:
            return
        for profiles in np.array_split(np.arange(math.prod(counts)), -(-math.prod(counts) // 100)):
            self._run.check_time()
            x, choices = np.zeros((len(profiles), problem.size)), np.unravel_index(profiles, counts)
            for (positions, extent), choice in zip(sets, choices, strict=True):
                x[np.arange(len(x)), positions[choice]] = extent
            field, is_best = problem.field(x), np.ones(len(x), dtype=bool)
            for (positions, _), choice in zip(sets, choices, strict=True):
                is_best &= field[np.arange(len(x)), positions[choice]] <= field[:, positions].min(axis=1)
            yield from problem.project(x[is_best][:200])

    def _quick(self, start: Point) -> Point | None:
        if self._problem.model.is_system:
            return self._newton(start)
        self._system.rescale(start)
        point, solved = finished(active_set(self._system, start, steps=25))
        return self._newton(point) if solved else None

    def _newton(self, start: Point) -> Point | None:
        if self._problem.model.is_system:
            return self._continua.nearest_solution(start.z) or self._feasible_point(start)
        return solution_from(self._system, start)

    def _feasible_point(self, start: Point) -> Point | None:
        problem, pulled = self._problem, Complementarity.of_game(self._problem)
        pulled.pull_to_nearest(start.z[: problem.size])
        point = solution_from(pulled, start)
        return point and self._system.start_at(point.z[: problem.size], np.zeros(problem.rows))

    def _by_homotopy(self, start: Point) -> Point | None:
        self._system.rescale(start)
        point, solved = finished(homotopy(self._system, start, steps=150))
        return self._newton(point if solved else start)

    def _deflated(self, start: Point) -> Point | None:
        return deflated_solution(self._system, start, self._seen) if len(self._seen) else None

    def _from(self, start: Point | None, solve: Callable[[Point], Point | None]) -> bool:
        """Whether it led to a new solution. Where that is no equilibrium, the move that gains is the next start."""
        is_new = False
        for _ in range(_HOPS):
            self._run.check_time()
            point = start and solve(start)
            if point is None or not self._is_new(point.z[: self._problem.size]):
                break
            is_new, move = True, self._judge(point)
            self._refuted += move is not None
            start = None if move is None else self._system.start_at(move, self._system.split(point)[1])
        return is_new

    def _is_new(self, x: Floats) -> bool:
        if (distances(self._problem, x, self._seen) <= _SAME).any():
            return False
        self._seen = np.vstack([self._seen, x])
        return True

    def _certificate(self, point: Point) -> Certificate:
        return certifier(self._problem)(self._problem, *self._system.split(point), self._run.settings)

    def _judge(self, point: Point) -> Floats | None:
        """Records an equilibrium, or gives a point at which some players gain."""
        if (move := self._plain_gain(point)) is not None:
            return move
        if (group := self._continuum_of(point)) and len(self._points[group]) >= _POINTS_OF_A_CONTINUUM:
            return None
        found = self._certificate(point)
        if found.accepted:
            self._record(point, found, group)
        return None if found.accepted or not found.is_feasible else found.deviation

    def _offer_certified(self, found: Certificate) -> None:
        point = self._system.start_at(found.x, found.duals * (not self._problem.model.is_system))
        if not self._is_new(found.x):
            return
        if point:
            self._record(point, found, self._continuum_of(point))
        else:
            self._collection.add(Group([found]))

    def _record(self, point: Point, found: Certificate, continuum: Group | None) -> None:
        if continuum:
            self._points[continuum].append(point)
            self._collection.extend(continuum, found)
            return
        other = self._continua.neighbour(point)
        if other is None and self._is_near_copy(found):
            return
        group = Group([found, self._certificate(other)], is_continuum=True) if other else Group([found])
        self._points[group], self._last_news = [point, other] if other else [point], self._attempt
        self._collection.add(group)

    def _is_near_copy(self, found: Certificate) -> bool:
        """Newton's method stops short of a degenerate solution, at another place each time."""
        known = (other for group in self._collection.groups for other in group.points)
        near = (other for other in known if distances(self._problem, found.x, other.x) <= _NEAR)
        return any(_are_bridged(self._run, found, other) for other in near)

    def _nearest_pair(self, points: list[Point], group: Group) -> tuple[Point, Point]:
        pairs = ((point, other) for point in points for other in self._points[group])
        return min(pairs, key=lambda pair: self._continua.distance(*pair))

    def _continua_near(self, points: list[Point], own: Group | None = None) -> list[Group]:
        others = [group for group in self._points if group.is_continuum and group is not own]
        return sorted(others, key=lambda group: self._continua.distance(*self._nearest_pair(points, group)))[:3]

    def _continuum_of(self, point: Point) -> Group | None:
        near = self._continua_near([point])
        return next((group for group in near if self._continua.are_joined(*self._nearest_pair([point], group))), None)

    def _join_continua(self) -> None:
        """Parts of a curved continuum that were found apart, and its ends, which may have looked isolated."""
        for group, points in list(self._points.items()):
            self._run.check_time()
            touched = (other for other in self._continua_near(points, group) if self._touch(group, other))
            if other := next(touched, None):
                self._points[other] += self._points.pop(group)
                self._collection.merge(other, group)

    def _touch(self, group: Group, continuum: Group) -> bool:
        if self._continua.are_joined(*self._nearest_pair(self._points[group], continuum)):
            return True
        point = group.points[0]
        return not group.is_continuum and _are_bridged(self._run, point, _closest(self._problem, point, continuum))

    @cached_property
    def _trial_moves(self) -> Floats | None:
        """Random strategies, where trying them is a valid test and a useful one."""
        problem = self._problem
        if problem.size > 500 or not problem.program.is_region.all() or convex_players(problem).all():
            return None
        return np.array([self._survey.restart(problem, self._run.rng, k) for k in range(_TRIAL_MOVES)])

    def _plain_gain(self, point: Point) -> Floats | None:
        """Far cheaper than the certificate, which most solutions of a game that is not concave would fail."""
        problem, x, moves = self._problem, point.z[: self._problem.size], self._trial_moves
        if moves is None:
            return None
        losses, here = np.nan_to_num(problem.deviation_losses(x, moves), nan=np.inf), problem.losses(x)
        gaining = here - losses.min(axis=0) > 1e-3 * np.abs(np.median(losses, axis=0) - here) + 1e-9 * np.abs(here)
        best = moves[np.argmin(losses, axis=0)[problem.owner], np.arange(problem.size)]
        return np.where(gaining[problem.owner], best, x) if gaining.any() else None
