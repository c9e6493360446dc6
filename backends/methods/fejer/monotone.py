"""Any other game, as the continuum <T(y), z - y> <= 0 for all feasible y: its equilibria, if T is monotone."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.starts import OUTSIDE_DOMAIN, nearby_points, random_point
from gamec.backends.methods.fejer.cuts import PRINTED_PATIENCE, Cuts, Progress
from gamec.backends.methods.fejer.indices import Cut, LevelIndex, NearIndex, WorstIndex
from gamec.backends.methods.fejer.operator import Operator
from gamec.backends.methods.fejer.projection import Empty
from gamec.dsl.array_types import Floats

_SLOW = 8  # steps in which the residual has not halved, after which deeper cuts are worth their cost
_LEVEL_LIMIT = 60  # variables
_RESTARTS = 8
_CURVED_FLOOR = 3e-7  # tangents place a point on a curved boundary only to the square root of the rounding error


class Monotone:
    def __init__(self, run: Run, is_monotone: bool) -> None:
        self._run, self._is_monotone = run, is_monotone
        self._memory, self._factor = run.options["memory"], run.options["lambda"]
        self._operator = operator = Operator(run)
        self._space, self._cuts = operator.space, Cuts(operator.space, self._memory)
        self._near, self._beside = NearIndex(run.problem, operator), NearIndex(run.problem, operator)
        self._worst: WorstIndex | None = None
        self._level: LevelIndex | None = None
        floor = _CURVED_FLOOR if operator.is_curved else 0.0
        self._progress = Progress(run.settings.tol, run.settings.atol is not None, operator.space.size, floor)
        self._inside = np.empty(0)  # the latest feasible point where T is defined
        self._is_wary = not is_monotone and not run.problem.program.has_kinks
        self._restarts = self._narrow_rows = 0

    def iterate(self, x: Floats) -> Iterator[Iterate]:
        operator, progress, moves = self._operator, self._progress, [np.inf] * 4
        z, far = operator.start_at(x), 1e5 * (1 + np.abs(x).max())
        try:
            self._enter(z)
        except Empty:
            yield Iterate(x, check=True, is_step=False)
            raise Stop("the constraints seem to have no common point") from None
        if len(operator.priced):
            self._rescale()
        while True:
            before, (z, residual) = z, self._step(z)
            moves = [*moves[1:], _relative(z - before, z)]
            is_still, is_astray = max(moves) == 0, np.abs(z).max() > 1e10 * far
            check = progress.is_worth_checking(max(residual, *moves)) or is_astray or is_still
            check |= bool(np.abs(before).max() <= far < np.abs(z).max())  # the game may be unbounded
            yield operator.iterate(z, check=check and not operator.is_curved, is_step=moves[-1] > 0)
            if check and operator.is_curved:
                # Cuts leave z a little off a curved boundary, where the index lies on it.
                yield operator.iterate(self._inside, check=True, is_step=False)
            if (is_still or progress.idle >= _SLOW or progress.count == 100) and self._deepen():
                moves = [np.inf] * 4
            elif is_still or is_astray or self._is_stuck():
                z, moves = self._recover(z, is_astray), [np.inf] * 4

    def _deepen(self) -> bool:
        """Brings in the next kind of index, if one is left."""
        operator, size = self._operator, self._space.size
        if not (self._cuts.memory or self._restarts) and self._progress.idle > 1.5 * _SLOW:
            self._cuts.memory = self._memory  # single cuts have had their chance
        if not self._cuts.memory or not self._space.is_dense:
            return False
        if self._worst is None:
            self._worst, self._cuts.memory = WorstIndex(operator), self._memory + size
            self._progress.restart()
            return True
        if self._level is None and self._run.problem.program.has_kinks and size <= _LEVEL_LIMIT:
            self._level = LevelIndex(operator)
            return True
        return False

    def _is_stuck(self) -> bool:
        progress, size = self._progress, self._space.size
        if not self._memory:
            return progress.idle > PRINTED_PATIENCE
        if not self._cuts.memory:
            return progress.idle > 40
        if not self._restarts and progress.count > (300 + 100 * min(size, 30) if self._space.is_dense else 150):
            return True  # progress is steady, but so slow that other units are worth a try
        return progress.idle > (100 + 5 * min(size, 40)) * (4 if self._restarts and self._is_monotone else 1)

    def _enter(self, z: Floats) -> None:
        operator, count = self._operator, self._run.problem.size
        for x in chain([z[:count]], islice(nearby_points(self._run.problem, z[:count], self._run.rng), 300)):
            self._run.check_time()
            point = operator.feasible(np.append(x, z[count:]))
            if point is not None and operator(point) is not None:
                self._inside = point
                return
        raise Stop(OUTSIDE_DOMAIN)

    def _rescale(self) -> None:
        if (field := self._operator(self._inside)) is not None:
            self._space.measure_in(self._operator.balanced_units(self._inside, field))
            self._near.step = self._beside.step = None

    def _recover(self, z: Floats, is_astray: bool) -> Floats:
        run, self._restarts = self._run, self._restarts + 1
        most = _RESTARTS // 2 if self._is_monotone else _RESTARTS
        if not self._memory or self._restarts > most or (is_astray and self._is_monotone):
            raise Stop("the iterates grew without limit" if is_astray else "the cuts stopped making progress")
        self._progress.restart()
        if not self._is_monotone:
            # Here a cut may have lost the solution, and the printed map, which forgets, can find its way back.
            self._cuts.clear()
            self._cuts.memory, self._worst, self._level = 0 if self._restarts % 2 == 0 else self._memory, None, None
            if is_astray or (self._restarts > 2 and self._restarts % 2):
                z = self._operator.start_at(random_point(run.problem, run.rng))
                self._enter(z)
                run.notes.append("The process began again from another start")
        self._rescale()
        if not len(self._operator.priced):
            run.notes.append("Progress was slow, so the later steps measured distance in rescaled variables")
        return z

    def _step(self, z: Floats) -> tuple[Floats, float]:
        """The next point, and how far z is from its near index."""
        cuts, near, nearest = self._cuts, None, z
        if self._narrow_rows != (known := self._operator.constraints.narrow_rows):
            self._narrow_rows = known
            cuts.clear()
        try:
            near = self._near_cut(z)
            new = [cut for cut in (near, *self._deep_cuts(z)) if cut is not None and cut.normal.any()]
            for cut in new:
                size = np.abs(cut.normal).max()
                # The newest near cut is taken as it is: alone, it cannot form a narrow wedge that rounding misplaces.
                now, later = (0.0, cut.doubt) if cut is near else (cut.doubt, 0.0)
                cuts.add(cut.normal / size, cut.y, -(now + cut.offset) / size, doubt=later / size)
            nearest = self._printed(z, new[0]) if new and not self._memory else self._on_memory(z)
        except Empty:
            cuts.clear()
        cuts.age()
        self._operator.tangents.age()
        return nearest, 0.0 if near is None else _relative(z - near.y, z)

    def _on_memory(self, z: Floats) -> Floats:
        nearest = self._cuts.nearest(z, self._operator.tangents)
        return nearest if self._factor == 1 else self._space.clip(z + self._factor * (nearest - z))

    def _printed(self, z: Floats, cut: Cut) -> Floats:
        """(5.6): the step (5.2) on one cut, then the projection on the set."""
        direction = cut.normal * self._space.units**2
        moved = z - self._factor * max(cut.normal @ (z - cut.y), 0.0) / (cut.normal @ direction) * direction
        nearest = self._operator.nearest(moved)
        return self._space.clip(moved) if nearest is None else nearest

    def _near_cut(self, z: Floats) -> Cut | None:
        """Where z is outside the domain, the cut comes from the nearest point towards it that cuts it off."""
        outside, probe, found = z, z, None
        for _ in range(40):
            field = self._operator(probe)
            if field is None:
                outside = probe
            elif (found := self._near.cut(probe, field)) is None:
                return None
            else:
                self._inside = found.y
                if probe is z or found.normal @ (z - found.y) > 0:
                    return found
            probe = (outside + self._inside) / 2
        return found

    def _deep_cuts(self, z: Floats) -> list[Cut | None]:
        if self._worst is None:
            return []
        base = self._operator.feasible(z)
        if base is None or (field := self._operator(base)) is None:
            base, field = self._inside, self._operator(self._inside)
        cuts = [None if field is None else self._worst.cut(base, field)]
        if self._worst.is_bent and self._is_wary:
            # Old cuts may then hide the solution, so single cuts get the first chance.
            self._worst, self._cuts.memory, self._is_wary = None, 0, False
            self._cuts.clear()
            return []
        if (cut := cuts[0]) and cut.normal @ (z - cut.y) < 1e6 * cut.doubt:
            # Close to a solution on the boundary, rounding drowns T(y); the near cut from y has it reduced.
            self._beside.step = self._beside.step or self._near.step
            cuts.append(self._beside.cut(cut.y, cut.normal, attempts=6))
        return [*cuts, *(self._level.cuts(base) if self._level else [])]


def _relative(move: Floats, z: Floats) -> float:
    return float(np.max(np.abs(move) / np.maximum(1.0, np.abs(z))))
