"""Price competition under logit and CES demand."""

import numpy as np

from trust.game import Game
from trust.writing import Floats, draw, labels, param, player, sets, units, variable_units


class Logit(Game):
    """A second type of buyer, rare and heedless of price, gives a profit two peaks. Dear prices overflow `exp`."""

    def __init__(self, rng: np.random.Generator) -> None:
        firms = int(rng.integers(1, 5))
        has_pair, is_dear, has_two_types, is_bounded, is_above_cost = rng.random(5) < [0.2, 0.25, 0.4, 0.3, 0.5]
        owner = np.r_[[0] * int(has_pair), np.arange(firms)].astype(int)
        n, alpha = owner.size, draw(rng, 0.3, 3)
        self.cost = (draw(rng, 1, 4, n) + (draw(rng, 100, 1500) if is_dear else 0)) / alpha
        self.alpha, self.buyers = np.array([alpha]), np.array([100.0])
        if has_two_types:
            ratio = draw(rng, 5, 100)
            self.alpha, self.buyers = alpha / np.array([1, ratio]), np.array([100, 100 * draw(rng, 0.3, 2) / ratio])
        self.appeal = rng.uniform(-1, 4, (self.alpha.size, n)).round(2)  # the utility of a product that is sold at cost
        cap = self.cost + draw(rng, 1.5, 50, n) / self.alpha[-1] if is_bounded else np.inf
        unit, self.payoff_unit = variable_units(rng, n), units(rng, firms)
        self.declare(labels("p", n), unit, 2 / alpha, self.cost * is_above_cost, cap)
        self.origin = self.cost  # raising every price that is below cost to its cost gains
        self.blocks, self.owners = [np.flatnonzero(owner == i) for i in range(firms)], list(range(firms))

        money = self.payoff_unit[owner]
        low = "c[j]" if is_above_cost else "0"
        share = "sum(buyers[t, j] * e[t, j] / (1 + sum(e[t, :])) for t in T)"
        self.lines = [
            *sets(F=firms, J=n, T=self.alpha.size),
            param("owner[J]", owner + 1),
            param("c[J]", self.cost * unit),
            param("a[T, J]", self.appeal + self.alpha[:, None] * self.cost),
            param("b[T, J]", self.alpha[:, None] / unit),
            param("buyers[T, J]", self.buyers[:, None] * money / unit),
            *([param("cap[J]", cap * unit)] if is_bounded else []),
            "let e[t in T, j in J] = exp(a[t, j] - b[t, j] * p[j])",
            player(
                "var p[j in J if owner[j] == i] " + (f"in [{low}, cap[j]]" if is_bounded else f">= {low}"),
                f"maximize sum((p[j] - c[j]) * {share} for j in J if owner[j] == i)",
            ),
        ]

    def terms(self, block: int, x: Floats) -> Floats:
        own, markup, sales = self.blocks[block], x - self.cost, 0
        for appeal, alpha, buyers in zip(self.appeal, self.alpha, self.buyers, strict=True):
            utility = appeal - alpha * markup
            top = np.maximum(utility.real.max(-1, keepdims=True), 0)
            weights = np.exp(utility - top)
            sales = sales + buyers * weights[..., own] / (np.exp(-top) + weights.sum(-1, keepdims=True))
        return markup[..., own] * sales


class Ces(Game):
    """Buyers spend a fixed sum on the firms' products, and sometimes on an outside good."""

    def __init__(self, rng: np.random.Generator) -> None:
        n = int(rng.integers(2, 6))
        self.sigma, self.spending = float(draw(rng, 1.5, 8)), float(draw(rng, 100, 1000))
        self.cost, self.taste = draw(rng, 1, 3, n), draw(rng, 0.5, 2, n)
        has_outside, is_bounded, is_above_cost = rng.random(3) < [0.5, 0.3, 0.6]
        self.outside = float(draw(rng, 2, 6)) ** (1 - self.sigma) * has_outside
        low = self.cost * (1 if is_above_cost else rng.choice([0, 0.01]))
        cap = self.cost * draw(rng, 1.5, 100, n) if is_bounded else np.inf
        unit, self.payoff_unit = variable_units(rng, n), units(rng, n)
        self.declare(labels("p", n), unit, self.cost, low, cap)
        self.origin = self.cost  # a lower price makes a loss
        self.blocks, self.owners = list(np.arange(n)[:, None]), list(range(n))

        outside = "outside + " if has_outside else ""
        self.lines = [
            *sets(F=n),
            param("s", self.sigma),
            param("c[F]", self.cost * unit),
            param("a[F]", self.taste * (unit[0] / unit) ** (1 - self.sigma)),
            param("spending[F]", self.spending * self.payoff_unit),
            param("low[F]", low * unit),
            *([param("outside", self.outside * unit[0] ** (1 - self.sigma))] if has_outside else []),
            *([param("cap[F]", cap * unit)] if is_bounded else []),
            f"let index = {outside}sum(a[j] * p[j]^(1 - s) for j in F)",
            player(
                "var p[i] in [low[i], cap[i]]" if is_bounded else "var p[i] >= low[i]",
                "maximize (p[i] - c[i]) * spending[i] * a[i] * p[i]^(-s) / index",
            ),
        ]

    def terms(self, block: int, x: Floats) -> Floats:
        weights = self.taste * x ** (1 - self.sigma)
        share = weights[..., block] / (self.outside + weights.sum(-1))
        return (self.spending * share * (x[..., block] - self.cost[block]) / x[..., block])[..., None]
