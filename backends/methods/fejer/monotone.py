"""Any other game, as the continuum <F(y), z - y> <= 0 for all feasible y: its equilibria, if F is monotone."""

from __future__ import annotations

from collections.abc import Generator
from itertools import chain, islice

import numpy as np

from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.starts import OUTSIDE_DOMAIN, nearby_points, restart_point
from gamec.backends.methods.fejer.cuts import PRINTED_PATIENCE, Cuts, watch_of
from gamec.backends.methods.fejer.near import NearIndex
from gamec.backends.methods.fejer.operator import Operator, has_common_set
from gamec.backends.methods.fejer.projection import Empty
from gamec.backends.methods.fejer.proximal import Index, ProximalIndex
from gamec.backends.methods.stepping.common import ROUNDING
from gamec.backends.methods.stepping.units import balance, measure_units
from gamec.compiler.problem.structure import has_private_kinks
from gamec.dsl.array_types import Floats

_SLOW = 8  # near cuts that have not halved the residual, after which proximal ones are worth their cost
_NEAR_STEPS = 100  # and they are after so many in any case
_FEW_ROWS, _FEW_VARIABLES = 4, 100  # with more of both, a projection on the set costs as much as a proximal point
_PROXIMAL_PATIENCE = 40  # steps without a halving, in which c crosses its whole range
_PAUSES, _NOISE = (2, 8), 1e-6  # steps without a halving, and the move below which a certificate is then asked
_FAILURES = 8  # proximal points in a row that were not found
_RESTARTS = 8
_ALIKE = 30.0  # natural lengths within this ratio leave the distance Euclidean
_CURVED_FLOOR = 3e-7  # tangents place a point on a curved boundary only to the square root of the rounding error
_FAR, _ASTRAY = 1e5, 1e20  # times the start: the game may be unbounded; the iterates are taken to diverge
_BESIDE_OTHERS, _BESIDE_PAST = 1e-3, 1e-7  # an entry near 0 is sized by these shares of the others, and of its past


class Monotone:
    """The metric is chosen at the start. Near cuts come first, as they are cheap, and then proximal ones."""

    def __init__(self, run: Run, is_monotone: bool) -> None:
        self._run, self._problem, self._is_monotone = run, run.problem, is_monotone
        self._memory, self._factor = run.options["memory"], run.options["lambda"]
        self._operator = Operator(run)
        self._space = self._operator.space
        self._peaks, self._far = np.zeros(run.problem.size), np.inf

    def iterate(self, x: Floats) -> Generator[Iterate, None, Floats]:
        """Returns only with infinite constraints, which have no proximal index, when near cuts are slow."""
        run, is_near = self._run, self._begins_near()
        for attempt in range(1 if self._is_monotone or not self._memory else 1 + _RESTARTS):
            if attempt:
                x = restart_point(self._problem, run.rng, attempt)
                run.restarts += 1
                run.notes.append("The process began again from another start")
            try:
                inside = self._enter(x, is_near)
            except Empty:
                yield Iterate(x, check=True, is_step=False)
                raise Stop("the constraints seem to have no common point") from None
            z, step = x if self._is_monotone or is_near else inside, self._choose_metric(inside)
            self._far = _FAR * (1 + np.abs(z).max())
            if is_near:
                # Unless the game is monotone a cut may lose the solution, and a process that forgets can find it again.
                near = NearIndex(self._problem, self._operator, inside)
                z = yield from self._by_near_cuts(z, near, 0 if attempt % 2 else self._memory)
                inside, step = near.inside, near.step or step
            if self._problem.program.semi_infinite:
                return z
            reason = yield from self._by_proximal_cuts(z, inside, step)
        raise Stop(reason)

    def _begins_near(self) -> bool:
        problem, program, choice = self._problem, self._problem.program, self._run.options["index"]
        if program.semi_infinite:
            return True
        if not has_common_set(problem):
            if choice == "near":
                self._run.notes.append("The near index needs one common convex set, so the proximal one was used")
            return False
        if choice != "auto":
            return bool(choice == "near")
        if program.has_kinks:
            return has_private_kinks(problem) and self._run.engines.insists_on_cvxpy
        if self._operator.is_curved and self._memory:
            return False  # a projection on a curved set takes many rounds of tangents
        return problem.size <= _FEW_VARIABLES or int((~program.is_region).sum()) <= _FEW_ROWS

    def _enter(self, x: Floats, is_feasible: bool) -> Floats:
        """A point near x where F is defined."""
        operator = self._operator
        for nearby in chain([x], islice(nearby_points(self._problem, x, self._run.rng), 300)):
            self._run.check_time()
            point = operator.feasible(nearby) if is_feasible else self._space.clip(nearby)
            if point is not None and operator(point) is not None:
                return point
        raise Stop(OUTSIDE_DOMAIN)

    def _choose_metric(self, x: Floats) -> float:
        """Weighs the payoffs and sets the variables' units. Returns a step that suits them."""
        run, problem = self._run, self._problem
        self._operator.weights = weights = balance(problem, x)
        lengths = measure_units(problem, x, weights=weights).lengths[: problem.size]
        moving = lengths[self._space.moving] if len(self._space.moving) else lengths
        if (weights != 1).any():
            run.notes.append("The payoffs were given weights that balance them, which changes no equilibrium")
        if moving.max() <= _ALIKE * moving.min():
            self._space.measure_in(np.ones(problem.size))
            return float(np.median(moving) ** 2)
        self._space.measure_in(lengths)
        run.notes.append("Distance was measured in rescaled variables")
        return 1.0

    def _relative(self, move: Floats, z: Floats) -> float:
        units, sizes = self._space.units, np.abs(z)
        np.maximum(self._peaks, sizes, out=self._peaks)
        sizes = np.maximum(
            sizes, np.maximum(_BESIDE_OTHERS * units * (sizes / units).max(), _BESIDE_PAST * self._peaks)
        )
        return float((np.abs(move) / np.maximum(sizes, 1e-300)).max())

    def _has_left(self, before: Floats, z: Floats) -> bool:
        return bool(np.abs(before).max() <= self._far < np.abs(z).max())

    def _is_astray(self, z: Floats) -> bool:
        return bool(np.abs(z).max() > _ASTRAY / _FAR * self._far)

    def _by_near_cuts(self, z: Floats, near: NearIndex, memory: int) -> Generator[Iterate, None, Floats]:
        """Returns the point at which they have become slow."""
        operator, cuts, moves = self._operator, Cuts(self._space, memory), [np.inf] * 4
        watch = watch_of(self._run, _CURVED_FLOOR if operator.is_curved else 0.0)
        is_alone = self._run.options["index"] == "near" or (not self._memory and self._run.options["index"] == "auto")
        patience, most = (PRINTED_PATIENCE, np.inf) if is_alone else (_SLOW, _NEAR_STEPS)
        if not is_alone and (not memory or self._problem.program.semi_infinite):
            patience, most = 5 * patience, 5 * most
        while True:
            self._run.check_time()
            before, (z, index) = z, near.advance(z, cuts, self._factor)
            moves = [*moves[1:], self._relative(z - before, z)]
            is_over = max(moves) == 0 or self._is_astray(z)
            residual = max(self._relative(before - index, z), *moves)
            check = watch.is_due(residual) or is_over or self._has_left(before, z)
            yield Iterate(z, check=check and not operator.is_curved, is_step=moves[-1] > 0)
            if check and operator.is_curved:
                # Cuts leave z a little off a curved boundary, where the index lies on it.
                yield Iterate(near.inside, check=True, is_step=False)
            if is_over or watch.idle >= patience or watch.count >= most:
                if is_alone:
                    raise Stop(
                        "the iterates grew without limit"
                        if self._is_astray(z)
                        else "near cuts are too slow on this game"
                    )
                return z

    def _by_proximal_cuts(self, z: Floats, inside: Floats, step: float) -> Generator[Iterate, None, str]:
        """Returns the reason why they ended."""
        run, watch = self._run, watch_of(self._run)
        indices = ProximalIndex(run, self._space, self._operator.weights, step, inside)
        residual, failures, rests = 1.0, 0, 0
        patience = _PROXIMAL_PATIENCE / (1 - abs(1 - self._factor))  # the share of the error that a step can remove
        while failures < _FAILURES and watch.idle < patience and not self._is_astray(z):
            if (index := indices.at(z, residual, watch.idle > 1)) is None:
                failures += 1
                continue
            before, z, failures = z, self._projected(z, index), 0
            previous, residual = residual, self._relative(before - index.y, z)
            # A move that neither grows with c nor shrinks is the subproblem's own error.
            is_level = watch.idle in _PAUSES and residual < min(_NOISE, 3 * previous)
            rests = rests + 1 if residual <= ROUNDING else 0
            yield Iterate(z, index.duals, is_step=bool((z != before).any()))
            if watch.is_due(residual) or is_level or self._has_left(before, z):
                yield Iterate(index.y, index.duals, check=True, is_step=False)
            if rests > 1 and (indices.is_longest or not self._is_monotone):
                break
        yield Iterate(z, check=True, is_step=False)
        return "the iterates grew without limit" if self._is_astray(z) else "the cuts stopped making progress"

    def _projected(self, z: Floats, index: Index) -> Floats:
        nearest = index.y
        if cut := index.cut:
            try:
                nearest = self._space.nearest(z, cut.normal[None], np.array([cut.normal @ cut.y + cut.offset]))[0]
            except Empty:
                return z
        return nearest if self._factor == 1 else self._space.clip(z + self._factor * (nearest - z))
