"""Exact policies for the last stages of a linear-quadratic game, where each has one variable and sees one state.

Firms that produce in turn are the usual case: all that matters of the history is the total so far.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import Context, Decimal, localcontext
from itertools import pairwise

import numpy as np

from gamec.backends.stages.linear_quadratic.elimination import Elimination
from gamec.backends.stages.linear_quadratic.policies import DIGITS, END, NoPolicy, Piece, Step, policy_before
from gamec.backends.stages.order import Mover, Order
from gamec.backends.stages.outlook import Ledger, Outlook
from gamec.dsl.array_types import Floats, Ints

_FEWEST, _MOST = 3, 40  # stages: the search is quick on fewer
_MOST_WORK = 1e6  # pieces times the terms of a loss, over all stages
_ROUNDING = 1e-12  # of the terms of a state
_MARGIN = 1e-6  # around the states that the bounds allow, so that a tie at their very end has both its sides


@dataclass
class _Policy:
    """In the state s = weights @ z, `variables` are constants + slopes * s, from the piece that `breaks` selects."""

    variables: Ints
    weights: Floats
    breaks: Floats
    constants: Floats
    slopes: Floats


class Induction:
    def __init__(self, order: Order, policies: dict[int, _Policy], ledger: Callable[[Mover], Ledger]) -> None:
        self._order, self._policies, self._ledger, self.first = order, policies, ledger, min(policies)

    @classmethod
    def of(cls, order: Order, elimination: Elimination, ledger: Callable[[Mover], Ledger]) -> Induction | None:
        """As far back as it reaches. Without bounds there is one regime, and elimination is exact."""
        movers = _last_lone_movers(order)
        variables = [mover.own[0] for mover in movers]
        if len(movers) < _FEWEST or np.isinf([order.lower[variables], order.upper[variables]]).all():
            return None
        with localcontext(Context(prec=DIGITS)):
            policies = dict(_policies(order, elimination, movers))
        return cls(order, policies, ledger) if len(policies) >= _FEWEST else None

    def sides(self, stage: int, z: Floats) -> list[Floats]:
        """The equilibrium from this stage on, just below each state and just above it. They differ on a jump."""
        order, sides = self._order, [z.copy(), z.copy()]
        if stage > max(self._policies):
            return sides
        policy = self._policies[min(k for k in self._policies if k >= stage)]
        at, states, blur = policy.variables, z @ policy.weights, _ROUNDING * np.abs(z) @ np.abs(policy.weights)
        for side, sign in zip(sides, (-1, 1), strict=True):
            pieces = np.searchsorted(policy.breaks, states + sign * blur, side="left" if sign < 0 else "right")
            moves = policy.constants[pieces] + policy.slopes[pieces] * states[:, None]
            dust, lower, upper = np.abs(policy.slopes[pieces]) * blur[:, None], order.lower[at], order.upper[at]
            side[:, at] = np.where(moves <= lower + dust, lower, np.where(moves >= upper - dust, upper, moves))
        return sides

    def paths(self, stage: int, z: Floats) -> Floats:
        """On a jump, a lone mover before gets the side that it prefers, and several the one nearer to z."""
        below, above = self.sides(stage, z)
        if len(at := np.flatnonzero((below != above).any(axis=1))):
            movers = next(filter(None, map(self._order.movers, reversed(range(stage)))), [])
            costs = [
                self._ledger(movers[0]).terms(side, side) if len(movers) == 1 else np.abs(side - z[at])
                for side in (below[at], above[at])
            ]
            at = at[(costs[1] - costs[0]).sum(axis=1) < 0]
            below[at] = above[at]
        return below


def _last_lone_movers(order: Order) -> list[Mover]:
    """Backwards, while each has its stage to itself, and one variable with nothing but bounds."""
    found: list[Mover] = []
    for stage in range(order.last, -1, -1):
        movers = order.movers(stage)
        if len(order.rows(stage)) or order.has_prices(stage) or Outlook.of(order, stage).has_given:
            break
        if sum(len(mover.own) for mover in movers) > 1 or len(found) == _MOST:
            break
        found += [mover for mover in movers if len(mover.own)]
    return found


def _policies(order: Order, elimination: Elimination, movers: list[Mover]) -> Iterator[tuple[int, _Policy]]:
    is_frozen, weights, pieces, work = order.lower == order.upper, np.zeros(order.size), END, 0
    for count, mover in enumerate(movers, 1):
        variables = np.array([later.own[0] for later in movers[:count]])[::-1]
        directions = 1.0 * (variables[:, None] == np.arange(order.size))
        outlook, players = Outlook.of(order, mover.stage), np.full(count, mover.player)
        matrix, offset = elimination.loss_slopes(outlook, players, directions)
        offset = offset + matrix[:, is_frozen] @ order.lower[is_frozen]
        added, is_history = weights[variables[0]], (order.stage_of < mover.stage) & ~is_frozen
        if (state := _as_one_state(np.vstack([weights, matrix]) * is_history)) is None:
            return
        (carried, *rates), weights = state
        hessian = np.triu(matrix[:, variables]) + np.triu(matrix[:, variables], 1).T
        step = Step(
            [(i, j, Decimal(hessian[i, j])) for i, j in np.argwhere(hessian).tolist()],
            [(Decimal(constant), Decimal(rate)) for constant, rate in zip(offset, rates, strict=True)],
            Decimal(carried),
            Decimal(added),
            (Decimal(order.lower[variables[0]]), Decimal(order.upper[variables[0]])),
            _states(order, weights),
        )
        if (work := work + len(pieces) * (len(step.hessian) + count)) > _MOST_WORK:
            return
        try:
            pieces = policy_before(step, pieces)
        except NoPolicy:
            return
        if _are_ties_felt(order, elimination, mover.stage, directions, pieces):
            return
        yield mover.stage, _rounded(pieces, variables, weights)


def _are_ties_felt(order: Order, elimination: Elimination, stage: int, directions: Floats, pieces: list[Piece]) -> bool:
    """By a lone earlier mover, who would then have its pick of them, as no policy in one state can give it."""
    pairs = np.array([(piece.moves, other) for piece in pieces for other in piece.ties], dtype=np.float64)
    if not len(pairs):
        return False
    # The constants and the slopes of each difference are directions, along which the loss must be level everywhere.
    steps, sizes = (np.hstack(list(part)).T for part in (pairs[:, 0] - pairs[:, 1], np.abs(pairs).sum(axis=1)))
    for earlier in (movers[0] for movers in map(order.movers, range(stage)) if len(movers) == 1):
        players = np.full(len(directions), earlier.player)
        slopes = np.column_stack(elimination.loss_slopes(Outlook.of(order, earlier.stage), players, directions))
        if (np.abs(steps @ slopes) > _ROUNDING * sizes @ np.abs(slopes)).any():
            return True
    return False


def _as_one_state(effects: Floats) -> tuple[Floats, Floats] | None:
    """The history's effects as the outer product of two vectors, if they are one."""
    if not np.isfinite(effects).all():
        return None
    row, column = np.unravel_index(np.argmax(np.abs(effects)), effects.shape)
    shares, weights = effects[:, column], effects[row] / (effects[row, column] or 1.0)
    is_product = np.abs(np.outer(shares, weights) - effects) <= _ROUNDING / 10 * np.abs(effects)
    return (shares, weights) if is_product.all() else None


def _states(order: Order, weights: Floats) -> tuple[Decimal, Decimal]:
    at, sizes = np.flatnonzero(weights), order.usual_sizes
    ends = np.sort(weights[at] * np.array([order.lower[at], order.upper[at]]), axis=0)
    margin = _MARGIN * (np.abs(ends[np.isfinite(ends)]).sum() + np.abs(weights[: len(sizes)]) @ sizes) or 1.0
    return Decimal(ends[0].sum() - margin), Decimal(ends[1].sum() + margin)


def _rounded(pieces: list[Piece], variables: Ints, weights: Floats) -> _Policy:
    breaks = [float((left.high + right.low) / 2) for left, right in pairwise(pieces)]
    moves = np.array([piece.moves for piece in pieces], dtype=np.float64)
    return _Policy(variables, weights, np.array(breaks), moves[..., 0], moves[..., 1])
