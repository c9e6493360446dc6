"""Games of entry with fixed costs, and contests: each variable is a block of its own."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from trust.game import Game
from trust.writing import Floats, draw, labels, param, player, sets, units, variable_units


class Entry(Game):
    """Cournot markets with smoothed fixed costs. The game has a potential, and so an equilibrium."""

    rounds = 30

    def __init__(self, rng: np.random.Generator, firms: int, markets: int) -> None:
        shape = self.shape = firms, markets
        choke, self.slope = draw(rng, 40, 200, markets), draw(rng, 0.3, 3, markets)
        self.margin = choke - draw(rng, 0.03, 0.3, shape) * choke
        monopoly = choke / (2 * self.slope)
        crowd = rng.uniform(1, max(firms, 1.5))  # about as many firms as a market can bear
        self.fixed = draw(rng, 0.4, 1.3, shape) * draw(rng, 0.7, 0.9) * choke**2 / self.slope / (crowd + 1) ** 2
        self.width = np.broadcast_to(draw(rng, 0.003, 0.15, markets) * monopoly, shape)
        self.is_tanh, is_bounded = rng.random(2) < 0.5
        cap = draw(rng, 0.5, 4, shape) * monopoly if is_bounded else np.inf
        unit, self.payoff_unit = variable_units(rng, shape), units(rng, firms)
        self.declare(labels("q", *shape), unit, monopoly, 0, cap)
        self.blocks = list(np.arange(unit.size)[:, None])
        self.owners = [block // markets for block in range(unit.size)]

        money = self.payoff_unit[:, None]
        step = "tanh(q[i, k] / w[i, k])" if self.is_tanh else "(1 - exp(-q[i, k] / w[i, k]))"
        margin = "a[i, k] - sum(b[i, j, k] * q[j, k] for j in F)"
        self.lines = [
            *sets(F=firms, K=markets),
            param("a[F, K]", money * self.margin / unit),
            param("b[F, F, K]", (money * self.slope / unit)[:, None] / unit),
            param("f[F, K]", money * self.fixed),
            param("w[F, K]", self.width * unit),
            *([param("cap[F, K]", cap * unit)] if is_bounded else []),
            player(
                "var q[i, k in K] in [0, cap[i, k]]" if is_bounded else "var q[i, K] >= 0",
                f"maximize sum(q[i, k] * ({margin}) - f[i, k] * {step} for k in K)",
            ),
        ]

    def terms(self, block: int, x: Floats) -> Floats:
        i, k = divmod(block, self.shape[1])
        q, total = x[..., block], x[..., k :: self.shape[1]].sum(-1)
        step = np.tanh(q / self.width[i, k]) if self.is_tanh else -np.expm1(-q / self.width[i, k])
        return np.stack([self.margin[i, k] * q, -self.slope[k] * q * total, -self.fixed[i, k] * step], -1)


def entry(rng: np.random.Generator) -> Entry:
    return Entry(rng, int(rng.integers(1, 4)), int(rng.integers(2, 6)))


def free_entry(rng: np.random.Generator) -> Entry:
    return Entry(rng, int(rng.integers(3, 11)), 1)


class Contest(Game):
    """Tullock's contest, sometimes with a chance that nobody wins. A large exponent may leave no equilibrium."""

    rounds = 3

    def __init__(self, rng: np.random.Generator) -> None:
        n = int(rng.integers(2, 5))
        self.power = float(draw(rng, 0.3, 0.9) if rng.random() < 0.4 else draw(rng, 1.05, 2.5))
        self.prize, self.cost = draw(rng, 60, 140, n), draw(rng, 0.8, 1.25, n)
        self.luck = float(draw(rng, 0.5, 15)) ** self.power if rng.random() < 0.5 else 0.0
        is_bounded = rng.random() < 0.4
        cap = draw(rng, 15, 200, n) if is_bounded else np.inf
        unit, self.payoff_unit = variable_units(rng, n), units(rng, n)
        self.declare(labels("x", n), unit, self.prize / self.cost / 4, 0, cap)
        self.blocks, self.owners = list(np.arange(n)[:, None]), list(range(n))

        luck = "luck + " if self.luck else ""
        self.lines = [
            *sets(F=n),
            param("r", self.power),
            param("prize[F]", self.payoff_unit * self.prize),
            param("c[F]", self.payoff_unit * self.cost / unit),
            param("a[F]", (unit[0] / unit) ** self.power),
            *([param("luck", self.luck * unit[0] ** self.power)] if self.luck else []),
            *([param("cap[F]", cap * unit)] if is_bounded else []),
            player(
                "var x[i] in [0, cap[i]]" if is_bounded else "var x[i] >= 0",
                f"maximize prize[i] * a[i] * x[i]^r / ({luck}sum(a[j] * x[j]^r for j in F)) - c[i] * x[i]",
            ),
        ]

    def terms(self, block: int, x: Floats) -> Floats:
        force = x**self.power
        chance = force[..., block] / (self.luck + force.sum(-1))
        return np.stack([self.prize[block] * chance, -self.cost[block] * x[..., block]], -1)

    def starts(self, rng: np.random.Generator) -> Iterator[Floats]:
        """For each set of active players, their efforts if they were alike."""
        for active in product([1, 0], repeat=self.unit.size):
            rivals = max(sum(active) - 1, 1)
            effort = self.power * rivals / (rivals + 1) ** 2 * self.prize / self.cost
            yield np.minimum(effort * active, self.upper)
