"""Whole numbers and jumps in games with stages, against backward induction by hand."""

import itertools

import numpy as np
import pytest

import gamec

SEEDS = range(3)


def odd_units(random):
    return 10.0 ** random.integers(-5, 9, size=2)


def cournot(intercept, costs):
    """Outputs under the price intercept - sum(q)."""
    active = np.isfinite(costs)
    while True:
        price = (intercept + costs[active].sum()) / (active.sum() + 1)
        if (costs[active] <= price).all():
            return np.where(active, price - costs, 0.0)
        active &= costs < costs[active].max()


@pytest.mark.parametrize("seed", SEEDS)
def test_entry_then_quantities(seed):
    random = np.random.default_rng(seed)
    (size, money), count = odd_units(random), random.integers(3, 7)
    costs, fees = random.uniform(5, 40, count), random.uniform(50, 600, count)
    result = gamec.loads(f"""set F = 1..{count}  param c[F] = {costs.tolist()}  param fee[F] = {fees.tolist()}
        player firm[i in F] {{ var enters[i] binary stage 1  var q[i] >= 0 stage 2
            maximize {money} * ((100 - sum(q) / {size} - c[i]) * q[i] / {size} - fee[i] * enters[i])
            subject to q[i] <= {100 * size} * enters[i] }}""").solve()
    assert (result.status, result.certificate) == ("equilibrium", "proved")

    def profits(enters):
        return cournot(100, np.where(enters, costs, np.inf)) ** 2 - fees * enters

    enters = np.asarray(result["enters"]) == 1
    assert result["q"] == pytest.approx(size * cournot(100, np.where(enters, costs, np.inf)), rel=1e-7, abs=0)
    assert all(profits(enters ^ (np.arange(count) == i))[i] <= profits(enters)[i] for i in range(count))


FIXED_COSTS = {
    "binary": "var enters binary  subject to q <= {most} * enters  let pays = enters",
    "condition": "let pays = if q > 0 then 1 else 0",
}


@pytest.mark.parametrize("form", FIXED_COSTS)
@pytest.mark.parametrize("seed", SEEDS)
def test_an_incumbent_deters_blockades_or_accommodates(form, seed):
    random = np.random.default_rng(seed)
    (size, money), fee = odd_units(random), random.uniform(*[(60, 480), (530, 900), (1, 30)][seed % 3])
    result = gamec.loads(f"""
        let margin = 90 - (k + q) / {size}
        leader incumbent {{ var k in [0, {90 * size}]  maximize {money} * margin * k / {size} }}
        player entrant {{ var q in [0, {90 * size}]  {FIXED_COSTS[form].format(most=90 * size)}
            maximize {money} * (margin * q / {size} - {fee} * pays) }}""").solve()
    limit = max(45, 90 - 2 * np.sqrt(fee))
    k, q = (limit, 0) if limit * (90 - limit) > 45 * 22.5 else (45, 22.5)
    assert result.status == "equilibrium"
    assert (result["k"], result["q"]) == pytest.approx((k * size, q * size), rel=1e-6, abs=0)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_finite_game_of_perfect_information(seed):
    random = np.random.default_rng(seed)
    count, values = random.integers(2, 5), random.integers(2, 5)
    linear, cross = random.normal(size=(count, count)), random.normal(size=(count, count, count))
    result = gamec.loads(f"""set P = 1..{count}  param b[P, P] = {linear.tolist()}  param A[P, P, P] = {cross.tolist()}
        player mover[i in P] {{ var x[i] in 0..{values - 1} stage i
            maximize b[i, :] @ x + x @ A[i, :, :] @ x }}""").solve()

    def path(history):
        if (i := len(history)) == count:
            return np.array(history)
        return max((path([*history, v]) for v in range(values)), key=lambda x: linear[i] @ x + x @ cross[i] @ x)

    assert result.status == "equilibrium"
    assert list(result["x"]) == list(path([]))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_leader_prices_for_a_buyer_with_a_knapsack(seed):
    random = np.random.default_rng(seed)
    worth, bulk = random.uniform(5, 30, 4), random.integers(1, 6, 4)
    result = gamec.loads(f"""set K = 1..4  param worth[K] = {worth.tolist()}  param bulk[K] = {bulk.tolist()}
        leader seller {{ var p >= 0  maximize (p - 2) * sum(x) }}
        player buyer {{ var x[K] binary  maximize (worth - p) @ x  subject to bulk @ x <= 9 }}""").solve()
    baskets = np.array([x for x in itertools.product((0, 1), repeat=4) if bulk @ x <= 9])
    values, counts = baskets @ worth, baskets.sum(axis=1)
    ties = [
        (u - v) / (m - n) for (u, m), (v, n) in itertools.combinations(zip(values, counts, strict=True), 2) if m != n
    ]
    best = max((p - 2) * counts[values - p * counts >= (values - p * counts).max() - 1e-9].max() for p in ties)
    assert result.status == "equilibrium"
    assert result.payoffs["seller"] == pytest.approx(best, rel=1e-7)


def test_a_leader_with_a_fixed_cost_weighs_each_case():
    game = gamec.loads("""param fee = 500
        leader a { var on binary  var k >= 0  maximize (90 - k - q) * k - fee * on  subject to k <= 60 * on }
        player b { var q >= 0  maximize (90 - k - q) * q }""")
    assert game.solve().variables == pytest.approx({"on": 1, "k": 45, "q": 22.5})
    assert game.verify({"on": 0, "k": 0, "q": 45}).gains["a"] == pytest.approx(512.5)
    assert game.with_params(fee=1100).solve().variables == pytest.approx({"on": 0, "k": 0, "q": 45})


def test_a_path_that_ignores_a_later_entrant_is_refused():
    game = gamec.loads("""player firm[i in 1..4] { var enters[i] binary stage i  var q[i] >= 0 stage 5
        maximize (90 - sum(q)) * q[i] - 600 * enters[i]  subject to q[i] <= 100 * enters[i] }""")
    assert list(game.solve()["enters"]) == [1, 1, 0, 0]
    assert game.verify({"enters": [0, 0, 1, 1], "q": [0, 0, 30, 30]}).status == "not_equilibrium"


def test_an_entrant_who_would_just_break_even_stays_out():
    # After 80 units, an entrant's best is 10 at a price of 10, which only covers its fixed cost.
    game = gamec.loads("""player f[i in 1..3] {
        var q[i] >= 0 stage i  maximize (100 - sum(q)) * q[i] - (if q[i] > 0 then 100 else 0) }""")
    assert game.verify({"q": [80, 0, 0]}).status == "equilibrium"
    assert game.verify({"q": [79.999, 0, 0]}).status == "not_equilibrium"
