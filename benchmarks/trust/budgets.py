"""Games in which one row ties a player's variables together: a demand to meet, or a budget to spend."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from trust.game import Game
from trust.grids import allocate
from trust.writing import Floats, draw, labels, param, player, sets, units, variable_units


class Plants(Game):
    """Concave costs, so a best response is a vertex. Rivals at a site raise its cost, and may chase each other."""

    rounds = 6

    def __init__(self, rng: np.random.Generator) -> None:
        firms = int(rng.choice([1, 1, 2, 2, 3]))
        sites = int(rng.integers(3, 9 if firms == 1 else 6))
        shape = self.shape = firms, sites
        cap, self.cost = draw(rng, 10, 50, shape), draw(rng, 5, 15, shape)
        self.power, self.shift = float(draw(rng, 0.4, 0.9)), float(rng.choice([0, 0.01, 0.1, 1]))
        demand = (rng.uniform(0.2, 0.75, firms) * cap.sum(1)).round(2)
        self.crowding = draw(rng, 0.005, 0.2, (firms, firms, sites)) * (1 - np.eye(firms))[..., None]
        is_equality = rng.random() < 0.3
        unit, money, row = variable_units(rng, shape), units(rng, firms), units(rng, firms)
        self.declare(labels("q", *shape), unit, cap, 0, cap)
        self.blocks, self.owners = list(np.arange(unit.size).reshape(shape)), list(range(firms))
        self.payoff_unit, self.least_size = -money, float(np.min(self.cost * cap**self.power))
        self.rows, self.limits = -np.kron(np.eye(firms), np.ones(sites)), -demand
        if is_equality:
            self.rows, self.limits = np.r_[self.rows, -self.rows], np.r_[self.limits, demand]
        self.vertices = [vertices(*firm) for firm in zip(cap, demand, strict=True)]

        output = "(q[i, k] + e[i, k])" if self.shift else "q[i, k]"
        crowding = " + q[i, k] * sum(g[i, j, k] * q[j, k] for j in F if j != i)" if firms > 1 else ""
        self.lines = [
            *sets(F=firms, K=sites),
            param("r", self.power),
            param("cap[F, K]", cap * unit),
            param("c[F, K]", money[:, None] * self.cost / unit**self.power),
            *([param("e[F, K]", self.shift * unit)] if self.shift else []),
            *([param("g[F, F, K]", (money[:, None] / unit)[:, None] * self.crowding / unit)] if firms > 1 else []),
            param("m[F, K]", row[:, None] / unit),
            param("need[F]", row * demand),
            player(
                "var q[i, k in K] in [0, cap[i, k]]",
                f"minimize sum(c[i, k] * {output}^r{crowding} for k in K)",
                f"subject to demand: sum(m[i, k] * q[i, k] for k in K) {'==' if is_equality else '>='} need[i]",
            ),
        ]

    def terms(self, block: int, x: Floats) -> Floats:
        q = x.reshape(*x.shape[:-1], *self.shape)
        own = q[..., block, :]
        return -self.cost[block] * (own + self.shift) ** self.power - own * (self.crowding[block] * q).sum(-2)

    def moves(self, block: int, x: Floats, fineness: int = 1) -> Floats:
        return self.vertices[block][np.argsort(-self.payoff(block, x, self.vertices[block]))]

    def random_point(self, rng: np.random.Generator) -> Floats:
        return np.concatenate([rng.choice(own) for own in self.vertices])

    def starts(self, rng: np.random.Generator) -> Iterator[Floats]:
        return (self.random_point(rng) for _ in range(30))

    def polished(self, x: Floats) -> Floats:
        return x


def vertices(cap: Floats, demand: float) -> Floats:
    """Every way to meet the demand exactly with all plants but one idle or full. Costs rise, so more never pays."""
    corners = np.array(list(product([0, 1], repeat=cap.size))) * cap
    rest = (demand - corners.sum(1)).round(10)
    found = [
        (corners + rest[:, None] * np.eye(cap.size)[k])[(corners[:, k] == 0) & (rest >= 0) & (rest <= cap[k])]
        for k in range(cap.size)
    ]
    return np.unique(np.concatenate(found), axis=0)


class Advertising(Game):
    """S-shaped returns, logistic or Hill's, under a budget. A rival's spending raises a market's threshold."""

    rounds = 6

    def __init__(self, rng: np.random.Generator) -> None:
        firms = int(rng.choice([1, 1, 2]))
        markets = int(rng.integers(2, 8 if firms == 1 else 5))
        shape = self.shape = firms, markets
        self.value, self.threshold = draw(rng, 40, 200, shape), draw(rng, 5, 30, shape)
        self.width, self.power = self.threshold * draw(rng, 0.08, 0.35, shape), float(rng.choice([2, 2.5, 3, 4]))
        self.is_logistic, self.is_costly = rng.random(2) < [0.5, 0.4]
        self.rivalry = draw(rng, 0.05, 0.5, shape) * (firms > 1)
        budget = (rng.uniform(0.4, 1.4, firms) * self.threshold.sum(1)).round(1)
        unit, self.payoff_unit, row = variable_units(rng, shape), units(rng, firms), units(rng, firms)
        self.declare(labels("x", *shape), unit, self.threshold, 0, np.inf)
        self.blocks, self.owners = list(np.arange(unit.size).reshape(shape)), list(range(firms))
        self.rows, self.limits = np.kron(np.eye(firms), np.ones(markets)), budget

        money = self.payoff_unit[:, None]
        half = "(h[i, k] + g[i, k] * x[3 - i, k])" if firms > 1 else "h[i, k]"
        hill = f"v[i, k] * x[i, k]^r / ({half}^r + x[i, k]^r)"
        sales = f"v[i, k] / (1 + exp(({half} - x[i, k]) / w[i, k]))" if self.is_logistic else hill
        self.lines = [
            *sets(F=firms, K=markets),
            param("v[F, K]", money * self.value),
            param("h[F, K]", self.threshold * unit),
            param("w[F, K]", self.width * unit) if self.is_logistic else param("r", self.power),
            *([param("g[F, K]", self.rivalry * unit / unit[::-1])] if firms > 1 else []),
            *([param("c[F, K]", money / unit)] if self.is_costly else []),
            param("m[F, K]", row[:, None] / unit),
            param("funds[F]", row * budget),
            player(
                "var x[i, K] >= 0",
                f"maximize sum({sales}{' - c[i, k] * x[i, k]' if self.is_costly else ''} for k in K)",
                "subject to budget: sum(m[i, k] * x[i, k] for k in K) <= funds[i]",
            ),
        ]

    def terms(self, block: int, x: Floats) -> Floats:
        own = x[..., self.blocks[block]]
        half = self.threshold[block] + self.rivalry[block] * x[..., self.blocks[-1 - block]]
        if self.is_logistic:
            reach = 1 / (1 + np.exp((half - own) / self.width[block]))
        else:
            reach = own**self.power / (half**self.power + own**self.power)
        return np.concatenate([self.value[block] * reach, -own * self.is_costly], -1)

    def best_within(self, block: int, x: Floats, is_open: Floats, fineness: int) -> Floats:
        def returns(amounts: Floats) -> Floats:
            values = self.terms(block, self.moved(block, x, amounts)).reshape(len(amounts), 2, -1).sum(1)
            return np.where((amounts > 0) & (is_open == 0), -np.inf, values)

        return allocate(returns, is_open.size, self.limits[block], fineness)

    def moves(self, block: int, x: Floats, fineness: int = 1) -> Floats:
        return self.best_within(block, x, np.ones(self.shape[1]), fineness)[None]

    def lesser_moves(self, block: int, x: Floats) -> Floats:
        """The best responses that leave out one of the markets now served."""
        choices = 1 - np.eye(self.shape[1])[x[self.blocks[block]] > 0][:3]
        return np.array([self.best_within(block, x, is_open, 1) for is_open in choices])

    def random_point(self, rng: np.random.Generator) -> Floats:
        return (rng.dirichlet(np.ones(self.shape[1]), self.shape[0]) * self.limits[:, None]).ravel()
