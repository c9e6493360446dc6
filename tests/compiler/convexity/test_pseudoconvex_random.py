"""No false proof of one peak: on random formulas, every better move must start downhill and stay below."""

from collections import Counter

import numpy as np
from random_losses import ShapedCase

import gamec
from gamec.compiler.classify.shapes import weaker_shapes
from gamec.compiler.convexity.players import convex_players
from gamec.compiler.convexity.pseudoconvex import pseudoconvex_players


def checked(seed):
    """The kinds of proof that the case got, each checked."""
    case, sign, kinds = ShapedCase(seed), 1 if seed % 3 == 0 else -1, set()
    try:
        problem = gamec.loads(case.model(sign))._problem
    except gamec.GameError:
        return kinds
    if convex_players(problem)[0]:
        assert case.worst_bend(sign) < 1e-8, case.model(sign)
        return {"convex"}
    shapes = weaker_shapes(problem, np.array([True, False]), 0.1) if case.row else []
    if any(has_it[0] and shape.name == "concave" for has_it, shape in shapes):
        kinds.add("convex if feasible")
        assert case.worst_bend(sign) < 1e-8, case.model(sign)
    for point in case.feasible_points(3):
        at = np.array([point[name] for name in problem.model.variable_names()])
        is_convex = convex_players(problem, at=at)[0]
        if is_convex or pseudoconvex_players(problem, at)[0]:
            kinds.add("convex here" if is_convex else "pseudoconvex")
            steps, rise = case.better_moves(sign, point)
            with np.errstate(invalid="ignore"):
                slopes = problem.field(at)[: len(case.own)] @ steps
            assert rise < 1e-9 and not (slopes >= 0).any(), (case.model(sign), point)
    return kinds


def test_proofs_agree_with_dense_checks():
    counts = Counter(kind for seed in range(80) for kind in checked(seed))
    assert (
        counts["pseudoconvex"] > 10 and counts["convex"] > 10 and counts["convex here"] and counts["convex if feasible"]
    )
