"""Exchange economies, whose demands have closed forms."""

import numpy as np
from scipy.optimize import root

from trust.game import Game
from trust.writing import Floats, draw, labels, param, sets, units, variable_units

CLEARED = 1e-13  # the logarithm of demand over supply at the judge's own prices


class Exchange(Game):
    """Good 1 is the numeraire, and its market clears by Walras's law. A point is the bundles, then the other prices."""

    rounds = 0

    def __init__(self, rng: np.random.Generator) -> None:
        traders, goods = shape = self.shape = int(rng.integers(2, 4)), int(rng.integers(2, 5))
        self.endowment, self.taste = draw(rng, 1, 20, shape), draw(rng, 0.3, 3, shape)
        self.rho = 0.0 if rng.random() < 0.5 else float(rng.choice([-2, -1, -0.5, 0.25, 0.5, 0.75]))
        if not self.rho and rng.random() < 0.4:
            self.taste = (self.taste / self.taste.sum(1, keepdims=True)).round(2)
        unit = units(rng, shape) if rng.random() < 0.3 else np.broadcast_to(variable_units(rng, goods), shape)
        price_unit, self.payoff_unit = np.r_[1, variable_units(rng, goods - 1)], units(rng, traders)
        purse, market = units(rng, traders)[:, None], units(rng, goods)
        names = labels("x", *shape) + labels("p", goods)[1:]
        self.declare(names, np.r_[unit.ravel(), price_unit[1:]], 1, 0, np.inf)
        self.blocks, self.owners = list(np.arange(unit.size).reshape(shape)), list(range(traders))

        if self.rho:
            utility = "sum(a[i, k] * x[i, k]^r for k in K)^(1 / r)"
            tastes = [
                param("r", self.rho),
                param("a[I, K]", self.taste * (self.payoff_unit[:, None] / unit) ** self.rho),
            ]
        else:
            utility = "level[i] * prod(x[i, k]^a[i, k] for k in K)"
            tastes = [param("a[I, K]", self.taste), param("level[I]", self.payoff_unit / (unit**self.taste).prod(1))]
        self.lines = [
            *sets(I=traders, K=goods),
            f"set Priced = 2..{goods}",
            *tastes,
            param("m[I, K]", purse / unit / price_unit),
            param("own[I, K]", purse * self.endowment / price_unit),
            param("n[I, K]", market / unit),
            param("supply[K]", market * self.endowment.sum(0)),
            "player trader[i in I] {",
            "    var x[i, K] >= 0",
            f"    maximize {utility}",
            "    subject to budget: m[i, 1] * x[i, 1] + sum(m[i, k] * p[k] * x[i, k] for k in Priced)",
            "        <= own[i, 1] + sum(own[i, k] * p[k] for k in Priced)",
            "}",
            "clear p[k in Priced]: supply[k] >= sum(n[i, k] * x[i, k] for i in I)",
        ]

    def prices(self, x: Floats) -> Floats:
        return np.r_[1, x[self.endowment.size :]]

    def demand(self, prices: Floats) -> Floats:
        weights = (self.taste / prices) ** (1 / (1 - self.rho))
        return weights * (self.endowment @ prices / (weights @ prices))[:, None]

    def terms(self, block: int, x: Floats) -> Floats:
        own, taste = x[..., self.blocks[block]], self.taste[block]
        utility = (taste * own**self.rho).sum(-1) ** (1 / self.rho) if self.rho else (own**taste).prod(-1)
        return utility[..., None]

    def moves(self, block: int, x: Floats, fineness: int = 1) -> Floats:
        return self.demand(self.prices(x))[[block]]

    def violation(self, x: Floats) -> float:
        """Every good is wanted without limit, so no market may be slack."""
        bundles, prices = x[: self.endowment.size].reshape(self.shape), self.prices(x)
        markets = abs(bundles.sum(0) / self.endowment.sum(0) - 1)
        return float(np.max([super().violation(x), *markets, *(bundles @ prices / (self.endowment @ prices) - 1)]))

    def random_point(self, rng: np.random.Generator) -> Floats:
        """No trade, which is feasible at any prices."""
        return np.r_[self.endowment.ravel(), draw(rng, 0.3, 3, self.shape[1] - 1)]

    def polished(self, x: Floats) -> Floats | None:
        def excess(logs: Floats) -> Floats:
            ratios = np.log(self.demand(np.exp(np.r_[0, logs])).sum(0) / self.endowment.sum(0))
            return ratios[1:] - ratios[0]

        logs = root(excess, np.log(self.prices(x)[1:]), tol=1e-14).x
        if not abs(excess(logs)).max() <= CLEARED:
            return None
        return np.r_[self.demand(np.exp(np.r_[0, logs])).ravel(), np.exp(logs)]
