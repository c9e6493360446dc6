"""Linear-quadratic games by backward elimination. Within one regime each stage's answer is affine in the history."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gamec.backends.stages.first_order.implicit import Work
from gamec.backends.stages.first_order.newton import solve_linear
from gamec.backends.stages.order import Order
from gamec.backends.stages.outlook import Outlook, row_prices
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Function
from gamec.compiler.graph.gradient import gradient
from gamec.compiler.graph.rounding import EPSILON
from gamec.compiler.graph.tangent import tangents
from gamec.dsl.array_types import Bools, Floats, Ints
from gamec.grammar.deadline import check_time

_KEPT_ENTRIES = 2e7  # of the stored eliminations, and of the stored Hessians
_BLOCK_PIVOTS, _PIVOTS = 4, 24  # changing every wrong bound at once is quick, but may cycle
_ROUNDING = 1e-13  # of an equation's terms
_SOLVED = 1e-10
_STAGE_WORK = 2e5  # the overhead of one stage or one solve, as `Work` counts


class _Graphs:
    """Second derivatives stay products with a direction: the graph keeps the families and the recursions."""

    def __init__(self, outlook: Outlook) -> None:
        self.weights = g.Input(outlook.outputs.size, "weights")
        self.curvature = Function(gradient([(outlook.slopes.output, self.weights.whole)], outlook.z))
        rows = outlook.row_values.output
        self.row_slopes = Function(tangents([rows], {outlook.z: outlook.direction.whole})[0])


@dataclass
class Eliminated:
    """The conditions F = matrix @ z + offset of the stages from `first` on, given the regime of the later ones."""

    held: Bools
    first: int
    matrix: Floats
    offset: Floats
    reduced: Floats  # F's slopes by its own stage and the earlier ones, once the later stages react
    policy: Floats  # each unknown's slopes by the earlier stages
    is_sound: dict[int, bool]  # by stage, as far as a proof has asked

    def field(self, z: Floats) -> tuple[Floats, Floats]:
        """And the size of its terms."""
        return z @ self.matrix.T + self.offset, np.abs(z) @ np.abs(self.matrix).T + np.abs(self.offset)


class Elimination:
    def __init__(self, order: Order, lengths: Floats, work: Work) -> None:
        self._order, self._work, self._binding = order, work, order.problem.binding
        self.lengths = lengths
        self._known: deque[Eliminated] = deque(maxlen=int(np.clip(_KEPT_ENTRIES / (3 * order.size**2), 1, 64)))
        self._hessians: dict[tuple[Outlook, int], tuple[Floats, Floats]] = {}

    def _graphs(self, outlook: Outlook) -> _Graphs:
        graphs: dict[Outlook, _Graphs] = self._order.problem.program.cache.setdefault("second derivatives", {})
        if outlook not in graphs:
            graphs[outlook] = _Graphs(outlook)
        return graphs[outlook]

    def _at_zero(
        self, outlook: Outlook, function: Function, directions: Floats, weights: Floats | None = None
    ) -> Floats:
        inputs: dict[g.Node, Floats] = {outlook.z: np.zeros(self._order.size), outlook.direction: directions}
        if weights is not None:
            inputs[self._graphs(outlook).weights] = weights
        self._work.add(function.plan, len(directions))
        return function(self._binding, inputs)

    @cached_property
    def _rows(self) -> tuple[Floats, Floats]:
        """Every constraint as slopes @ z + offset."""
        outlook, size = Outlook.of(self._order, self._order.last), self._order.size
        offset = outlook.row_values(self._binding, {outlook.z: np.zeros(size)})
        return self._at_zero(outlook, self._graphs(outlook).row_slopes, np.eye(size)).T, offset

    def _computed_slopes(self, outlook: Outlook, players: Ints, moves: Floats) -> tuple[Floats, Floats]:
        chosen = 1.0 * (players[:, None] == np.arange(outlook.outputs.size))
        offset = self._at_zero(outlook, outlook.slopes, moves)[np.arange(len(players)), players]
        return self._at_zero(outlook, self._graphs(outlook).curvature, moves, chosen), offset

    def loss_slopes(self, outlook: Outlook, players: Ints, moves: Floats) -> tuple[Floats, Floats]:
        """The slope of each of these players' losses along its move, as matrix @ z + offset."""
        size, keys = self._order.size, [(outlook, player) for player in dict.fromkeys(players.tolist())]
        stored = len(self._hessians.keys() | keys) * size**2
        if stored > _KEPT_ENTRIES or self._order.last < 2:  # with two stages few products are needed
            return self._computed_slopes(outlook, players, moves)
        matrix, offset = np.empty(moves.shape), np.empty(len(moves))
        for key in keys:
            if key not in self._hessians:
                self._hessians[key] = self._computed_slopes(outlook, np.full(size, key[1]), np.eye(size))
            own = players == key[1]
            matrix[own], offset[own] = (moves[own] @ part for part in self._hessians[key])
        return matrix, offset

    def eliminated(self, first: int, held: Bools) -> Eliminated:
        order = self._order
        start, nearest = self._nearest(held)
        if nearest and start <= first:
            return nearest
        matrix, reduced, policy = np.zeros((3, order.size, order.size))
        found = Eliminated(held.copy(), first, matrix, np.zeros(order.size), reduced, policy, {})
        moves = np.eye(order.size)  # of the whole path, as each unknown that is not yet eliminated moves
        if nearest and len(later := np.flatnonzero(order.stage_of > start)):
            for name in ("matrix", "offset", "reduced", "policy"):
                getattr(found, name)[later] = getattr(nearest, name)[later]
            moves = self._reactions(policy, start)
        for stage in range(start, first - 1, -1):
            check_time()
            at, earlier = order.unknowns[stage], np.flatnonzero(order.stage_of < stage)
            self._conditions(stage, moves[order.variables(stage)], found)
            found.reduced[at] = found.matrix[at] @ moves.T
            self._work.done += _STAGE_WORK + len(at) * order.size**2 / 8
            if stage > first:
                right = np.where(held[at, None], 0.0, -found.reduced[np.ix_(at, earlier)])
                block = found.reduced[np.ix_(at, at)]
                policy = solve_linear(block[None], right[None], held[None, at], self._units[None, at], refine=True)[0]
                found.policy[np.ix_(at, earlier)] = policy
                moves[earlier] += policy.T @ moves[at]
                moves[at] = 0.0
        self._known.appendleft(found)
        return found

    def _nearest(self, held: Bools) -> tuple[int, Eliminated | None]:
        """The known regime that shares most, and from which stage on: the last in which the two differ."""
        if not self._known:
            return self._order.last, None
        differs = np.array([known.held for known in self._known]) != held
        starts = np.maximum((differs * self._order.stage_of).max(axis=1), [known.first for known in self._known])
        return int(starts.min()), self._known[int(starts.argmin())]

    def _reactions(self, policy: Floats, stage: int) -> Floats:
        """How the whole path moves with each unknown up to this stage, as the later ones follow their policies."""
        from scipy.linalg import solve_triangular

        stages = self._order.stage_of
        moves = np.diag(np.where(stages <= stage, 1.0, 0.0))
        earlier, later = np.split(np.argsort(stages, kind="stable"), [(stages <= stage).sum()])
        feedback, direct = policy[later][:, later], policy[later][:, earlier]
        effects = solve_triangular(-feedback, direct, lower=True, unit_diagonal=True, check_finite=False)
        moves[np.ix_(earlier, later)] = effects.T
        return moves

    @property
    def _units(self) -> Floats:
        return np.where(self.lengths > 0, self.lengths, 1.0)

    def _conditions(self, stage: int, moves: Floats, found: Eliminated) -> None:
        order, problem, outlook = self._order, self._order.problem, Outlook.of(self._order, stage)
        variables, rows = order.variables(stage), order.rows(stage)
        if len(variables):
            weights = problem.weights[problem.owner[variables]]
            matrix, offset = self.loss_slopes(outlook, problem.owner[variables], moves)
            found.matrix[variables], found.offset[variables] = weights[:, None] * matrix, weights * offset
        if len(rows):
            slopes, offset = self._rows
            seen = moves @ slopes[rows].T
            if outlook.has_given and len(variables):
                seen = self._at_zero(outlook, outlook.slopes, moves)[:, problem.players + rows]
            found.matrix[np.ix_(variables, problem.size + rows)] += row_prices(order, stage) * seen
            found.matrix[problem.size + rows], found.offset[problem.size + rows] = -slopes[rows], -offset[rows]

    def solve(self, stage: int, z: Floats, frozen: Bools | None = None) -> tuple[Floats, Bools]:
        """Principal pivoting, from the regime of each path. Paths in the same regime are solved together."""
        order, z = self._order, np.clip(z, self._order.lower, self._order.upper)
        is_fixed = np.broadcast_to((order.stage_of < stage) | (order.lower == order.upper), z.shape)
        is_fixed = is_fixed if frozen is None else is_fixed | frozen
        held, is_solved = order.held(z) | is_fixed, np.zeros(len(z), dtype=bool)
        live = np.flatnonzero(np.isfinite(z).all(axis=1))
        for pivots in range(_PIVOTS + order.last - stage):
            if not len(live) or self._work.done > self._work.cap:
                break
            field, terms = np.empty((2, len(live), order.size))
            packed = np.packbits(held[live], axis=1)
            regimes = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]
            for group in np.split(np.argsort(regimes), np.cumsum(np.bincount(regimes))[:-1]):
                paths = live[group]
                z[paths], field[group], terms[group] = self._in_regime(stage, z[paths], held[paths[0]])
            wrong = self._wrong(z[live], field, terms, held[live]) & ~is_fixed[live]
            is_settled = ~wrong.any(axis=1)
            is_solved[live] = is_settled & (held[live] | (np.abs(field) <= _SOLVED * terms)).all(axis=1)
            held[live] ^= wrong if pivots < _BLOCK_PIVOTS else self._most_urgent(wrong, held[live], pivots)
            z[live] = np.where(held[live] | is_settled[:, None], np.clip(z[live], order.lower, order.upper), z[live])
            live = live[~is_settled]
        return np.clip(z, order.lower, order.upper), is_solved

    def _most_urgent(self, wrong: Bools, held: Bools, pivots: int) -> Bools:
        """Whatever is outside its bounds, since that misleads the rest. Else the earliest stage's first release."""
        stages, is_outside = self._order.stage_of, wrong & ~held
        first = np.argmax(np.where(wrong, -stages, -np.inf), axis=1)[:, None]
        released = wrong & (stages == stages[first] if pivots < _PIVOTS // 2 else np.arange(len(stages)) == first)
        return np.where(is_outside.any(axis=1, keepdims=True), is_outside, released)

    def _in_regime(self, stage: int, z: Floats, held: Bools) -> tuple[Floats, Floats, Floats]:
        found, free = self.eliminated(stage, held), np.flatnonzero(~held)
        block, nothing = found.matrix[np.ix_(free, free)][None], np.zeros((1, len(free)), dtype=bool)
        self._work.done += _STAGE_WORK + len(free) ** 3 / 20
        for _ in range(3):  # a far start leaves its rounding error in the first answer
            field, terms = found.field(z)
            if not (is_off := (np.abs(field) > 2 * EPSILON * terms)[:, free].any(axis=1)).any():
                break
            right = -field[is_off][:, free].T[None]
            step = solve_linear(block, right, nothing, self._units[None, free], refine=True)[0].T
            z[np.ix_(is_off, free)] += step
        field, terms = found.field(z)
        return z, field, terms + _ROUNDING * np.abs(found.matrix) @ self._units

    def _wrong(self, z: Floats, field: Floats, terms: Floats, held: Bools) -> Bools:
        """Free unknowns outside their bounds, and held ones that pull away from theirs."""
        lower, upper = self._order.lower, self._order.upper
        is_outside = np.maximum(lower - z, z - upper) > _ROUNDING * self._units
        return np.where(held, np.where(z == lower, -field, field) > _ROUNDING * terms, is_outside)
