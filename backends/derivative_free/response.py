"""A player's best response from values alone: near a guess, or after a look over its whole strategy set."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from gamec.backends.derivative_free.descent import Descent, Memory
from gamec.backends.derivative_free.line import Line
from gamec.backends.derivative_free.sets import FeasibleSet
from gamec.compiler.graph.rounding import EPSILON
from gamec.dsl.array_types import Floats

_GRID = 32
_GRID_OF_MANY = 8
_MOST_REFINED = 96
_WIDE = 1000.0  # units; a longer line is sampled by powers as well
_MAGNITUDES = 10.0 ** np.concatenate([np.arange(-10, -1, 0.5), np.arange(3.5, 11, 0.5)])  # beyond the grid
_BASINS = 6
_RESTARTS = 3


class Response:
    """The search may end within `precision` of the least cost, or within `share` of the gain over `own`."""

    def __init__(
        self,
        cost: Callable[[Floats], float],
        feasible: FeasibleSet,
        own: Floats,
        precision: float,
        *,
        share: float = 0.0,
        noise: float = 0.0,
    ) -> None:
        self._cost, self._feasible, self._space = cost, feasible, feasible.simple
        self._precision, self._share, self._noise = precision, share, noise
        self._own, self.at_own = own, cost(own)
        start = feasible.restore(own)
        self.w, self.value = (own, math.inf) if start is None else (start, cost(start))
        self._frame = self._space.frame(self.w)
        self._is_line = len(self._frame) == 1 and not feasible.has_rows
        self.is_settled = not len(self._frame)  # a local search from the best point came to its end

    @property
    def gain(self) -> float:
        return self.at_own - self.value if math.isfinite(self.at_own) else math.inf

    @property
    def has_run_off(self) -> bool:
        """Whether the best move is so long that the payoff may have no maximum."""
        return bool(np.abs((self.w - self._own) / self._space.units(self._own)).max(initial=0.0) > 1e9)

    def _enough(self, value: float) -> float:
        gain = self.at_own - value if math.isfinite(self.at_own) else abs(value)
        return max(self._precision, self._share * gain, 4 * EPSILON * abs(value))

    def _offer(self, w: Floats) -> float:
        value = self._cost(w)
        if value < self.value:
            self.w, self.value = w, value
        return value

    def _offer_near(self, w: Floats) -> tuple[float, Floats]:
        inside = self._feasible.restore(w, self.w)
        return (math.inf, w) if inside is None else (self._offer(inside), inside)

    def _line(self, base: Floats, direction: Floats) -> Line:
        def value(t: float) -> float:
            w = self._space.moved(base, direction, t)
            return self._offer(w) if self._feasible.holds(w) else math.inf

        noise = max(self._noise, EPSILON * abs(self.value) if math.isfinite(self.value) else 0.0)
        line = Line(value, *self._space.span(base, direction), noise)
        line.at(0.0)
        return line

    def locally(self, memory: Memory, guess: Floats | None = None, limit: int | None = None) -> Response:
        """Enough for a concave payoff. With a limit it takes at most so many steps, and ends at a kink."""
        if not len(self._frame):
            return self
        base = self.w
        guess = base if guess is None else self._offer_near(guess)[1]
        if not math.isfinite(self.value):
            return self.globally(memory, _GRID_OF_MANY)
        if self._is_line:
            line, direction = self._line(base, self._frame[0]), self._frame[0]
            if (known := float((guess - base) @ direction / (direction @ direction))) != 0:
                line.record(known, self._cost(guess))
            self.is_settled = line.minimise(min(max(abs(known), 1e-3), 0.1) if known else 0.02, self._enough)
        elif limit is not None:
            descent = self._descent(self.w, self._enough)
            descent.smooth_steps(memory, limit)
            self._offer(descent.w)
        else:
            self._descend(memory, thorough=False)
        return self

    def _descend(self, memory: Memory, thorough: bool) -> None:
        for _ in range(3):
            descent = self._descent(self.w, self._enough)
            try:
                self.is_settled = descent.run(memory, thorough=thorough)
            finally:
                self._offer(descent.w)
            before = self.value
            if descent.downhill is not None:
                for t in (0.3, -0.3, 0.03, -0.03, 3e-3, -3e-3):
                    self._offer_near(descent.w + t * descent.downhill)
            if self.value >= before - self._enough(before):
                return

    def _descent(self, start: Floats, enough: Callable[[float], float]) -> Descent:
        return Descent(self._cost, self._feasible, start, max(self._noise, EPSILON * abs(self._cost(start))), enough)

    def globally(self, memory: Memory, grid: int = _GRID) -> Response:
        """Samples the whole set, and descends from the best point and from others that promise a different minimum."""
        if self._is_line:
            line = self._line(self.w, self._frame[0])
            self._try_all_magnitudes(line, self._frame[0], grid)
            self._search_line(line, grid)
        elif len(self._frame):
            self._search_set(memory, grid)
        return self

    def _try_all_magnitudes(self, line: Line, direction: Floats, grid: int) -> None:
        """A variable at 0 with an open side has no unit at all."""
        if grid >= _GRID and line.high - line.low > 1e11 and not self._own[direction != 0].any():
            for t in (*_MAGNITUDES, *(-_MAGNITUDES)):
                if line.low <= t <= line.high:
                    line.at(t)

    def _search_line(self, line: Line, grid: int) -> None:
        for t in (1e-3, -1e-3, *_grid(line.low, line.high, grid)):
            line.at(t)
        _refine(line, _MOST_REFINED * grid // _GRID)
        for low, _, high in _basins(line)[:_BASINS]:
            # Another basin needs only enough precision to be ruled out.
            line.window(low, high).minimise(1e-3, lambda value: max(self._enough(value), (value - self.value) / 20))
        self.is_settled = line.minimise(1e-3, self._enough)

    def _search_set(self, memory: Memory, grid: int) -> None:
        base, rng, size = self.w, np.random.default_rng(0), len(self._frame)
        samples = []
        for direction in self._frame:
            line = self._line(base, direction)
            self._try_all_magnitudes(line, direction, grid)
            self._search_across(line, _samples_per_axis(grid, size))
            samples += [(line.values[t], self._space.moved(base, direction, t)) for _, t, _ in _basins(line) if t]
        count = grid * min(2 * size, 8) if size > 1 else _GRID_OF_MANY
        for k in range(count):
            w = self._space.project(self._sample(base, rng, k))
            # Reaching a black-box constraint takes many calls, so most points beyond one are dropped.
            if not self._feasible.is_dear or k % 7 == 0 or self._feasible.holds(w):
                samples.append(self._offer_near(w))
        self._descend(memory, thorough=True)
        value = self.value
        for start in self._apart(samples, _RESTARTS if grid >= _GRID else 1):
            descent = self._descent(start, lambda value: max(self._enough(value), (value - self.value) / 100))
            descent.smooth_steps(Memory(), 12, until=self._is_back)
            self._offer(descent.w)
        if self.value < value - self._enough(value):
            self._descend(memory, thorough=True)

    def _is_back(self, w: Floats) -> bool:
        return self._distance(w, self.w) < 0.03

    def _search_across(self, line: Line, grid: int) -> None:
        for t in _grid(line.low, line.high, grid):
            line.at(t)
        _refine(line, grid)

    def _sample(self, base: Floats, rng: np.random.Generator, k: int) -> Floats:
        """Mostly anywhere; sometimes a corner, and sometimes close by."""
        w = self._space.random_point(base, rng, 10.0 ** (k % 3))
        if k % 8 == 3:
            direction: Floats = rng.uniform(-1, 1, len(self._frame)) @ self._frame
            return base + math.pow(10, -rng.uniform(0, 2)) * direction
        if k % 8 == 7:
            corner = np.where(rng.random(len(w)) < 0.5, self._space.lower, self._space.upper)
            return np.where(np.isfinite(corner), corner, w)
        return w

    def _distance(self, a: Floats, b: Floats) -> float:
        return float(np.abs((a - b) / self._space.units(b)).max())

    def _apart(self, samples: list[tuple[float, Floats]], count: int) -> list[Floats]:
        """Good samples that a ridge parts from the best point; failing those, the best that is far from it."""
        far = sorted(
            (s for s in samples if math.isfinite(s[0]) and self._distance(s[1], self.w) > 0.1), key=lambda s: s[0]
        )
        chosen: list[Floats] = []
        for value, w in far[: 16 * count]:
            if len(chosen) < count and all(self._distance(w, other) > 0.1 for other in chosen):
                middle = self._offer_near((w + self.w) / 2)[0]
                if middle > (value + self.value) / 2 + self._enough(value):
                    chosen.append(w)
        return chosen or [w for _, w in far[:1]]


def _samples_per_axis(grid: int, axes: int) -> int:
    """Fewer as the axes grow in number, since each costs its own calls."""
    if axes <= 2:
        return grid
    return max(_GRID_OF_MANY, grid // 2) if axes <= 6 else _GRID_OF_MANY


def _grid(low: float, high: float, count: int) -> list[float]:
    """Evenly over a modest interval. A wide one gets its near part so, and the rest by powers."""
    even = np.linspace(low, high, count + 1).tolist() if max(high, -low) < 1e11 else []
    if high - low <= count:
        return even
    powers = np.geomspace(1.0, _WIDE, count // 2).tolist() + [1e4, 1e6]
    near = np.linspace(max(low, -2.0), min(high, 2.0), count // 2 + 1).tolist()
    return [t for t in (*even, *near, *powers, *(-t for t in powers)) if low <= t <= high]


def _refine(line: Line, budget: int) -> None:
    """Halves the intervals around samples that bend the wrong way, or border on bad points: a peak may hide there."""
    for _ in range(2):
        doubts = []
        for a, b, c in zip(line.points, line.points[1:], line.points[2:], strict=False):
            left, middle, right = (line.values[t] for t in (a, b, c))
            chord = left + (right - left) * (b - a) / (c - a)
            is_edge = math.isfinite(middle) and not math.isfinite(chord)
            if is_edge or math.inf > middle > chord + 1e-9 * (abs(left) + abs(right)):
                doubts.append((min(left, middle, right), a, b, c))
        for _, *around in sorted(doubts)[: budget // 4]:
            for low, high in pairwise(around):
                if high - low > 2e-3:
                    line.at((low + high) / 2)


def _basins(line: Line) -> list[tuple[float, float, float]]:
    """Each sample that is lower than its neighbours, between them; the lowest first."""
    points, values = [line.points[0], *line.points, line.points[-1]], line.values
    found = [
        (a, b, c)
        for a, b, c in zip(points, points[1:], points[2:], strict=False)
        if values[b] <= min(values[a], values[c]) and values[b] < max(values[a], values[c])
    ]
    return sorted(found, key=lambda basin: values[basin[1]])
