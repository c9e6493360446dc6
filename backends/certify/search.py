"""Looks everywhere for a move that gains, for players whose problems are not known to be convex.

Each player's loss depends on its own part of w alone, so one evaluation tries a move for every player at once.
"""

from __future__ import annotations

import numpy as np

from gamec.backends.certify.candidates import Candidates
from gamec.backends.certify.deviations import Deviations
from gamec.backends.mcp.complementarity import finished
from gamec.backends.mcp.local import local_solution
from gamec.dsl.array_types import Bools, Floats

_WORK = 6_000_000  # entries of the graph that each kind of sampling may compute
_DESCENT_STEPS = 60
_CONSTRAINED_RUNS = 120
_MAX_DIMENSION = 150


class Search:
    def __init__(self, deviations: Deviations, players: Bools, allowed: Floats) -> None:
        self._deviations, self._problem = deviations, deviations.problem
        self._players, self._allowed = players, allowed
        self._candidates = Candidates(deviations, players)
        self.moves, self._costs = deviations.x.copy(), deviations.cost_at_x.copy()

    def run(self) -> Floats:
        """Each player's best move that was found."""
        deviations, candidates = self._deviations, self._candidates
        size = sum(node.size for node in deviations.responses.plan.nodes)
        batches = int(np.clip(_WORK // (128 * size), 4, 16))
        count = int(np.clip(_WORK // (batches * size), 8, 128))
        sampled = [self._best_of(candidates.samples(count, batch, batches)) for batch in range(batches)]
        single = [self._best_of(moves) for moves in candidates.one_at_a_time(max(2, _WORK // (10 * size)))]
        shaped = [candidates.diagonal(), candidates.downhill_from_a_saddle(max(2, _WORK // size))]
        shaped += [np.array(single)] if single else []
        starts = np.array([deviations.x, candidates.nudged(), *sampled, *map(self._best_of, shaped)])
        self._offer(starts)
        self._descend(starts)
        is_limit = ~deviations.is_priced & ~self._problem.program.is_region[deviations.responses.rows]
        constrained = self._players & deviations.owners_of(is_limit)
        if constrained.any():
            self._constrained(constrained, starts)
        self._newton(self.moves.copy(), self._players & (self._costs < deviations.cost_at_x))
        return self.moves

    def _best_of(self, samples: Floats) -> Floats:
        best = np.argmin(self._deviations.cost(samples), axis=0)
        return np.take_along_axis(samples, best[None, self._problem.owner], axis=0).ravel()

    def _offer(self, candidates: Floats) -> None:
        w = self._best_of(candidates)
        costs = self._deviations.cost(w)
        better = self._players & (costs < self._costs)
        self._costs[better], self.moves[better[self._problem.owner]] = costs[better], w[better[self._problem.owner]]

    def _descend(self, w: Floats) -> None:
        """Projected gradient steps, with a Barzilai-Borwein length for each start and player."""
        deviations, owner, total = self._deviations, self._problem.owner, self._problem.by_player
        costs, slope = deviations.cost(w), _finite(deviations.gradient(w))
        lengths = 0.01 * np.sqrt(total(self._candidates.units**2) / np.maximum(total(slope**2), 1e-300))
        for _ in range(_DESCENT_STEPS):
            trial = self._candidates.project(w - lengths[:, owner] * slope)
            move = trial - w
            if not (np.abs(move) > 1e-9 * self._candidates.units).any():
                break
            new_costs, new_slope = deviations.cost(trial), _finite(deviations.gradient(trial))
            better, curvature = new_costs < costs, total(move * (new_slope - slope))
            hoped = np.where(curvature > 0, total(move**2) / curvature, 4 * lengths)
            lengths = np.where(better, np.minimum(hoped, 100 * lengths), lengths / 4)
            w, slope = np.where(better[:, owner], trial, w), np.where(better[:, owner], new_slope, slope)
            costs = np.where(better, new_costs, costs)
        self._offer(w)

    def _newton(self, w: Floats, players: Bools) -> None:
        if players.any():
            problem = self._problem
            system = self._deviations.system(players, problem.lower, problem.upper)
            if start := system.start_at(w, self._deviations.hints):
                self._offer(finished(local_solution(system, start))[0].z[None, : problem.size])

    def _constrained(self, players: Bools, starts: Floats) -> None:
        """Samples seldom meet constraints, equalities never: let solvers that do start from all over."""
        problem, candidates = self._problem, self._candidates
        scattered = [candidates.nudged(), *candidates.samples(6, 0, 2), *starts[:: max(1, len(starts) // 6)]]
        few = np.flatnonzero(players & (candidates.counts <= _MAX_DIMENSION))[: _CONSTRAINED_RUNS // 3]
        for attempt, start in enumerate(scattered):
            chosen = few if attempt * len(few) < _CONSTRAINED_RUNS else few[:0]
            w = start.copy()
            for player in chosen:
                w[problem.owner == player] = self._sequential_quadratic(int(player), start)
            self._offer(w[None])
            # Newton's method takes all the players at once, and puts a nearly feasible move on its constraints.
            self._newton(w, players if len(chosen) < players.sum() else players & self._nearly_gains(w))

    def _nearly_gains(self, w: Floats) -> Bools:
        deviations = self._deviations
        losses, rows = deviations.evaluate(w)
        return (
            losses + deviations.paid(deviations.prices, rows)
            < np.minimum(self._costs, deviations.cost(w)) - self._allowed
        )

    def _sequential_quadratic(self, player: int, start: Floats) -> Floats:
        from scipy.optimize import Bounds, minimize

        deviations, problem, responses = self._deviations, self._problem, self._deviations.responses
        own, units = np.flatnonzero(problem.owner == player), self._candidates.units[problem.owner == player] + 1e-300
        scale = 10 * deviations.scales.players[player] or 1.0
        limits = (responses.players == player) & ~deviations.is_priced
        row_scales = 10 * deviations.scales.rows[responses.rows]
        row_scales[row_scales == 0] = 1.0

        def whole(scaled: Floats) -> Floats:
            w = deviations.x.copy()
            w[own] = np.clip(scaled * units, problem.lower[own], problem.upper[own])
            return w

        def objective(scaled: Floats) -> tuple[float, Floats]:
            losses, rows = deviations.evaluate(whole(scaled))
            cost = (losses + deviations.paid(deviations.prices, rows) - deviations.cost_at_x)[player] / scale
            return (cost if np.isfinite(cost) else 1e30), _finite(
                deviations.gradient(whole(scaled))[own]
            ) * units / scale

        def constraint(kind: str, pairs: Bools) -> dict[str, object]:
            def slopes(scaled: Floats) -> Floats:
                values = responses.plan.run(problem.binding, deviations.inputs(whole(scaled)))
                matrix = responses.constraint_jacobian.matrix(values, problem.binding)[np.flatnonzero(pairs)][:, own]
                return _finite(-matrix.toarray() * units / row_scales[pairs, None])

            def slack(scaled: Floats) -> Floats:
                return np.nan_to_num(-deviations.evaluate(whole(scaled))[1][pairs] / row_scales[pairs], nan=-1e10)

            return {"type": kind, "fun": slack, "jac": slopes}

        kinds = (("eq", limits & deviations.is_equality), ("ineq", limits & ~deviations.is_equality))
        found = minimize(
            objective, start[own] / units, jac=True, method="SLSQP", options={"maxiter": 60, "ftol": 1e-12},
            bounds=Bounds(problem.lower[own] / units, problem.upper[own] / units),
            constraints=[constraint(kind, pairs) for kind, pairs in kinds if pairs.any()],
        )  # fmt: skip
        best: Floats = (whole(found.x) if np.isfinite(found.x).all() else start)[own]
        return best


def _finite(slopes: Floats) -> Floats:
    return np.nan_to_num(slopes, nan=0.0, posinf=1e50, neginf=-1e50)
