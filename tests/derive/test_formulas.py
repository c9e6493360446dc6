import json
from pathlib import Path

import pytest
import sympy
from formula_support import Judge, broken, evaluated

import gamec

HERE = Path(__file__).parent
CASES = json.loads((HERE / "cases" / "expected.json").read_text(encoding="utf-8"))


def text_of(name):
    return next(HERE.glob(f"*/{name.removesuffix('.game')}.game")).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", CASES)
def test_the_worked_cases(name):
    text, expected = text_of(name), CASES[name]
    found = gamec.loads(text).derive()
    assert found.status == expected.get("status", "derived")
    formulas = found.variables | found.payoffs | found.multipliers
    for key, formula in expected.get("formulas", {}).items():
        label = key.replace("[i]", "[1]")
        value = evaluated(text, formulas, [label], expected["at"])[label]
        assert value == pytest.approx(eval(formula, dict(expected["at"])), rel=1e-12)
        assert not broken(text, found.conditions, expected["at"])
    for param, signs in expected.get("signs", {}).items():
        assert {key: found.statics[param][key]["sign"] for key in signs} == signs
    assert "outside" not in expected or broken(text, found.conditions, expected["outside"])


# As the textbooks have them.
PRINTED = [
    ("cournot", "q[i]", "(a - c) / (b * (n + 1))"),
    ("prices", "p1", "(a * (2 + d) + d * c2 + 2 * c1) / (4 - d^2)"),
    ("unequal_costs", "q[i]", "(a + sum(c[j] for j in F) - c[i] * (n + 1)) / (n + 1)"),
    ("stackelberg", "y", "(a + 2 * c1 - 3 * c2) / (4 * b)"),
    ("leader_and_followers", "q[i]", "(a - c) / (2 * b * (n + 1))"),
    ("rival_chains", "w[i]", "(a * (2 + theta) + c * (2 - theta^2)) / (4 - theta - 2 * theta^2)"),
    ("wholesale_prices", "maker", "n * (a - c)^2 / (4 * (n + 1))"),
    ("hotelling", "one", "(3 * t + c2 - c1)^2 / (18 * t)"),
    ("salop", "f[3]", "t / 16"),
    ("lottery", "x[i]", "v * (n - 1) / n^2"),
    ("tullock", "x", "r * v1^(1 + r) * v2^r / (v1^r + v2^r)^2"),
    ("isoelastic_monopoly", "p", "e * c / (e - 1)"),
    ("isoelastic_cournot", "price", "n * e * c / (n * e - 1)"),
    ("many_goods", "x[g]", "al[g] * m / (p[g] * sum(al[h] for h in G))"),
    ("public_good", "g[i]", "w * (1 - al) / (1 + al * (n - 1))"),
    (
        "cobb_douglas_firm",
        "L",
        "(al / w)^((1 - be) / (1 - al - be)) * (be / r)^(be / (1 - al - be)) * p^(1 / (1 - al - be))",
    ),
    ("prevention", "x", "log(v * k) / k"),
    ("cubic_costs", "q[i]", "(sqrt(4 * a * k + (n + 1)^2) - n - 1) / (2 * k)"),
    ("competitive_market", "p", "m * a * k / (n + m * k)"),
    ("price_takers", "q[i]", "a / (n + 2 * k)"),
    ("priced_out", "x", "(a - c1) / 2"),
]


@pytest.mark.parametrize(("name", "label", "formula"), PRINTED, ids=[row[0] for row in PRINTED])
def test_formulas_look_like_a_papers(name, label, formula):
    found = gamec.loads(text_of(name)).derive()
    assert (found.variables | found.payoffs | found.values)[label] == formula


JUDGED = [
    "capacity", "contest", "research", "unequal_costs", "dual_channel", "differentiated_prices", "rising_costs",
    "unequal_lottery", "ces_consumer", "quota", "two_markets",
]  # fmt: skip


@pytest.mark.parametrize("name", JUDGED)
def test_formulas_conditions_and_signs_against_the_numeric_solver(name):
    judge = Judge(text_of(name))
    first, second = judge.inside(2)
    judge.agrees_with_solve(first)
    judge.agrees_with_solve(second)
    judge.has_true_statics(first)
    plain, outside = judge.just_outside(1)
    assert outside and all(judge.fails(plain, params) for params in outside)


def test_conditions_stand_alone_and_assumptions_are_listed():
    found = gamec.loads(text_of("cournot")).derive()
    assert (found.conditions, found.assumed) == (["a >= c", "b > 0"], ["a > c", "c > 0", "b > 0"])
    assert found.certificate == "proved"
    assert gamec.loads(text_of("leader_and_followers")).derive().conditions == ["a >= c", "b > 0", "n >= 1"]
    assert gamec.loads(text_of("salop")).derive().conditions[-1] == "n == 4"


def test_a_sign_that_depends_on_the_params_is_not_given():
    statics = gamec.loads(text_of("contest")).derive().statics
    assert [statics["v2"][label]["sign"] for label in ("x1", "x2", "one")] == [None, "+", "-"]


@pytest.mark.parametrize(
    ("assumption", "sign"), [("", "+"), ("assume -1 < d < 1", None), ("assume d >= 0", None), ("assume d < 1", "+")]
)
def test_a_value_gives_its_sign_only_where_the_assumptions_do_not(assumption, sign):
    found = gamec.loads(
        f"param a = 1\nparam d = 0.5\n{assumption}\nplayer p {{ var x  maximize a * d * x - x^2 }}"
    ).derive()
    assert found.statics["a"]["x"] == {"derivative": "d / 2", "sign": sign}


def test_a_family_stays_a_family_at_any_size():
    game = gamec.loads(text_of("unequal_costs"), {"n": 20_000, "c": [10 + k % 3 / 1e4 for k in range(20_000)]})
    assert game.derive().variables == gamec.loads(text_of("unequal_costs")).derive().variables


def test_members_in_different_regimes_are_written_one_by_one():
    found = gamec.loads(text_of("unequal_costs"), {"n": 3, "c": [1, 2, 90]}).derive()
    assert found.variables == {"q[1]": "(a + c[2] - 2 * c[1]) / 3", "q[2]": "(a + c[1] - 2 * c[2]) / 3", "q[3]": "0"}
    assert "n == 3" in found.conditions


def test_decimals_are_exact_and_defined_params_are_replaced():
    text = "param a = 3\nparam k = 0.1 * 3 * a\nplayer p { var x  maximize k * x - x^2 / 3 * 0.5 - sqrt(2) * x }"
    found = gamec.loads(text).derive()
    assert found.variables == {"x": "3 * (3 * a - 10 * sqrt(2)) / 10"} and list(found.statics) == ["a"]


def test_numeric_params_and_fixed_variables():
    game = gamec.loads(text_of("stackelberg"))
    found = game.derive(numeric=["b", "c1"])
    assert found.variables["x"] == "(a + c2 - 20) / 4" and {"b == 2", "c1 == 10"} <= set(found.assumed)
    assert game.fix({"x": 5}).derive().variables == {"x": "5", "y": "(a - 5 * b - c2) / (2 * b)"}


def test_without_values_it_is_the_interior_or_the_only_regime_that_has_a_solution():
    text = text_of("capacity").replace(" = 100", "").replace(" = 10", "")
    assert gamec.loads(text).derive().variables == {"x": "a / 3", "y": "a / 3"}
    text = "\n".join(
        line.partition(" = ")[0] if line.startswith("param") else line for line in text_of("consumer").splitlines()
    )
    assert gamec.loads(text).derive().variables["x"] == "share * income / px"


@pytest.mark.parametrize(
    ("text", "reason", "left"),
    [
        ("player f { var q >= 0  maximize (a - q) * q - q^4 }", "degree above two", ["a - 2 * q - 4 * q^3 = 0"]),
        ("player f { var x, y  maximize -(x + y - a)^2 }", "not isolated", ["a - x - y = 0"]),
        ("player f { var x  maximize a * x^2 }", "second-order condition of f", []),
        ("player f { var x in 0..9  maximize a * x - x^2 }", "whole or listed values", []),
        ("player f { var x >= 0  maximize a * x - x^2 - (if x > 0 then 1 else 0) }", "jumps", []),
        ("player f { var x  maximize -abs(x - a) }", "kink", []),
        ("system { var x  subject to x == a }", "no payoffs", []),
        ("player f { var x  maximize x  subject to x <= a + t for t in [0, 1] }", "infinitely many rows", []),
        (
            "param n\nplayer f[i in 1..n] { var x[i]  maximize (a + x[mod(i, n) + 1]) * x[i] - x[i]^2 }",
            "needs a value",
            [],
        ),
    ],
)
def test_what_has_no_closed_form_says_why(text, reason, left):
    found = gamec.loads(f"param a = 10\n{text}").derive()
    assert found.status == "no_closed_form" and not found.variables and found.certificate is None
    assert reason in found.message and found.equations == left


@pytest.mark.parametrize(
    ("name", "certificate"),
    [
        ("stackelberg", "proved"),
        ("leader_and_followers", "proved"),
        ("supply_chain", "proved"),
        ("research", "numeric"),
    ],
)
def test_stages_are_proved_only_if_every_regime_that_a_deviation_reaches_is_examined(name, certificate):
    assert gamec.loads(text_of(name)).derive().certificate == certificate


def test_a_better_move_in_another_regime_is_noticed():
    """Beside y = (a - x) / 2 > 0 the leader's best is x = 1; beyond x = a, where y = 0, it may earn more."""
    text = """param a = 2
    param h = 1
    leader first { var x in [0, 9]  maximize h * x - x^2 / 10 + 2 * (h - 0.2) * y }
    player second { var y >= 0  maximize (a - x - y) * y }"""
    found = gamec.loads(text).derive()
    assert found.variables == {"x": "5 * h", "y": "0"} and found.certificate == "numeric"
    found = gamec.loads(text, {"a": 4}).derive()
    assert found.variables["x"] == "1" and found.certificate == "numeric"


def test_limit_pricing_lies_between_sharing_and_monopoly():
    found = gamec.loads(text_of("stackelberg"), {"c2": 48}).derive()
    assert found.variables == {"x": "(a - c2) / b", "y": "0"}
    assert set(found.conditions) == {"3 * c2 >= a + 2 * c1", "a + c1 >= 2 * c2", "b > 0"}


def test_the_size_of_a_set_stays_a_symbol():
    judge = Judge(text_of("network_good"))
    judge.agrees_with_solve(judge.centre | {"n": 7})


def test_rows_that_merely_touch_are_slack():
    text = """param a = 30
    param k = 20
    player one { var x >= 0  maximize (a - x - y) * x  subject to x <= k / 2 }
    player two { var y >= 0  maximize (a - x - y) * y  subject to y <= k / 2 }
    shared sum: x + y <= k"""
    found = gamec.loads(text).derive()
    assert found.variables["x"] == "a / 3" and "3 * k >= 2 * a" in found.conditions


def test_an_array_with_a_zero_is_not_taken_to_be_positive():
    assert "c[i] >= 0 for i in F" in gamec.loads(text_of("unequal_costs"), {"c": [0, 1, 2, 3]}).derive().assumed


def test_a_local_optimum_is_never_called_proved():
    found = gamec.loads("param a = 3\nplayer f { var x in [-1.5, 2]  maximize x^3 / 3 - a * x / 3 }").derive()
    assert found.certificate != "proved"


def test_a_formula_that_fails_the_numeric_check_is_not_returned(monkeypatch):
    from gamec.compiler.closed_form.algebra import Algebra

    monkeypatch.setattr(Algebra, "number", lambda self, value: sympy.Rational(-3, 4))
    found = gamec.loads("param a = 3\nplayer f { var x  maximize a * x - 0.7 * x^2 }").derive()
    assert found.status == "no_closed_form" and "fails at a = 3" in found.message


def test_conditions_never_admit_a_sample_at_which_the_formulas_failed():
    # The local peak earns about a^2 / 4, and the far end 10 * a - 100 + 1000 * b.
    found = gamec.loads(
        "param a = 1  param b = 0.0899  player p { var x in [0, 10]  maximize a*x - x^2 + b*x^3 }"
    ).derive()
    assert found.certificate == "numeric"
    assert {"a == 1", "b == 0.0899"} <= set(found.conditions)
