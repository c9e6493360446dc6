"""Looks everywhere for a move that gains. It proves nothing.

Each block's loss depends on its own part of w alone, so one evaluation tries a move for every block at once.
"""

from __future__ import annotations

import numpy as np

from gamec.backends.best_response.candidates import Candidates
from gamec.backends.best_response.deviations import Deviations
from gamec.backends.best_response.thresholds import crossings
from gamec.dsl.array_types import Bools, Floats

_WORK = 6_000_000  # entries of the graph that each kind of sampling may compute
_LINE_WORK = 100 * _WORK  # the lines may take more: they find most of what is found
_DESCENT_STEPS = 60
_SCATTERED_STARTS = 6
_MOST_EXCHANGED, _EXCHANGES = 24, 10  # variables of a block; and the exchanges that Newton's method finishes
_NEWTON_STEPS = 60  # a move that takes longer to polish is not near a solution
_UNSQUARABLE = 1e-150
_HAIR = 1e-5  # units
_MOST_NUDGED = 20  # variables of a block


class MoveSearch:
    """`moves` holds the best move that has been offered for each block, and `gains` what it earns."""

    def __init__(self, deviations: Deviations) -> None:
        self._deviations, self._owner = deviations, deviations.owner
        self._blocks = deviations.with_variables(deviations.free)
        self._size = deviations.blocks.work
        self._candidates = Candidates(deviations)
        self._has_limits = not deviations.is_priced.all()
        self.moves = deviations.x.copy()
        self.gains = np.where(np.isinf(deviations.cost(deviations.x)), -np.inf, 0.0)

    def offer(self, w: Floats) -> None:
        w = np.where(self._deviations.free, w, self._deviations.x)
        if self._has_limits:  # y^2 <= 0 must not seem to allow a y whose square underflows
            w = np.where((self._deviations.x == 0) & (np.abs(w) < _UNSQUARABLE), 0.0, w)
        gains = self._deviations.gain(w)
        better = self._blocks & (gains > self.gains)
        self.gains[better], self.moves[better[self._owner]] = gains[better], w[better[self._owner]]

    def along_lines(self, *, is_thorough: bool) -> None:
        """Each variable alone and all together over every order of magnitude, then downhill from the dips."""
        candidates, size = self._candidates, self._size
        ladder = candidates.ladder(int(np.clip(_WORK // (50 * size * candidates.most), 1, 8)))
        lines = candidates.one_at_a_time(ladder, max(2, (_LINE_WORK if is_thorough else _WORK) // (len(ladder) * size)))
        starts = [dip for line in lines for dip in self._dips(line)]
        if candidates.most > 1:
            starts += self._dips(self._deviations.project(ladder))
            starts += [self._best_of(candidates.swaps(max(2, _WORK // size)))]
            starts += [self._best_of(candidates.downhill_from_a_saddle(max(2, _WORK // size)))]
        self._improve(np.array([candidates.nudged(), *starts]))

    def all_over(self) -> None:
        deviations, candidates = self._deviations, self._candidates
        batches = int(np.clip(_WORK // (128 * self._size), 4, 16))
        count = int(np.clip(_WORK // (batches * self._size), 8, 128))
        self._improve(np.array([self._best_of(candidates.samples(count, batch, batches)) for batch in range(batches)]))
        # Samples seldom meet constraints, and equalities never: Newton's method does.
        is_limit = ~deviations.is_priced & ~deviations.problem.program.is_region[deviations.responses.rows]
        limited = self._blocks & deviations.with_pairs(is_limit)
        for start in candidates.samples(_SCATTERED_STARTS, 0, 2) if limited.any() else ():
            self.polish(start, limited)
        for start in self._exchanges() if (limited & (candidates.counts > 1)).any() else ():
            self.polish(start, limited)

    def _exchanges(self) -> Floats:
        """One or two variables in another basin of the Lagrangian: under a budget, one starts only as another stops."""
        deviations, candidates, x = self._deviations, self._candidates, self._deviations.x

        def lagrangian(w: Floats, *, is_strict: bool = False) -> Floats:
            rises, rows = deviations.evaluate(w)
            rows = np.where(is_strict & ~deviations.is_priced, np.abs(rows), rows - deviations.rows_at_x)
            costs: Floats = rises + deviations.paid(np.abs(deviations.hints) if is_strict else deviations.hints, rows)
            return np.where(np.isnan(costs), np.inf, costs)

        ladder = candidates.ladder(int(np.clip(_WORK // (200 * self._size), 1, 8)))
        lines = candidates.one_at_a_time(ladder, min(_MOST_EXCHANGED, _LINE_WORK // (len(ladder) * self._size) + 1))
        flips = np.array([0 * x, *(self._dips(line, lagrangian(line))[1] - x for line in lines)])
        first, second = np.triu_indices(len(flips), 1)
        moves = np.unique(deviations.project(x + flips[first] + flips[second]), axis=0)
        return self._rows(moves, np.argsort(lagrangian(moves, is_strict=True), axis=0, kind="stable")[:_EXCHANGES])

    def polish(self, w: Floats, blocks: Bools) -> None:
        """Newton's method makes a move exact, and puts one that is nearly feasible on its constraints."""
        deviations = self._deviations
        real = blocks & deviations.with_variables(deviations.free & ~deviations.problem.is_discrete)
        if not real.any():
            return
        if (real & deviations.has_jumps).any():
            w = self._across_thresholds(w, real)
        if (solution := deviations.solution_from(w, real, _NEWTON_STEPS)) is not None:
            self.offer(self._across_thresholds(solution, real) if deviations.has_jumps.any() else solution)

    def _across_thresholds(self, w: Floats, blocks: Bools) -> Floats:
        """The best point close by: a solver's move may be a hair on the wrong side of a threshold, or beside a tie."""
        deviations, near = self._deviations, [w]
        if (blocks & deviations.is_at_threshold(w, _HAIR)).any():
            ladder = w + np.array([[-_HAIR], [0.0], [_HAIR]]) * deviations.units
            for line in self._candidates.one_at_a_time(ladder, _MOST_NUDGED, around=w):
                near += list(crossings(deviations, line)[1:])
        self.offer(best := self._best_of(np.array(near)))
        return best

    def _costs(self, samples: Floats) -> Floats:
        parts = np.array_split(samples, min(len(samples), 1 + len(samples) * self._size // _WORK))
        return np.concatenate([self._deviations.cost(part) for part in parts])

    def _rows(self, samples: Floats, chosen: np.ndarray) -> Floats:
        return np.take_along_axis(samples, chosen[..., self._owner].reshape(-1, len(self._owner)), axis=0)

    def _best_of(self, samples: Floats) -> Floats:
        return self._rows(samples, np.argmin(self._costs(samples), axis=0)).ravel()

    def _dips(self, line: Floats, costs: Floats | None = None) -> list[Floats]:
        """The best point, and the two lowest dips away from x: a basin may be lower, though no sample in it is."""
        deviations, costs = self._deviations, self._costs(line) if costs is None else costs
        is_new = np.vstack([np.ones(deviations.count), deviations.by_block(1.0 * (line[1:] != line[:-1]))]) > 0
        edge = np.full((1, deviations.count), np.inf)
        is_dip = is_new & (costs < np.vstack([edge, costs[:-1]])) & (costs <= np.vstack([costs[1:], edge]))
        is_dip &= deviations.by_block(np.abs(line - deviations.x) / deviations.units) > 1e-3
        others = np.argsort(np.where(is_dip, costs, np.inf), axis=0, kind="stable")[:2]
        best = np.argmin(costs, axis=0)
        others = np.where(np.take_along_axis(is_dip, others, axis=0), others, best)
        edges = [self._best_of(crossings(deviations, line))] if deviations.has_jumps.any() else []
        return [*self._rows(line, np.vstack([best, others])), *edges]

    def _improve(self, starts: Floats) -> None:
        before, starts = self.gains.copy(), np.unique(starts, axis=0)
        if len(starts) > (most := max(4, _WORK // (8 * self._size))):
            starts = self._rows(starts, np.argsort(self._costs(starts), axis=0, kind="stable")[:most])
        self.offer(self._best_of(starts))
        self.offer(self._best_of(self._descend(starts)))
        self.polish(self.moves.copy(), self.gains > np.maximum(before, 1e-12 * self._deviations.sizes))

    def _descend(self, w: Floats) -> Floats:
        """Projected gradient steps in the variables' units, with a Barzilai-Borwein length for each start and block."""
        deviations, owner, total = self._deviations, self._owner, self._deviations.by_block
        is_boxed = np.ones(len(owner), dtype=bool)
        for regions in deviations.problem.regions:
            is_boxed[regions.positions] = False
        units = np.where(is_boxed, np.maximum(deviations.units, np.abs(w - deviations.x)), deviations.units)

        def slopes(at: Floats) -> Floats:
            return np.where(
                deviations.free, np.nan_to_num(deviations.gradient(at) * units, posinf=0.0, neginf=0.0), 0.0
            )

        costs, slope = deviations.cost(w), slopes(w)
        lengths = 0.01 / np.maximum(total(np.abs(slope)), 1e-300)
        for _ in range(_DESCENT_STEPS):
            trial = deviations.project(w - lengths[:, owner] * slope * units)
            move = (trial - w) / units
            if not (np.abs(move) > 1e-7).any():
                break
            new_costs, new_slope = deviations.cost(trial), slopes(trial)
            better, curvature = new_costs < costs, total(move * (new_slope - slope))
            hoped = np.where(curvature > 0, total(move**2) / curvature, 4 * lengths)
            lengths = np.where(better, np.minimum(hoped, 100 * lengths), lengths / 4)
            w, slope = np.where(better[:, owner], trial, w), np.where(better[:, owner], new_slope, slope)
            costs = np.where(better, new_costs, costs)
        return w
