"""One step of backward induction on a scalar state: from a piecewise affine policy to that of the stage before.

On each piece of the later policy the mover's loss is a parabola in its move. Its policy is the lower envelope of their
minima. A sliver on which rounding picks the wrong minimum would be exploited by the mover before. So this is done to
many digits, which leaves only the rounding of the model's own numbers to allow for.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import pairwise

from gamec.grammar.deadline import check_time

DIGITS = 50
_BLURRED = Decimal("1e-14")  # of the terms: the model's numbers have no more digits
_SLIVER, _JUMP = Decimal("1e-13"), Decimal("1e-11")  # of a state; and of the terms of a loss
_SHORT = Decimal("1e-9")  # by which a mover stops before an end that its piece does not include
_ZERO, _ONE, _ENDLESS = Decimal(0), Decimal(1), Decimal("Infinity")

Affine = tuple[Decimal, Decimal]  # constant and slope
Quadratic = tuple[Decimal, Decimal, Decimal]


class NoPolicy(Exception):
    """After some history the mover has no best move, or a continuum of them that no piece can hold."""


@dataclass(frozen=True)
class Piece:
    """For states from `low` to `high`: the moves of this stage and the later ones, and the mover's loss."""

    low: Decimal
    high: Decimal
    moves: list[Affine]
    loss: Quadratic = (_ZERO, _ZERO, _ZERO)
    terms: Quadratic = (_ZERO, _ZERO, _ZERO)  # the size of those in the loss
    ties: tuple[list[Affine], ...] = ()  # other moves that lose as little throughout


@dataclass(frozen=True)
class Step:
    """In state s, with v the mover's move and then the later ones, it loses v' hessian v / 2 + slopes(s)' v."""

    hessian: list[tuple[int, int, Decimal]]
    slopes: list[Affine]
    carried: Decimal  # the next state is carried * s + added * v[0]
    added: Decimal
    bounds: tuple[Decimal, Decimal]
    states: tuple[Decimal, Decimal]

    def loss(self, moves: list[Affine]) -> tuple[Quadratic, Quadratic]:
        """And the size of its terms."""
        factors = [((moves[i][0] * h / 2, moves[i][1] * h / 2), moves[j]) for i, j, h in self.hessian]
        factors += zip(self.slopes, moves, strict=True)
        constant, square = ([a[k] * b[k] for a, b in factors] for k in (0, 1))
        linear = [a[k] * b[1 - k] for a, b in factors for k in (0, 1)]
        return (_sum(*constant), _sum(*linear), _sum(*square)), (_size(constant), _size(linear), _size(square))


END = [Piece(-_ENDLESS, _ENDLESS, [])]


def policy_before(step: Step, later: list[Piece]) -> list[Piece]:
    policies = [_envelope([[piece] for piece in _minima(step, piece)]) for piece in later]
    return _opened(_envelope(policies))


def _size(terms: list[Decimal]) -> Decimal:
    return sum(map(abs, terms), _ZERO)


def _sum(*terms: Decimal) -> Decimal:
    total = sum(terms, _ZERO)
    return total if abs(total) > _BLURRED * _size(list(terms)) else _ZERO


def _value(polynomial: Affine | Quadratic, s: Decimal) -> Decimal:
    return _sum(*(c * power for c, power in zip(polynomial, (_ONE, s, s * s), strict=False)))


def _is_wide(low: Decimal, high: Decimal) -> bool:
    return low < high and high - low >= _SLIVER * min(abs(low), abs(high))


def _within(states: tuple[Decimal, Decimal], line: Affine, low: Decimal, high: Decimal) -> tuple[Decimal, Decimal]:
    """Those of the states at which the line lies between low and high."""
    start, end = (side if side.is_infinite() else _sum(side, -line[0]) for side in (low, high))
    if not line[1]:
        return states if start <= 0 <= end else (_ONE, _ZERO)
    start, end = sorted((start / line[1], end / line[1]))
    return max(states[0], start), min(states[1], end)


def _minima(step: Step, later: Piece) -> Iterator[Piece]:
    """Each move that may be the best among those that lead into this piece, with the states for which it may."""
    along = [_ONE, *(slope * step.added for _, slope in later.moves)]
    unmoved = [(_ZERO, _ZERO), *((constant, slope * step.carried) for constant, slope in later.moves)]
    curvature = _sum(*(h * along[i] * along[j] for i, j, h in step.hessian))
    constant, rate = (
        _sum(
            *(h * along[i] * unmoved[j][k] for i, j, h in step.hessian),
            *(slope[k] * share for slope, share in zip(step.slopes, along, strict=True)),
        )
        for k in (0, 1)
    )
    sides = [(bound, _ZERO, sign) for bound, sign in zip(step.bounds, (1, -1), strict=True)]
    if step.added:
        sign = 1 if step.added > 0 else -1
        ends = ((later.low, sign), (later.high, -sign))
        sides += [(end / step.added, -step.carried / step.added, inwards) for end, inwards in ends]
    sides = [side for side in sides if side[0].is_finite()]
    reached = step.states if step.added else _within(step.states, (_ZERO, step.carried), later.low, later.high)
    for inwards in {1, -1} - {side[2] for side in sides} if curvature <= 0 and reached[0] <= reached[1] else ():
        falling = _within(reached, (inwards * constant, inwards * rate), _ZERO, _ENDLESS)
        if curvature < 0 or falling[0] <= falling[1]:
            raise NoPolicy
    for *move, inwards in sides + ([(-constant / curvature, -rate / curvature, 0)] if curvature > 0 else []):
        own = (Decimal(move[0]), Decimal(move[1]))
        state = (step.added * own[0], _sum(step.carried, step.added * own[1]))
        slope = (inwards * _sum(constant, curvature * own[0]), inwards * _sum(rate, curvature * own[1]))
        states = _within(_within(step.states, own, *step.bounds), state, later.low, later.high)
        if rate and not curvature and states[0] <= -constant / rate <= states[1]:
            raise NoPolicy  # an earlier mover could bring about this state, and then pick any move between the sides
        if _is_wide(*(states := _within(states, slope, _ZERO, _ENDLESS) if curvature > 0 else states)):
            moves = [own, *((_sum(a, b * state[0]), b * state[1]) for a, b in later.moves)]
            yield Piece(*states, moves, *step.loss(moves))


def _envelope(policies: list[list[Piece]]) -> list[Piece]:
    """Each policy is in order of state, and may have gaps."""
    if len(policies) < 2:
        return policies[0] if policies else []
    check_time()
    halves = [_envelope(half)[::-1] for half in (policies[: len(policies) // 2], policies[len(policies) // 2 :])]
    merged: list[Piece] = []
    for low, high in pairwise(sorted({end for half in halves for piece in half for end in (piece.low, piece.high)})):
        for half in halves:
            while half and half[-1].high <= low:
                half.pop()
        rivals = [half[-1] for half in halves if half and half[-1].low <= low]
        for start, end in pairwise([low, *_crossings(rivals, low, high), high] if rivals else []):
            if _is_wide(start, end):
                best = _better(rivals, _inside(start, end))
                if merged and merged[-1].moves is best.moves and not _is_wide(merged[-1].high, start):
                    merged[-1] = replace(merged[-1], high=end, ties=_joined(merged[-1].ties, best.ties))
                else:
                    merged.append(replace(best, low=start, high=end))
    return merged


def _joined(first: tuple[list[Affine], ...], second: tuple[list[Affine], ...]) -> tuple[list[Affine], ...]:
    return (*first, *(moves for moves in second if moves not in first))


def _are_tied(first: Piece, second: Piece) -> bool:
    entries = zip(first.loss, second.loss, first.terms, second.terms, strict=True)
    return all(abs(mine - other) <= _BLURRED * (size + other_size) for mine, other, size, other_size in entries)


def _meet(first: Piece, second: Piece, s: Decimal, share: Decimal) -> bool:
    terms = _value(first.terms, abs(s)) + _value(second.terms, abs(s))
    return abs(_value(first.loss, s) - _value(second.loss, s)) <= share * terms


def _crossings(rivals: list[Piece], low: Decimal, high: Decimal) -> list[Decimal]:
    """Parabolas that touch but for the rounding e of the data do not cross: that would make a jump of sqrt(e)."""
    first, second = rivals[0], rivals[-1]
    c, b, a = (_sum(mine, -other) for mine, other in zip(first.loss, second.loss, strict=True))
    if (discriminant := b * b - 4 * a * c) <= 0 or _are_tied(first, second):
        return []
    if a and _meet(first, second, -b / (2 * a), _BLURRED):
        return []
    half = -(b + discriminant.sqrt().copy_sign(b)) / 2
    return sorted(root for root in [c / half, *([half / a] if a else [])] if low < root < high)


def _inside(low: Decimal, high: Decimal) -> Decimal:
    """Off the middle, where symmetry may make two parabolas touch."""
    if low.is_finite() and high.is_finite():
        return low + (high - low) * Decimal("0.4371")
    end = low if low.is_finite() else high if high.is_finite() else _ZERO
    return end + (abs(end) or _ONE) * Decimal("1.4371" if low.is_finite() else "-1.4371")


def _better(rivals: list[Piece], s: Decimal) -> Piece:
    first, second = rivals[0], rivals[-1]
    if first is not second and _are_tied(first, second):
        return replace(first, ties=_joined(first.ties, (second.moves, *second.ties)))
    return second if _value(first.loss, s) > _value(second.loss, s) else first


def _opened(pieces: list[Piece]) -> list[Piece]:
    """Where the least loss jumps, as when deterrence comes just within a capacity, only the lower side has the end."""
    opened = [*(replace(left, high=right.low) for left, right in pairwise(pieces)), *pieces[-1:]]  # over the slivers
    for k, (left, right) in enumerate(pairwise(pieces)):
        if _meet(left, right, s := right.low, _JUMP):
            continue
        worse = left if _value(left.loss, s) > _value(right.loss, s) else right
        gap = min(_SHORT * (abs(s) or abs(_inside(worse.low, worse.high))), (worse.high - worse.low) / 4)
        if worse is left:
            opened[k] = replace(opened[k], high=s - gap)
        else:
            opened[k + 1] = replace(right, low=s + gap)
    return opened
