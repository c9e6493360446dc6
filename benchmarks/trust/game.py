"""What the judge needs of a game. Points are flat arrays in natural units."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from trust.grids import ladder, peaks
from trust.writing import Floats, literal

NEWTON_STEPS = 30
NEWTON_ACCURACY = 1e-12  # of the last step, relative to each variable
ON_BOUND = 1e-13  # of a variable's typical size: rounding only
ON_ROW = 1e-6  # of a row's limit: grids end much closer than this to a row that binds
COMPLEX_STEP = 1e-40


class Game:
    """A block is a part of one player's strategy that can be chosen apart from the rest of that strategy."""

    lines: list[str]  # the model, in the drawn units
    blocks: list[NDArray[np.intp]]
    owners: list[int]  # of the blocks
    payoff_unit: Floats  # by player; negative for one who minimises
    least_size = 0.0  # of a move's terms, where a row ties small terms to large ones
    rounds = 12  # of best responses from each start

    def declare(self, labels: list[str], unit: Floats, typical: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        self.labels = labels
        self.unit, self.typical, self.lower, self.upper = (
            np.broadcast_to(np.asarray(values, float), unit.shape).ravel() for values in (unit, typical, lower, upper)
        )
        self.origin = self.lower  # no best response lies below this
        self.rows, self.limits = np.zeros((0, unit.size)), np.zeros(0)  # rows @ x <= limits

    @property
    def text(self) -> str:
        return "\n".join(self.lines) + "\n"

    def written(self, x: Floats) -> dict[str, float]:
        return {label: float(literal(value)) for label, value in zip(self.labels, x * self.unit, strict=True)}

    def natural(self, point: dict[str, float | None]) -> Floats:
        return np.array([point[label] for label in self.labels], float) / self.unit

    def terms(self, block: int, x: Floats) -> Floats:
        """The terms of the payoff that hold a block, along the last axis. `x` may be complex, and a stack of points."""
        raise NotImplementedError

    def moved(self, block: int, x: Floats, moves: Floats) -> Floats:
        points = np.empty((*moves.shape[:-1], x.size))
        points[...] = x
        points[..., self.blocks[block]] = moves
        return points

    def payoff(self, block: int, x: Floats, moves: Floats) -> Floats:
        values = self.terms(block, self.moved(block, x, moves)).sum(-1)
        return np.where(np.isnan(values), -np.inf, values)

    def moves(self, block: int, x: Floats, fineness: int = 1) -> Floats:
        """Feasible moves, one a row. The first is a global best response."""
        own = self.blocks[block]
        axes = [ladder(self.origin[j], self.upper[j], self.typical[j], own.size, fineness) for j in own]
        return peaks(lambda moves: self.payoff(block, x, moves), axes)

    def lesser_moves(self, block: int, x: Floats) -> Floats:
        """Moves that are likely to be local, but not global, best responses."""
        return self.moves(block, x)[1:]

    def violation(self, x: Floats) -> float:
        """The largest excess over a bound or a row, relative to its natural size."""
        bounds = np.maximum(self.lower - x, x - self.upper) / self.typical
        return float(np.max([0, *bounds, *((self.rows @ x - self.limits) / abs(self.limits))]))

    def random_point(self, rng: np.random.Generator) -> Floats:
        return np.minimum(self.origin + self.typical * 10 ** rng.uniform(-1.5, 0.5, self.unit.size), self.upper)

    def starts(self, rng: np.random.Generator) -> Iterator[Floats]:
        return (self.random_point(rng) for _ in range(5))

    def slopes(self, x: Floats) -> Floats:
        """The derivative of each variable's own payoff by that variable."""
        slopes = np.zeros(x.shape)
        for block, own in enumerate(self.blocks):
            for j in own:
                shifted = x.astype(complex)
                shifted[..., j] += COMPLEX_STEP * 1j
                slopes[..., j] = self.terms(block, shifted).sum(-1).imag / COMPLEX_STEP
        return slopes

    def polished(self, x: Floats) -> Floats | None:
        """The stationary point near `x` on the same bounds and rows, by Newton's method."""
        x = x.copy()
        free = np.flatnonzero(np.minimum(x - self.lower, self.upper - x) > ON_BOUND * self.typical)
        if not free.size:
            return x
        binding = self.limits - self.rows @ x < ON_ROW * abs(self.limits)
        rows, corner = self.rows[binding][:, free], np.zeros((binding.sum(), binding.sum()))
        for _ in range(NEWTON_STEPS):
            lengths = 1e-7 * abs(x - self.origin)[free]
            slopes = self.slopes(np.vstack([x, x + np.eye(x.size)[free] * lengths[:, None]]))[:, free]
            matrix = np.block([[(slopes[1:] - slopes[0]).T / lengths, rows.T], [rows, corner]])
            try:
                step = np.linalg.solve(matrix, np.r_[-slopes[0], (self.limits - self.rows @ x)[binding]])[: free.size]
            except np.linalg.LinAlgError:
                return None
            if not np.isfinite(step).all():
                return None
            room = np.where(step < 0, (x - self.origin)[free], (self.upper - x)[free])
            x[free] += step / max(1, 2 * np.max(abs(step / room)))
            if np.all(abs(step) <= NEWTON_ACCURACY * abs(x[free])):
                return x
        return None
