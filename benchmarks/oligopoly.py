"""Random firms that produce one after another, in odd units, judged by dynamic programming on their total output.

Unequal costs make early firms deter late ones, and capacities give their profits several peaks. The judge shares no
code with gamec. Run `python benchmarks/oligopoly.py [games of each kind]`. It exits with 1 if an answer is wrong.
"""

import numpy as np
from verdicts import tally

import gamec

FINEST = 1e-11  # of the market: anything narrower is rounding
WRONG = 1e-5  # of a firm's profit


class Game:
    """The price is 1 less the total. A firm's cost is c q + d q^2, and it makes at most its capacity."""

    def __init__(self, seed, firms, has_capacities, has_bystander=False):
        rng = np.random.default_rng(seed)
        costs = rng.uniform(0, rng.choice([0.01, 0.03, 0.1, 0.3]), firms).round(5)
        costs = rng.choice(costs[:3], firms) if seed % 3 == 2 else costs  # equal ones, which odd units blur
        self.costs = np.sort(costs) if seed % 2 else costs
        self.curvatures = has_capacities * rng.choice([0, 0, 0.1], firms)
        self.capacities = np.where(has_capacities * rng.random(firms) > 0.4, rng.uniform(0.02, 0.3, firms).round(3), 1)
        self.units = rng.choice([1, 3, 7], firms) * 10.0 ** rng.integers(-5, 6, firms)
        lines = [f"let q{k} = v{k} / {unit:g}" for k, unit in enumerate(self.units)]
        lines.append(f"let price = 1 - {' - '.join(f'q{k}' for k in range(firms))}")
        for k, unit in enumerate(self.units):
            limits = f"in [0, {self.capacities[k] * unit:g}]" if self.capacities[k] < 1 else ">= 0"
            profit = f"(price - {self.costs[k]}) * q{k} - {self.curvatures[k]} * q{k}^2"
            aim = f"{10.0 ** rng.integers(-5, 6):g} * ({profit})"
            lines.append(f"player f{k} {{ var v{k} {limits} stage {k + 1}  maximize {aim} }}")
        if has_bystander:  # a second player in the last stage leaves gamec only its search
            lines.append(f"player bystander {{ var y stage {firms}  minimize (y - 1)^2 }}")
        self.text = "\n".join(lines)

    def best(self, k, before, table):
        """Firm k's profit after each total, and the final total there as a line: its value at 0, and its slope.

        `table` has the edges between such lines for the totals after firm k, and the lines.
        """
        (edges, (start, slope)), before, capacity = table, before[:, None], self.capacities[k]
        low, high = np.maximum(edges[:-1] - before, 0), np.minimum(edges[1:] - before, capacity)
        margin, bend = 1 - self.costs[k] - start - slope * before, slope + self.curvatures[k]
        peak = margin / np.maximum(2 * bend, 1e-30)
        outputs, is_peak = np.clip(peak, low, high), (low < peak) & (peak < high)
        # An error e where a peak leaves a kink would make a jump of sqrt(e), and so on backwards. So peaks win ties.
        profits = np.where(low <= high, (margin - bend * outputs) * outputs + 1e-14 * is_peak, -np.inf)
        rates = np.where(is_peak, -slope / np.maximum(2 * bend, 1e-30), np.where(outputs % capacity == 0, 0.0, -1.0))
        at, slopes = (np.arange(len(before)), profits.argmax(axis=1)), slope * (1 + rates)
        return profits[at], np.array([(start + slope * (before + outputs) - slopes * before)[at], slopes[at]])

    def table_before(self, k, table):
        """By bisection, wherever two totals have different lines."""

        def differ(first, second):
            return np.abs(self.best(k, first, table)[1] - self.best(k, second, table)[1]).max(axis=0) > FINEST

        grid = np.union1d(np.linspace(0, 1, 1025), 1 - np.geomspace(1e-6, 1, 2048))
        low, high = grid[:-1], grid[1:]
        for _ in range(45):
            low, high = np.array([low, high])[:, differ(low, high)]
            low, high = np.append(low, (low + high) / 2), np.append((low + high) / 2, high)
        edges = np.union1d(low[differ(low, high)], [0, 1])
        edges = edges[np.append(True, np.diff(edges) > FINEST)]
        return edges, self.best(k, (edges[1:] + edges[:-1]) / 2, table)[1]

    def largest_gain(self, q):
        table, shares = (np.array([0.0, 1.0]), np.array([[0.0], [1.0]])), []
        for k in reversed(range(len(q))):
            profit = (1 - q.sum() - self.costs[k] - self.curvatures[k] * q[k]) * q[k]
            shares.append((self.best(k, q[:k].sum(keepdims=True), table)[0][0] - profit) / max(profit, 1e-6))
            table = self.table_before(k, table)
        return max(shares)


def judge(seed, *kind):
    game = Game(seed, *kind)
    result = gamec.loads(game.text).solve(time_limit=60)
    if result.certificate is None:
        return "missed", result.seconds
    q = np.array([result[f"v{k}"] for k in range(len(game.units))]) / game.units
    return result.certificate if game.largest_gain(q) <= WRONG else "wrong", result.seconds


if __name__ == "__main__":
    limits = {"": False, " with capacities": True}
    kinds = {f"{firms} firms{name}": (firms, limits[name]) for firms in (5, 8, 12) for name in limits}
    tally(judge, kinds | {"5 firms with capacities and a bystander": (5, True, True)}, 12)
