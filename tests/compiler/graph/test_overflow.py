"""Values, gradients and Jacobians where doubles overflow or underflow on the way, against 60-digit arithmetic."""

import mpmath
import numpy as np
import pytest
from mpmath import exp, log, mpf

import gamec
from gamec.compiler.graph.rounding import output_error
from gamec.compiler.graph.wide import Wide, narrow
from gamec.dsl.functions import FUNCTIONS

LET = "let e[i in 1..3] = exp(1000 - 2 * p[i])\n"


def appeal(p):
    return [exp(1000 - 2 * v) for v in p]


def nested(p, i):
    e = appeal(p)
    return e[i] * sum(e) ** mpf(-0.75) / (1 + sum(e) ** mpf(0.25))


FORMS = {
    "exp(1000 - 2 * p[i]) / (1 + sum(exp(1000 - 2 * p)))": lambda p, i: appeal(p)[i] / (1 + sum(appeal(p))),
    "(p[i] - 490) * e[i] / (1 + sum(e))": lambda p, i: (p[i] - 490) * appeal(p)[i] / (1 + sum(appeal(p))),
    "e[i] / sum(e)": lambda p, i: appeal(p)[i] / sum(appeal(p)),
    "p[i] * e[i] / sum(j * p[j] * e[j] for j in 1..3)": lambda p, i: (
        p[i] * appeal(p)[i] / sum((j + 1) * p[j] * appeal(p)[j] for j in range(3))
    ),
    "p[i] / (1 + exp(-2 * p[i] + 1000))": lambda p, i: p[i] / (1 + appeal(p)[i]),
    "log(1 + e[i])": lambda p, i: log(1 + appeal(p)[i]),
    "log(sum(e))": lambda p, i: log(sum(appeal(p))),
    "e[i] * sum(e)^(-0.75) / (1 + sum(e)^0.25)": nested,
    "p[i]^300 / sum(p^300)": lambda p, i: p[i] ** 300 / sum(v**300 for v in p),
    "2^(3 * p[i]) / sum(2^(3 * p))": lambda p, i: 8 ** p[i] / sum(8**v for v in p),
    "log(cosh(p[i])) + sqrt(e[i]) / sqrt(sum(e))": lambda p, i: (
        log(mpmath.cosh(p[i])) + mpmath.sqrt(appeal(p)[i] / sum(appeal(p)))
    ),
}
# Overflow, of the sum alone, of slopes alone; nothing; subnormal terms; underflow; both.
POINTS = [[1, 1.5, 2], [145.2, 145.3, 145.25], [300, 301, 300.5], [490, 491, 492], [868, 869, 870],
          [2000, 2001, 2000.5], [1, 500, 2000]]  # fmt: skip


def compiled(payoff, count=3):
    text = f"{LET} player firm[i in 1..3] {{ var p[i] >= 0  maximize {payoff} }}"
    return gamec.loads(text.replace("1..3", f"1..{count}"))._problem


def kkt_matrix(problem, x):
    conditions = problem.program.conditions
    values = conditions.plan.run(problem.binding, conditions.inputs(x, {}))
    return conditions.jacobian.matrix(values, problem.binding).toarray()


@pytest.mark.parametrize("payoff", FORMS)
def test_values_and_slopes_are_right(payoff):
    problem, exact = compiled(payoff), FORMS[payoff]
    for point in POINTS:
        x = np.array(point, dtype=float)
        with mpmath.workdps(60):
            p = [mpf(v) for v in point]

            def slope(i, *by, p=p):
                return float(mpmath.diff(lambda *q: exact(q, i), p, [by.count(j) for j in range(3)]))

            values = [float(exact(p, i)) for i in range(3)]
            slopes = [slope(i, i) for i in range(3)]
            second = [[slope(i, i, j) for j in range(3)] for i in range(3)]
            moved = [[float(exact([*p[:i], mpf(w[i]), *p[i + 1 :]], i)) for i in range(3)] for w in POINTS]
        assert problem.payoffs(x) == pytest.approx(values, rel=1e-11, abs=1e-15)
        assert -problem.deviation_losses(x, np.array(POINTS)) == pytest.approx(np.array(moved), rel=1e-11, abs=1e-15)
        assert -problem.field(x) == pytest.approx(slopes, rel=1e-9, abs=1e-9)
        assert -kkt_matrix(problem, x) == pytest.approx(np.array(second), rel=1e-9, abs=1e-7)
        function = problem.program.loss_function
        error = output_error(function, function.plan.run(problem.binding, problem.inputs(x)), problem.binding)
        assert (np.abs(problem.payoffs(x) - values) <= error + 1e-60).all() and (error < 1e-7).all()


@pytest.mark.parametrize("lowest", [1.0, 470.0])
def test_a_dominant_firm_among_many_still_sees_its_rivals(lowest):
    problem, x = compiled("e[i] / (1 + sum(e))", 300), np.full(300, 500.0)
    x[7] = lowest
    assert -problem.deviation_losses(x, np.full(300, 500.0))[7] == pytest.approx(1 / 301, rel=1e-12)


def test_auxiliaries_of_a_large_jacobian_stay_finite():
    problem, x = compiled("e[i] / sum(e)", 300), np.linspace(0, 1, 300)
    assert problem.program.conditions.jacobian.auxiliaries
    for shift in (1, 2000):  # shares depend on differences alone
        assert kkt_matrix(problem, x + shift) == pytest.approx(kkt_matrix(problem, x + 500), abs=1e-12)


def test_kinks_and_recursions():
    x = np.array([1.0, 1.5, 2000.0])
    assert compiled("log(max(e)) + log(min(e)) + e[i] / norm(e)").payoffs(x)[0] == pytest.approx(
        998 - 3000 + 1 / np.hypot(1, np.exp(-1))
    )
    text = """let s[t in 0..2] = if t == 0 then p else {}
              player a {{ var p  maximize 1 / s[2] }}"""
    payoffs = [gamec.loads(text.format(step))._problem.payoffs for step in ("log(1 + exp(s[t-1]))", "exp(s[t-1])")]
    assert payoffs[0](np.array([2000.0])) == pytest.approx(1 / 2000)
    assert np.isnan(payoffs[1](np.array([2000.0])))


def test_what_cannot_be_told_is_unknown():
    x = np.full(3, 1e20)
    assert np.isnan(compiled("3 * exp(p[i]) / (1 + exp(p[i]))").payoffs(x)).all()
    assert np.isnan(compiled("1 / (3 * exp(p[i]) - 2 * exp(p[1]))").payoffs(x)).all()
    assert np.isnan(compiled("1 / log(log(exp(exp(p[i]))))").payoffs(x)).all()
    assert (compiled("p[i] / (1 + exp(p[i]))").payoffs(x) == 0).all()
    assert np.isinf(compiled("exp(p[i])").payoffs(x)).all()


def test_wide_numbers_agree_with_doubles_where_those_suffice():
    a = np.array([0.0, -0.0, 1, -1, 0.3, -2.5, 2, 3, 40, 1e-30, np.inf, -np.inf, np.nan])
    with np.errstate(all="ignore"):
        for function in (np.square, np.abs, *(each.numpy for each in FUNCTIONS.values())):
            np.testing.assert_allclose(narrow(function(Wide.of(a))), function(a), rtol=1e-15)
        for function in (np.add, np.subtract, np.multiply, np.divide, np.power, np.maximum, np.less_equal):
            np.testing.assert_allclose(narrow(function(Wide.of(a[:, None]), a)), function(a[:, None], a), rtol=1e-13)
