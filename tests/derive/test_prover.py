"""Random polynomials on random regions: a sign that is proved must hold at points that the prover never saw."""

import flint
import numpy as np

from gamec.compiler.closed_form.polynomials import Samples
from gamec.compiler.closed_form.positivity import Positivity, Proof

CONTEXT = flint.fmpq_mpoly_ctx.get(("x", 3), "lex")
X, Y, Z = CONTEXT.gens()
REGIONS = [[X, Y - X, 1 - Z, Z], [X - Y * Z, Y, Z - 1], [4 - X**2, Y - X, Z + 1, 2 - Z], [X * Y - 1, X, 3 - Y - Z]]


def values(poly, points):
    return sum(float(number) * np.prod(points ** np.array(list(map(int, p))), axis=1) for p, number in poly.terms())


def test_no_false_sign_even_when_the_samples_mislead():
    random, proved = np.random.default_rng(0), 0
    grid = random.integers(-12, 25, (40_000, 3)) / 4  # exact in floats, and often on the boundary
    for facts in REGIONS:
        for is_strict in (True, False):
            margins = np.min([values(fact, grid) for fact in facts], axis=0)
            points = grid[margins > 0 if is_strict else margins >= 0]
            search = Positivity([(fact, Proof(is_strict)) for fact in facts], Samples(points[:1]), {})
            for _ in range(40):
                parts = [*facts, *facts, X, Y, Z, X**0, (X - Y) ** 2]
                picks = random.integers(len(parts), size=(3, 2))
                goal = sum(int(random.choice([1, 2, 3, -1])) * parts[i] * parts[j] for i, j in picks)
                if not goal.is_zero() and (found := search.signed(goal)):
                    least, proved = (found[0] * values(goal, points)).min(), proved + 1
                    assert least > 0 if found[1].is_strict else least >= 0, (facts, goal)
    assert proved > 40
