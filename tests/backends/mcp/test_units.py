"""Newton's method solves a concave game in any units, in about as many steps."""

import re

import numpy as np
import pytest

import gamec

# Each is written in its natural variables a, b, c, d. `{P}` is a factor for a payoff, and `{R}` one for a row.
OPEN, POSITIVE = (-np.inf, np.inf), (0, np.inf)
GAMES = {
    "linear Cournot": (
        dict.fromkeys("abcd", POSITIVE),
        """player p { $a $b maximize {P} * ((20 - a - b - c - d) * (a + b) - 2*a - a^2 - 3*b - 0.5*b^2) }
        player q { $c maximize {P} * ((20 - a - b - c - d) * c - 4*c) }
        player r { $d maximize {P} * ((20 - a - b - c - d) * d - 19*d) }""",
    ),
    "open quartics": (
        dict.fromkeys("abc", OPEN),
        """player p { $a $b minimize {P} * ((a - 3)^4 + a^2 + (a - b)^2 + b * c + 2*b) }
        player q { $c minimize {P} * (c^4 + c^2 - 5*c + 0.3 * a * c) }""",
    ),
    "logarithms under budgets": (
        dict.fromkeys("abcd", POSITIVE),
        """player p { $a $b maximize {P} * (log(a) + 2 * log(b) - 0.1 * a * c) subject to {R} * (a + 3*b - 12) <= 0 }
        player q { $c $d maximize {P} * (sqrt(c) + log(1 + d) - 0.05 * c * b) subject to {R} * (2*c + d - 7) == 0 }""",
    ),
    "isoelastic demand": (
        dict.fromkeys("abc", POSITIVE),
        """player p { $a maximize {P} * (40 * a / (a + b + c) - a - 0.1 * a^2) }
        player q { $b maximize {P} * (40 * b / (a + b + c) - 2*b) }
        player r { $c maximize {P} * (40 * c / (a + b + c) - 1.5 * c^1.3) }""",
    ),
    "exponentials": (
        {"a": POSITIVE, "b": OPEN, "c": (0, 1e4)},
        """player p { $a $b minimize {P} * (exp(a) - 9*a + exp(-b) + 0.5*b + 0.2 * a * c) }
        player q { $c maximize {P} * (5 - 5 * exp(-c) - c * (0.3 + 0.1 * a)) }""",
    ),
    "boxes and a shared row": (
        {"a": (0, 5), "b": (-2, 8), "c": (1, 1e6)},
        """player p { $a $b weight {W} minimize {P} * ((a - 7)^2 + (b - 4)^2 + 0.5 * a * c) }
        player q { $c weight {W} minimize {P} * ((c - 6)^2 + 0.1 * c^3 + 0.4 * b * c) }
        shared {R} * (a + b + c - 9) <= 0""",
    ),
    "two roads": (
        dict.fromkeys("abcd", POSITIVE),
        """player p { $a $b minimize {P} * (a + 0.1 * (a + c)^3 + 2*b + 0.02 * (b + d)^5)
            subject to {R} * (a + b - 4) == 0 }
        player q { $c $d minimize {P} * (3*c + 0.1 * (a + c)^3 + d + 0.02 * (b + d)^5)
            subject to {R} * (c + d - 3) == 0 }""",
    ),
    "linear with a balance": (
        {"a": (0, 6), "b": POSITIVE, "c": POSITIVE, "d": (0, 50)},
        """player p { $a $b maximize {P} * ((30 - b - c) * b - 5*a) subject to {R} * (b - a) == 0 }
        player q { $c $d maximize {P} * ((30 - b - c) * c - 8*d) subject to {R} * (c - d) <= 0 }""",
    ),
    "domains without bounds": (
        {"a": OPEN, "b": POSITIVE, "c": POSITIVE},
        """player p { $a maximize {P} * (3 * log(a) - a * (1 + 0.1 * b)) }
        player q { $b maximize {P} * (log(b) + 2 * log(9 - b - 0.5 * c)) }
        player r { $c maximize {P} * (log(c) + log(6 - c) - 0.1 * a * c) }""",
    ),
    "a price that clears": (
        dict.fromkeys("abc", POSITIVE),
        """player p { $a maximize {P} * (c * a - a - 0.2 * a^3) }
        player q { $b maximize {P} * (12 * log(1 + b) - c * b) }
        clear xc >= 0: {R} * (a - b) >= 0""",
    ),
    "kinks": (
        {"a": OPEN, "b": POSITIVE, "c": OPEN},
        """player p { $a $b minimize {P} * (3 * abs(a - 2) + 0.2 * (a - c)^2 + max(b, 3*b - 4) + (b - 3)^2) }
        player q { $c minimize {P} * ((c - 5)^2 + abs(c - a)) }""",
    ),
}


def solved(name, decades):
    """The result and its natural variables, with each variable, row and payoff rescaled by `decades()`."""
    boxes, text = GAMES[name]
    units = {letter: 10.0 ** decades() for letter in boxes}
    text = re.sub(r"(?<![\w$])([abcd])\b", lambda m: f"(x{m[1]} / {units[m[1]]!r})", text)
    for letter, (low, high) in boxes.items():
        text = text.replace(f"${letter}", f"var x{letter} in [{low * units[letter]!r}, {high * units[letter]!r}]")
    while "{P}" in text:
        factor = 10.0 ** decades()
        text = text.replace("{P}", repr(factor), 1).replace("{W}", repr(1 / factor), 1)
    result = gamec.loads(re.sub(r"\{R\}", lambda _: repr(10.0 ** decades()), text)).solve("newton", max_iter=300)
    return result, [result[f"x{letter}"] / unit for letter, unit in units.items()]


@pytest.mark.parametrize("name", GAMES)
def test_units_change_neither_the_answer_nor_the_work(name):
    plain, expected = solved(name, lambda: 0)
    assert plain.status == "equilibrium"
    rng = np.random.default_rng(0)
    for decades in (lambda: 9, lambda: -9, *[lambda: int(rng.integers(-9, 10))] * 4):
        result, found = solved(name, decades)
        assert result.status == "equilibrium"
        assert found == pytest.approx(expected, rel=1e-7, abs=1e-9)
        assert result.iterations <= 2 * plain.iterations + 8


@pytest.mark.parametrize("demand", ["100 - 0.1 * total", "5000 / total^0.8", "90 * exp(-total / 700)"])
def test_each_member_of_a_family_may_have_its_own_units(demand):
    text = f"""set F = 1..150  param unit[F]  param money[F]
        let total = sum(q[i] / unit[i] for i in F)
        player firm[i in F] {{
            var q[i] >= 0
            maximize money[i] * (({demand} - 20 - 15 * sin(i)) * q[i] / unit[i] - 0.1 * (q[i] / unit[i])^2.5)
        }}"""
    unit, money = 10.0 ** np.random.default_rng(0).uniform(-9, 9, (2, 150))
    plain = gamec.loads(text, {"unit": np.ones(150), "money": np.ones(150)}).solve("newton")
    result = gamec.loads(text, {"unit": unit, "money": money}).solve("newton", max_iter=300)
    assert plain.status == result.status == "equilibrium"
    assert result["q"] / unit == pytest.approx(plain["q"], rel=1e-7, abs=1e-9)
    assert result.iterations <= 2 * plain.iterations + 8


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_deflation_tells_equilibria_apart_in_any_unit(unit):
    text = f"""param u = {unit}
        player a {{ var x >= 0  minimize (x/u - 0.02 - 3 * (y/u)^2 / (1 + (y/u)^2))^2 }}
        player b {{ var y >= 0  minimize (y/u - x/u)^2 }}"""
    found = sorted(result["x"] / unit for result in gamec.loads(text).solve_all())
    assert found == pytest.approx(sorted(np.roots([1, -3.02, 1, -0.02])))
