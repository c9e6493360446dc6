"""No false `proved`: verdicts on random formulas against dense numeric checks."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
from random_losses import Case

import gamec
from gamec.compiler.classify.verdicts import judge_players
from gamec.compiler.convexity.interval_matrices import dense_definiteness
from gamec.compiler.convexity.players import convex_players
from gamec.compiler.intervals import arithmetic as iv
from gamec.compiler.intervals.arithmetic import Interval
from gamec.dsl.functions import FUNCTIONS


def test_verdicts_agree_with_dense_checks():
    counts = dict.fromkeys(("proved", "refuted", "unknown"), 0)
    for seed in range(170):
        case, sign = Case(seed), 1 - 2 * (seed % 2)
        try:
            problem = gamec.loads(case.model(sign))._problem
        except gamec.GameError:
            continue
        found = judge_players(problem)["p"]
        counts[found.verdict] += 1
        if found.verdict == "proved" or convex_players(problem)[0]:
            assert found.verdict != "refuted" and case.worst_bend(sign) < 1e-8, case.model(sign)
        if found.witness:
            a, b = (
                dict(zip(problem.model.variable_names(), x, strict=True)) for x in (found.witness.a, found.witness.b)
            )
            assert a["r"] == b["r"]
            assert all(low <= point[name] <= high for name, (low, high) in case.bounds.items() for point in (a, b))
            if np.isnan(case.value(a) + case.value(b)):
                continue  # an end is 0 / 0 as written, where the model has cancelled y / y
            middle = case.value({name: (a[name] + b[name]) / 2 for name in a})
            assert sign * (middle - (case.value(a) + case.value(b)) / 2) > 0, case.model(sign)
    assert counts["proved"] > 60 and counts["refuted"] > 40


def awkward_numbers(random, count):
    special = [0.0, 1.0, -1.0, 0.5, 3.0, 0.1, 1e-200, -1e-200, 5e-324, 1e200, -1e308, 1e308]
    return np.where(random.random(count) < 0.4, random.choice(special, count), random.normal(size=count) * 10)


def holds(interval, k, exact):
    lo, hi = float(interval.lo[k]), float(interval.hi[k])
    return (lo == -np.inf or Fraction(lo) <= exact) and (hi == np.inf or exact <= Fraction(hi))


def test_arithmetic_encloses_exact_results():
    random = np.random.default_rng(0)
    a, b = awkward_numbers(random, 600), awkward_numbers(random, 600)
    x, y, targets = Interval.point(a), Interval.point(b), np.arange(600) // 3
    with np.errstate(all="ignore"):
        total, product, quotient, cube, sums = x + y, x * y, x / y, iv.integer_power(x, 3), iv.added(x, targets, 200)
    for k, (p, q) in enumerate(zip(map(Fraction, a), map(Fraction, b), strict=True)):
        assert holds(total, k, p + q) and holds(product, k, p * q) and holds(cube, k, p**3)
        assert q == 0 or holds(quotient, k, p / q)
        assert holds(sums, k // 3, sum(map(Fraction, a[targets == k // 3])))


@pytest.mark.parametrize("name", [*FUNCTIONS, "power"])
def test_functions_enclose_their_values(name):
    random = np.random.default_rng(1)
    lo = random.normal(size=150) * 4
    hi = lo + random.choice([0, 0.1, 2, 7], 150)
    exponents = random.choice([-3, -2, -0.5, 0, 0.3, 1, 2, 2.5, 3], 150)
    renamed = {"log2": lambda v: mpmath.log(v, 2), "normcdf": mpmath.ncdf, "normpdf": mpmath.npdf}
    exact = renamed.get(name) or getattr(mpmath, name)
    with np.errstate(all="ignore"), mpmath.workdps(40):
        found = iv.ARITHMETIC[name](Interval(lo, hi), *([Interval.point(exponents)] if name == "power" else []))
        for k in range(150):
            for point in np.linspace(lo[k], hi[k], 5):
                value = exact(mpmath.mpf(point), *([exponents[k]] if name == "power" else []))
                assert isinstance(value, mpmath.mpc) or found.lo[k] <= value <= found.hi[k]


def test_definiteness_near_zero_eigenvalues():
    random = np.random.default_rng(2)
    factors = random.integers(-3, 4, size=(30, 6, 4)).astype(float)
    singular = factors @ factors.mT
    with np.errstate(all="ignore"):
        below, at, above = (dense_definiteness(m, m) for m in (singular + s * np.eye(6) for s in (-1e-12, 0, 1e-6)))
    assert not below[0].any() and at[0].all() and not at[1].any() and above[1].all()
