"""The printed formulas: worked by hand, read back as a model, checked numerically, and typeset."""

import re

import numpy as np
import pytest
from emit_support import AWKWARD, EXAMPLES, EXTERNS, compiled, example, inner_point

from gamec.compiler.graph.evaluation import Function
from gamec.compiler.symbolic.formulas import formulas
from gamec.compiler.symbolic.game import SymbolicGame, sign_of
from gamec.compiler.symbolic.potential import potential
from gamec.dsl.model import Frame

NAMES = [path.stem for path in sorted(EXAMPLES.glob("*.game"))]


def everything(problem):
    found = formulas(problem)
    return [found.phi, found.nikaido_isoda, *filter(None, [found.potential]), *found.lagrangians.values(), *found.kkt]


def value_of(problem, expr, frame, x, duals=None):
    operand = problem.program.lowering.statement(expr, frame, problem.model.families[0].place)
    return Function(operand)(problem.binding, problem.inputs(x, duals))


def test_the_market():
    found = formulas(example("market"))
    assert found.phi.text.splitlines() == [
        "Phi(q; q') = -sum((price'{firm[i]} - cost[i]) * q'[i] for i in F)",
        "  where price'{firm[i]} = a - b * (q'[i] + sum(q[j] for j in F if j != i))   for i in F",
    ]
    assert list(found.lagrangians) == ["firm[1]", "firm[2]", "firm[3]"]
    assert found.lagrangians["firm[2]"].lines[0].text == "L{firm[2]} = (price - cost[2]) * q[2]"
    assert "price - cost[i] - b * q[i] = 0, or <= 0 at q[i] = 0, or >= 0 at q[i] = capacity[i]" in found.kkt[0].text
    assert r"\sum_{j \in F,\, j \neq i} q_{j}" in found.phi.latex


def test_a_weight_divides_the_shared_price():
    text = formulas(example("rosen_weights")).lagrangians["first"].text
    assert text == "L{first} = x * y - dual(cover) * (1 - x - y) / r1 - x^2 / 2"


def test_a_recursion_gets_a_costate():
    text = "\n".join(line.text for line in formulas(example("fishery")).kkt)
    assert "- d(L{fleet[i]}, stock[s]) = 0" in text
    assert "1.1 * d(L{fleet[i]}, stock[t + 1])" in text


def test_a_large_family_is_written_once():
    small, large = (everything(example("large/oligopoly", {"n": n})) for n in (51, 100_000))
    assert [formula.text for formula in small] == [formula.text for formula in large]
    assert list(formulas(example("large/oligopoly")).lagrangians) == ["firm"]


def test_nested_indices_and_local_lets_are_told_apart():
    text = formulas(example("matrix_game")).lagrangians["row"].text
    assert "sum(q[m] * sum(A[n, m] * p[n] for n in M) for m in M)" in text
    assert {"first.rivals", "second.rivals"} <= set(re.findall(r"[\w.]+", formulas(example("fk_a03")).phi.text))


def test_a_long_chain_of_lets_stays_short():
    assert sum(len(formula.text) for formula in formulas(compiled(AWKWARD["long chain"])).kkt) < 10_000


# Kinks and costates are beyond the array graph: the tests of the emitted `stationarity` cover the same expressions.
@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("concave_convex", "fishery")])
def test_the_kkt_conditions_are_the_solvers(name):
    problem, rng = example(name), np.random.default_rng(0)
    game, x, duals = SymbolicGame(problem), inner_point(problem, rng), rng.uniform(size=problem.rows)
    found = np.full(problem.size, np.nan)
    for family in game.families:
        for declaration, slope in game.gradient(game.lagrangian(family, semi_infinite=False), family):
            weighted = sign_of(family) * family.weight * slope
            found[declaration.positions] = value_of(problem, weighted, declaration.frame, x, duals)
    assert found == pytest.approx(problem.stationarity(x, duals), rel=1e-10, abs=1e-10)


def test_printed_text_reads_back_as_the_same_function():
    objectives = [
        "-(x + y)^2 / (2 * x * y) - -x^2 + (-x)^3 + x^y^2 + (x^y)^2 - 2^-x",
        "x / (y / (x + 1)) - (x - (y - 1)) * -(y + 1 / 3) + 1e-20 * x + y^-0.5 - 1 / x / y",
        "sum(if k > 1 and (k == 2 or not k < 3) then -x * k else y for k in 1..3) * max(x, [y, 2][1]) - abs(x - y)",
    ]
    for objective in objectives:
        written = compiled(f"player p {{ var x, y minimize {objective} }}")
        printed = formulas(written).lagrangians["p"].text.partition(" = ")[2]
        read_back = compiled(f"player p {{ var x, y minimize {printed} }}")
        assert read_back.payoffs(np.array([0.7, 1.3])) == pytest.approx(
            written.payoffs(np.array([0.7, 1.3])), rel=1e-13
        )


@pytest.mark.parametrize(
    "name", ["market", "duopoly", "chernov_test3", "emissions", "electricity_3node", "fishery", "fk_a15", "fk_a18"]
)
def test_a_potential_changes_as_the_payoff_of_whoever_moves(name):
    problem, rng = example(name), np.random.default_rng(3)
    expr, x = potential(SymbolicGame(problem)), inner_point(problem, rng)
    for player in range(problem.players):
        y = np.where(problem.owner == player, inner_point(problem, rng), x)
        change = value_of(problem, expr, Frame(), y) - value_of(problem, expr, Frame(), x)
        assert change[0] == pytest.approx(problem.payoffs(y)[player] - problem.payoffs(x)[player], rel=1e-8)


def test_wardrop_traffic_has_beckmanns_potential():
    text = formulas(example("braess")).potential.text
    assert text == "P(f) = sum((free[a, b] + slope[a, b] * f[a, b] / 2) * f[a, b] for (a, b) in Arcs)"


@pytest.mark.parametrize(
    "name", ["harker", "quadratic_game", "matrix_game", "murphy_cournot", "kojima_shindo", "fixed_point", "stackelberg"]
)
def test_games_with_no_potential(name):
    assert formulas(example(name)).potential is None


@pytest.mark.parametrize("term", ["1.000001 * x * y", "x * y + max(x + y - 1.999, 0)^2", "x * min(y, 0.999)"])
def test_nearly_a_potential_is_none(term):
    text = f"player a {{ var x in [0, 1] minimize x * y }} player b {{ var y in [0, 1] minimize {term} }}"
    assert formulas(compiled(text)).potential is None


def test_all_the_latex_is_typeset():
    from matplotlib.mathtext import MathTextParser

    names = ["market", "fishery", "robust_quota", "countable_system", "stackelberg"]
    texts = [
        AWKWARD[name] for name in ("names", "kinks", "products", "triangles", "tuples", "rings and slices", "externs")
    ]
    problems = [*map(example, names), *(compiled(text, EXTERNS) for text in texts)]
    chosen = [formula for found in map(formulas, problems) for formula in (found.phi, *found.kkt)]
    lines = {line.latex for formula in chosen for line in formula.lines}
    parser = MathTextParser("path")
    for latex in [*sorted(lines), formulas(problems[0]).phi.latex]:
        assert parser.parse(f"${latex}$").width > 0


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_models_have_formulas(name):
    problem = compiled(AWKWARD[name], EXTERNS)
    assert list(formulas(problem).lagrangians) == problem.model.player_names()
    for formula in everything(problem):
        assert not re.search(r"Entry|Over\(|Dummy|Text\(", formula.text + formula.latex)
        assert re.sub(r"\\[{}]", "", formula.latex).count("{") == re.sub(r"\\[{}]", "", formula.latex).count("}")
