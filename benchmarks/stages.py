"""Random games in two and three stages, in odd units, judged by nested grid search that shares no code with gamec.

Run `python benchmarks/stages.py [games of each kind]`. It exits with 1 if an answer is wrong.
"""

import numpy as np
from verdicts import tally

import gamec

GRID, ZOOMS = 41, 6
WRONG = 1e-3  # of the range of a payoff: a smaller gain may be the grid's own error


def argmax(payoff, shape, zooms=ZOOMS):
    """The best of [0, 1] for each entry of an array of problems: a grid, then ever finer ones around its best point."""
    low, high = np.zeros(shape), np.ones(shape)
    for zoom in range(zooms):
        count = 9 if zoom else GRID
        values = low[..., None] + (high - low)[..., None] * np.linspace(0, 1, count)
        best = np.take_along_axis(values, payoff(values).argmax(axis=-1)[..., None], axis=-1)[..., 0]
        low, high = np.maximum(best - (high - low) / (count - 1), 0), np.minimum(best + (high - low) / (count - 1), 1)
    return best


class Game:
    """Player k has one variable in [0, 1]. The model has it, and the payoff, in random units."""

    def __init__(self, seed, stages, is_curved):
        rng, count = np.random.default_rng(seed), len(stages)
        self.stages, self.units = stages, 10.0 ** rng.integers(-6, 7, count)
        self.formulas = [self._formula(rng, k, is_curved) for k in range(count)]
        self.compiled = [compile(formula.replace("^", "**"), "payoff", "eval") for formula in self.formulas]
        lines = [f"let x{k} = v{k} / {unit:g}" for k, unit in enumerate(self.units)]
        for k, (stage, unit, formula) in enumerate(zip(stages, self.units, self.formulas, strict=True)):
            aim = f"{10.0 ** rng.integers(-6, 7):g} * ({formula})"
            lines.append(f"player p{k} {{ var v{k} in [0, {unit:g}] stage {stage}  maximize {aim} }}")
        self.text = "\n".join(lines)

    def _formula(self, rng, k, is_curved):
        """Rivals in one stage are coupled weakly, so that their equilibrium is unique."""
        terms = [f"{rng.uniform(-0.2, 1.6):.3f} * x{k} - x{k}^2"]
        for j in set(range(len(self.stages))) - {k}:
            size = 0.6 if self.stages[j] == self.stages[k] else 1.5
            terms.append(f"{rng.uniform(-size, size):.3f} * x{k} * x{j} + {rng.uniform(-0.7, 0.7):.3f} * x{j}")
            if is_curved and self.stages[j] != self.stages[k]:
                terms.append(f"{rng.uniform(-0.1, 0.1):.3f} * sin({rng.uniform(1, 3):.2f} * x{k} + 3 * x{j})")
        if is_curved and self.stages.count(self.stages[k]) == 1:  # which gives a second peak
            terms.append(f"{rng.uniform(0, 0.06):.3f} * sin({rng.uniform(6, 12):.2f} * x{k})")
        return " + ".join(terms)

    def payoff(self, k, moves):
        return eval(self.compiled[k], {"sin": np.sin}, {f"x{j}": move for j, move in enumerate(moves)})

    def after(self, moves):
        """The moves of the later stages as well. A stage with two players is solved by their best responses."""
        done = len(moves)
        if done == len(self.stages):
            return moves
        shape, movers = np.broadcast(*moves, 0).shape, range(done, done + self.stages.count(self.stages[done]))
        moves = [*moves, *(np.full(shape, 0.5) for _ in movers)]
        for k in [*movers] * (1 if len(movers) == 1 else 6):
            moves[k] = argmax(lambda values, k=k: self.worth(k, moves, values), shape)
        return self.after(moves)

    def worth(self, k, moves, values):
        known = sum(stage <= self.stages[k] for stage in self.stages)
        trial = [values if j == k else np.asarray(move)[..., None] for j, move in enumerate(moves[:known])]
        return self.payoff(k, self.after(trial))

    def largest_gain(self, x):
        """As a share of the range of the payoff."""
        shares = []
        for k in range(len(x)):
            worth = self.worth(k, list(x), np.linspace(0, 1, 81))
            shares.append((worth.max() - self.payoff(k, x)) / max(np.ptp(worth), 0.1))
        return max(shares)

    def has_equilibrium(self):
        return self.largest_gain(self.after([])) <= WRONG


KINDS = {"1, 2, 2": [1, 2, 2], "1, 1, 2": [1, 1, 2], "1, 1, 2, 2": [1, 1, 2, 2], "1, 2, 3": [1, 2, 3]}


def judge(seed, stages, is_curved):
    """`proved` or `numeric` if right; else `wrong`, `missed`, or `none` if grid search finds none either."""
    game = Game(seed, stages, is_curved)
    model = gamec.loads(game.text)
    result = model.solve()
    if result.certificate is None:
        return "missed" if game.has_equilibrium() else "none", result.seconds
    x = np.array([result[f"v{k}"] for k in range(len(stages))]) / game.units
    return result.certificate if game.largest_gain(x) <= WRONG else "wrong", result.seconds


if __name__ == "__main__":
    shapes = {"quadratic": False, "curved": True}
    tally(judge, {f"stages {name}, {s}": (KINDS[name], shapes[s]) for name in KINDS for s in shapes}, 12)
