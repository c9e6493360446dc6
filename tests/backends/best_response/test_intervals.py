import numpy as np
import pytest
from random_losses import Case

import gamec
from gamec.backends.best_response.deviations import Deviations
from gamec.backends.best_response.enclosure import Enclosure
from gamec.backends.best_response.intervals import bound_costs
from gamec.backends.best_response.search import MoveSearch
from gamec.backends.core.lengths import with_lengths
from gamec.backends.core.scales import measure

SIX_HUMP_CAMEL = "(4 - 2.1 * x^2 + x^4 / 3) * x^2 + x * y + (4 * y^2 - 4) * y^2"


def bound(problem, target, x=None, duals=None):
    x = problem.project(np.zeros(problem.size)) if x is None else np.array(x, dtype=float)
    duals = np.zeros(problem.rows) if duals is None else np.array(duals, dtype=float)
    with np.errstate(all="ignore"):
        scales = with_lengths(problem, x, duals, measure(problem, x, duals, problem.constraints(x, duals)), 1e-8)
        is_priced = problem.program.is_priced[problem.program.responses.rows]
        deviations = Deviations(problem, x, duals, scales, is_priced).only(problem.owner == 0)
        here = (
            problem.losses(x, duals)[0]
            + (deviations.prices * deviations.rows_at_x)[deviations.responses.players == 0].sum()
        )
        blocks, enclosure = deviations.blocks.player == 0, Enclosure(deviations)
        search = MoveSearch(deviations)
        if blocks.sum() > 1:  # the target is for their sum, and each takes its share from where a search got to
            search.along_lines(is_thorough=True)
        targets = (target - here + search.gains[blocks].sum()) / blocks.sum() - search.gains
        lowest, moves = bound_costs(enclosure, blocks, targets)
    return lowest[blocks].sum() + here, moves


@pytest.mark.parametrize(
    ("player", "least", "duals"),
    [
        ("var x in [-3, 3]  minimize x^4 - 2 * x^2", -1, None),
        ("var x  minimize x^2 + sin(3 * x)^2", 0, None),
        ("var x in [-3, 3]  minimize abs(x^2 - 1) + x / 4", -0.25, None),
        (
            "var x, y in [-3, 3]  minimize " + SIX_HUMP_CAMEL,
            -1.0316284534898774,
            None,
        ),
        ("var x, y in [0, 10]  maximize x * y  subject to x + 2 * y <= 4", -2, [1]),
        ("var x[1..3] in simplex  maximize prod(x)", -1 / 27, [1 / 9]),
    ],
)
def test_closes_on_the_known_minimum(player, least, duals):
    lowest, _ = bound(gamec.loads(f"player p {{ {player} }}")._problem, least - 1e-9, duals=duals)
    assert least - 1e-9 <= lowest <= least


def test_finds_a_narrow_well():
    problem = gamec.loads("player p { var x in [0, 10]  minimize x - 9 * exp(-((x - 7) / 1e-6)^2) }")._problem
    lowest, moves = bound(problem, -1e-9)
    assert lowest <= -2 and moves[0] == pytest.approx(7, abs=1e-6)


def test_pays_for_a_shared_row_and_keeps_the_rival_still():
    text = """player p { var x in [-2, 2]  minimize x^4 - 2 * x^2 - x * y }
        player r { var y  minimize y^2 }  shared x + y <= 9"""
    lowest, moves = bound(gamec.loads(text)._problem, -19 - 1e-9, x=[1, 3], duals=[3])
    assert -19 - 1e-9 <= lowest <= -19 and moves[1] == 3


def test_never_exceeds_a_value_of_a_random_formula():
    closed = 0
    for seed in range(1000, 1050):
        case = Case(seed)
        try:
            problem = gamec.loads(case.model(1))._problem
        except gamec.GameError:
            continue
        x = problem.project(np.full(problem.size, 0.6))
        points = {name: case.sample(name, 3000) for name in case.own}
        values = case.value({**points, "r": np.full(3000, x[-1])})
        if np.isfinite(values).any() and np.isfinite(problem.losses(x)[0]):
            # The compiled loss leaves out constant terms.
            least = np.nanmin(values) - (problem.payoffs(x) - problem.losses(x))[0]
            lowest, _ = bound(problem, least - 1e-3, x)
            assert not lowest > least + 1e-9 * (1 + abs(least)), case.model(1)
            closed += lowest >= least - 1e-3
    assert closed > 25


def test_a_solve_is_proved_without_concavity():
    result = gamec.loads("player p[i in 1..20] { var x[i] in [-3, 3]  minimize x[i]^4 - 3 * x[i]^2 + x[i] }").solve()
    assert result.certificate == "proved"
    assert result["x"] == pytest.approx(np.roots([4, 0, -6, 1]).min())
