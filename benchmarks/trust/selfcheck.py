"""Checks the judge itself: python benchmarks/trust/selfcheck.py [SEEDS]. It solves nothing with gamec.

Its equilibria must match closed forms, far finer grids must find no better move, and the text of each game must give
the payoffs that the judge computes.
"""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.special import lambertw

sys.path[0] = str(Path(__file__).resolve().parent.parent)

import gamec  # noqa: E402
from trust.exchange import Exchange  # noqa: E402
from trust.families import FAMILIES, Case, draw_case  # noqa: E402
from trust.game import Game  # noqa: E402
from trust.judge import FINENESS  # noqa: E402
from trust.prices import Ces, Logit  # noqa: E402
from trust.quantities import Contest, Entry  # noqa: E402
from trust.writing import Floats  # noqa: E402

AGREES = 1e-9  # a thousandth of what refutes a point


def distance(found: Floats, expected: Floats) -> float:
    return float(np.max(abs(found / expected - 1)))


def cournot(game: Entry, x: Floats) -> float | None:
    """Where the fixed costs are paid in full, the firms that are in a market play plain Cournot."""
    errors = []
    for q, margin, width, slope in zip(x.reshape(game.shape).T, game.margin.T, game.width.T, game.slope, strict=True):
        active = q > 0
        if active.any() and np.all(q[active] > 30 * width[active]):
            errors.append(distance(q[active], (margin[active] - margin[active].sum() / (active.sum() + 1)) / slope))
    return max(errors, default=None)


def tullock(game: Contest, x: Floats | None) -> float:
    """Two players have an equilibrium just if the weaker one makes no loss at the stationary point."""
    worth = game.prize / game.cost
    chance = worth**game.power / (worth**game.power).sum()
    effort = game.power * worth * chance.prod()
    if np.any(effort > chance * worth):
        return 0.0 if x is None else np.inf
    return np.inf if x is None else distance(x, effort)


def logit(game: Logit, x: Floats) -> float:
    """Given its rivals, a firm's products share one markup, which Lambert's W gives."""
    markup, errors = game.alpha[0] * (x - game.cost), []
    for own in game.blocks:
        rest = 1 + np.delete(np.exp(game.appeal[0] - markup), own).sum()
        errors.append(distance(markup[own], 1 + lambertw(np.exp(game.appeal[0, own] - 1).sum() / rest).real))
    return max(errors)


def lerner(game: Ces, x: Floats) -> float:
    weights = game.taste * x ** (1 - game.sigma)
    return distance(x / (x - game.cost), game.sigma - (game.sigma - 1) * weights / (game.outside + weights.sum()))


def cobb_douglas(game: Exchange, x: Floats) -> float:
    """Fixed shares of income make market clearing linear in the prices."""
    shares = game.taste / game.taste.sum(1, keepdims=True)
    matrix = shares.T @ game.endowment - np.diag(game.endowment.sum(0))
    return distance(game.prices(x)[1:], np.linalg.solve(matrix[1:, 1:], -matrix[1:, 0]))


def closed_form(case: Case) -> float | None:
    game, x = case.game, case.equilibrium
    if np.isfinite(game.upper).any():
        return None
    match game:
        case Contest() if game.unit.size == 2 and not game.luck:
            return tullock(game, x)
        case Entry():
            return np.inf if x is None else cournot(game, x)
        case Logit() if game.alpha.size == 1:
            return np.inf if x is None else logit(game, x)
        case Ces():
            return np.inf if x is None else lerner(game, x)
        case Exchange() if not game.rho:
            return np.inf if x is None else cobb_douglas(game, x)
    return None


def finer_grid(game: Game, x: Floats) -> float:
    """What a best response on grids three times as fine adds, relative to the payoff's terms."""
    errors = []
    for block in range(len(game.blocks)):
        usual, finer = (
            game.terms(block, game.moved(block, x, game.moves(block, x, fineness)[0]))
            for fineness in (FINENESS, 3 * FINENESS)
        )
        errors.append(abs(finer.sum() - usual.sum()) / (abs(finer).sum() or 1))
    return max(errors)


def written_payoffs(game: Game, x: Floats) -> float:
    terms = [game.terms(block, x) for block in range(len(game.blocks))]
    payoffs = np.bincount(game.owners, [own.sum() for own in terms])
    sizes = np.bincount(game.owners, [abs(own).sum() for own in terms])
    found = list(gamec.loads(game.text).verify(game.written(x)).payoffs.values())[: payoffs.size]
    return float(np.max(abs(np.array(found, float) / game.payoff_unit - payoffs) / sizes))


def main(seeds: int) -> int:
    print("| family | check | games | largest error |\n| --- | --- | ---: | ---: |")
    agrees = True
    for family in FAMILIES:
        errors = defaultdict(list)
        for seed in range(seeds):
            case = draw_case(family, seed)
            x = case.game.random_point(np.random.default_rng(seed))
            with np.errstate(all="ignore"):
                if (error := closed_form(case)) is not None:
                    errors["closed form"].append(error)
                errors["finer grid"].append(finer_grid(case.game, x))
            if seed % 5 == 0:  # the slowest check by far
                errors["written payoffs"].append(written_payoffs(case.game, x))
        for check, values in sorted(errors.items()):
            print(f"| {family} | {check} | {len(values)} | {np.max(values):.1e} |", flush=True)
            agrees &= bool(np.max(values) <= AGREES)
    return int(not agrees)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 50))
