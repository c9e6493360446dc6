"""Random leaders over a follower with several peaks, in odd units, judged by grids that share no code with gamec.

Run `python benchmarks/leaders.py [games of each kind]`. It exits with 1 if an answer is wrong.
"""

import numpy as np
from verdicts import tally

import gamec

WRONG = 1e-4  # of a payoff whose range is about 1
GRIDS = {1: 201, 2: 41}  # points on a side, by the number of variables
ZOOMS, PEAKS = 9, 4


def lattice(count, side):
    return np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * count), axis=-1).reshape(-1, count)


def argmax(payoff, problems, count, zooms=ZOOMS):
    """The best point of the unit cube for each problem: a grid, then ever finer ones around its best peaks."""
    grid, radius, rows = lattice(count, GRIDS[count]), 1 / (GRIDS[count] - 1), np.arange(problems)
    worth, starts = payoff(np.broadcast_to(grid, (problems, *grid.shape))), []
    for _ in range(PEAKS):
        starts.append(grid[worth.argmax(axis=1)])
        worth = np.where(np.abs(grid - starts[-1][:, None]).max(axis=2) < 0.15, -np.inf, worth)
    best, steps = np.stack(starts, axis=1), 2 * lattice(count, 7) - 1
    for _ in range(zooms):
        points = np.clip(best[:, :, None] + radius * steps, 0, 1)
        worth = payoff(points.reshape(problems, -1, count)).reshape(problems, PEAKS, -1)
        best, radius = np.take_along_axis(points, worth.argmax(axis=2)[..., None, None], axis=2)[:, :, 0], radius / 2.5
    return best[rows, payoff(best).argmax(axis=1)]


class Game:
    """Every variable is in [0, 1]. The model has each, and each payoff, in random units."""

    def __init__(self, seed, leading, following, kind):
        rng, self.counts = np.random.default_rng(seed), (leading, following)
        xs, ys = [f"x{k}" for k in range(leading)], [f"y{k}" for k in range(following)]
        self.names, self.units = xs + ys, 10.0 ** rng.integers(-6, 7, leading + following)

        def mix(names, size):
            return " + ".join(f"{rng.uniform(-size, size):.3f} * {name}" for name in names)

        waves = (f"{rng.uniform(0.05, 0.2):.3f} * sin({rng.uniform(6, 13):.2f} * {y} + {mix(xs, 3)})" for y in ys)
        follower = " + ".join([*waves, *(f"({mix(self.names, 0.7)}) * {y} - 0.5 * ({y} - 0.5)^2" for y in ys)])
        bowl = " - ".join(f"{rng.uniform(0.3, 1):.3f} * ({x} - {rng.uniform(0.2, 0.8):.3f})^2" for x in xs)
        leader = (
            f"-{bowl} - ({follower})" if kind == "max-min" else f"-{bowl} + ({mix(xs, 0.5)} + 0.3) * ({mix(ys, 1)})"
        )
        self.limit = f"{ys[0]} - {rng.uniform(0.5, 0.9):.3f} - ({mix(xs, 0.2)})" if kind == "limited" else "-1"
        self.formulas = leader, follower
        lines = [f"let {name} = v{name} / {unit:g}" for name, unit in zip(self.names, self.units, strict=True)]
        for block, names, formula in (("leader", xs, leader), ("player", ys, follower)):
            lines += [
                f"{block} the_{block} {{",
                *(f"var v{n} in [0, {self.units[self.names.index(n)]:g}]" for n in names),
            ]
            lines += [f"maximize {10.0 ** rng.integers(-6, 7):g} * ({formula})"]
            lines += [f"subject to {self.limit} <= 0"] * (block == "player" and kind == "limited") + ["}"]
        self.text = "\n".join(lines)

    def value(self, formula, x, y):
        moves = [*np.moveaxis(x, -1, 0), *np.moveaxis(y, -1, 0)]
        return eval(formula.replace("^", "**"), {"sin": np.sin}, dict(zip(self.names, moves, strict=True)))

    def answers(self, x):
        def within(y):
            y = y.copy()
            y[..., 0] -= np.maximum(self.value(self.limit, x[:, None], y), 0)
            return y

        best = argmax(lambda y: self.value(self.formulas[1], x[:, None], within(y)), len(x), self.counts[1])
        return within(best[:, None])[:, 0]

    def largest_gain(self, point):
        x, y = np.split(point[None], [self.counts[0]], axis=1)

        def worth(choices):
            return self.value(self.formulas[0], choices[0], self.answers(choices[0]))[None]

        best = argmax(worth, 1, self.counts[0], zooms=6)
        leaders = worth(best[None])[0] - self.value(self.formulas[0], x, y)
        followers = self.value(self.formulas[1], x, self.answers(x)) - self.value(self.formulas[1], x, y)
        return max(leaders[0], followers[0], np.max(self.value(self.limit, x, y)))


def judge(seed, leading, following, kind):
    game = Game(seed, leading, following, kind)
    result = gamec.loads(game.text).solve()
    if result.certificate is None:
        return "missed", result.seconds
    point = np.array([result[f"v{name}"] for name in game.names]) / game.units
    return "right" if game.largest_gain(point) <= WRONG else "wrong", result.seconds


if __name__ == "__main__":
    kinds, sizes = ("general", "max-min", "limited"), ((1, 1), (2, 1), (1, 2), (2, 2))
    tally(judge, {f"{kind}, {m} + {n} variables": (m, n, kind) for kind in kinds for m, n in sizes}, 6)
