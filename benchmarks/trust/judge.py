"""The verdict on a point, and the searches for an equilibrium and for a point that only looks like one."""

from collections.abc import Iterator

import numpy as np

from trust.game import Game
from trust.writing import Floats

WRONG = 1e-6  # a larger relative gain or violation refutes a point: a hundred times gamec's default tolerance
EXACT = 1e-11  # what the judge asks of its own equilibrium, so that `verify` has no excuse to refuse it
CLEARLY_FALSE = 1e-3  # the least gain at a false point, far beyond what printed digits explain
NEAR_BOUND = 1e-7  # of a variable's typical size; every term may vanish at a bound, and leave nothing to measure by
UNCHANGED = 1e-13  # relative: rounding only
FINENESS = 4  # of the grids behind a verdict, relative to those of the search
FALSE_POINTS_TRIED = 8


def largest_gain(game: Game, x: Floats, fineness: int = FINENESS) -> tuple[float, int]:
    """The largest gain of any move, relative to the terms that it changes, and the block that makes it."""
    gains = []
    for block in range(len(game.blocks)):
        now = game.terms(block, x)
        then = game.terms(block, game.moved(block, x, game.moves(block, x, fineness)))
        sizes = np.maximum(abs(now), abs(then))
        changed = abs(then - now) > UNCHANGED * sizes
        size = np.maximum((sizes * changed).sum(-1), max(game.least_size, np.finfo(float).tiny))
        is_defined = np.isfinite(now).all() and np.isfinite(then[0]).all()
        gains.append(np.nanmax(((then - now) * changed).sum(-1) / size) if is_defined else np.inf)
    return float(max(gains)), int(np.argmax(gains))


@np.errstate(all="ignore")
def objection(game: Game, x: Floats) -> str | None:
    """Why `x` is no equilibrium, or None if it is one."""
    if not np.isfinite(x).all():
        return "a variable is not finite"
    if not game.violation(x) <= WRONG:
        return f"infeasible by {game.violation(x):.2g}"
    x = np.clip(x, game.lower, game.upper)
    gain, block = largest_gain(game, x)
    if gain <= WRONG:
        return None
    snapped = np.where(x - game.lower < NEAR_BOUND * game.typical, game.lower, x)
    if largest_gain(game, snapped)[0] <= WRONG:
        return None
    return f"player {game.owners[block] + 1} gains {gain:.2g} of the terms that its move changes"


def stationary_points(game: Game, rng: np.random.Generator) -> Iterator[Floats]:
    """The feasible points that Newton's method reaches from best responses in turn."""
    for x in game.starts(rng):
        for turn in range(game.rounds + 1):
            before = x
            for block in range(len(game.blocks) if turn else 0):
                x = game.moved(block, x, game.moves(block, x)[0])
            is_still = turn > 0 and np.allclose(x, before, rtol=1e-6, atol=0)
            if is_still or turn % 3 == 0:
                point = game.polished(x)
                if point is not None and game.violation(point) <= EXACT:
                    yield point
            if is_still:
                break


@np.errstate(all="ignore")
def find_equilibrium(game: Game, rng: np.random.Generator) -> Floats | None:
    for x in stationary_points(game, rng):
        if largest_gain(game, x, 1)[0] <= EXACT and largest_gain(game, x)[0] <= EXACT:
            return x
    return None


def is_local_best(game: Game, x: Floats) -> bool:
    """Whether no short step towards any of the judge's moves gains."""
    for block, own in enumerate(game.blocks):
        now = game.terms(block, x)
        steps = x[own] + 1e-5 * (game.moves(block, x) - x[own])
        if game.payoff(block, x, steps).max() - now.sum() > EXACT * abs(now).sum():
            return False
    return True


@np.errstate(all="ignore")
def find_false_point(game: Game, equilibrium: Floats | None, rng: np.random.Generator) -> Floats | None:
    """A feasible point with a clear gain: one of local best responses if possible, else one near the equilibrium."""

    def is_false(x: Floats) -> bool:
        return game.violation(x) <= EXACT and CLEARLY_FALSE < largest_gain(game, x, 1)[0] < np.inf

    base = next(stationary_points(game, rng), None) if equilibrium is None else equilibrium
    if base is None:
        base = game.random_point(rng)
    blocks = rng.permutation(len(game.blocks))
    others = (game.moved(block, base, move) for block in blocks for move in game.lesser_moves(block, base)[:4])
    if equilibrium is None and is_false(base) and is_local_best(game, base):
        return base
    for _, other in zip(range(FALSE_POINTS_TRIED), others, strict=False):
        x = game.polished(other)
        if x is not None and is_false(x) and is_local_best(game, x):
            return x
    far = game.random_point(rng)
    return next(filter(is_false, (base + share * (far - base) for share in (0.01, 0.03, 0.1, 0.3, 1))), None)
