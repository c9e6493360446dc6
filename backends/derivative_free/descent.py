"""A local minimum in several variables, from values: quasi-Newton steps, then cutting planes if there is a kink."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gamec.backends.derivative_free.sets import FeasibleSet, model_step
from gamec.backends.derivative_free.slopes import STEP, Slopes, dual_frame, parabola, second_derivatives, slopes
from gamec.backends.subproblems.quadratic import Rows
from gamec.dsl.array_types import Floats

_MOST_FOR_HESSIAN = 30  # variables: it costs a call for each pair
_FARTHEST = 1e12  # beyond which the cost is taken to have no minimum
# Shares of a promised fall: the planes fit well, the step is worth taking, or the cost rose by as much instead.
_TRUSTED, _SERIOUS, _MISLED = 0.7, 0.1, -1.0


@dataclass
class Memory:
    """What one search learnt that may shorten the player's next."""

    curvature: Floats | None = None
    has_kinks: bool = False


class Descent:
    """Every step is feasible. `enough(value)` is how far above the minimum it may end."""

    def __init__(
        self,
        cost: Callable[[Floats], float],
        feasible: FeasibleSet,
        start: Floats,
        noise: float,
        enough: Callable[[float], float],
    ) -> None:
        self._cost, self._feasible, self._space = cost, feasible, feasible.simple
        self._noise, self._enough = noise, enough
        self._rng = np.random.default_rng(0)
        self.w, self.value = start, cost(start)
        self.downhill: Floats | None = None  # a direction of negative curvature, if one was seen

    @property
    def _precision(self) -> float:
        return max(self._enough(self.value), 4 * self._noise)

    def _slopes(self) -> Slopes:
        return slopes(self._cost, self._space, self.w, noise=self._noise)

    def run(self, memory: Memory, *, thorough: bool = False) -> bool:
        """Whether it reached a point from which no descent is to be expected."""
        if not np.isfinite(self.value):
            return False
        if not memory.has_kinks and self.smooth_steps(memory, 60 + 10 * len(self.w), thorough=thorough):
            return True
        memory.has_kinks = not self._is_smooth(self._slopes())
        is_settled = self._cutting_planes()
        if memory.has_kinks:
            memory.curvature = None
        return is_settled

    def smooth_steps(
        self, memory: Memory, limit: int, *, thorough: bool = False, until: Callable[[Floats], bool] | None = None
    ) -> bool:
        here, tangents = self._slopes(), self._feasible.tangents(self.w)
        for _ in range(limit):
            if not np.isfinite(here.gradient).all():
                return False
            is_fresh = memory.curvature is None
            curvature = self._measured_curvature(here, thorough) if memory.curvature is None else memory.curvature
            memory.curvature, before = curvature, self.w
            found = self._newton_step(curvature, here.gradient, tangents)
            fall = np.inf if found is None else -float(here.gradient @ found[0])
            is_level = fall <= self._precision / 10
            if found is None or is_level or not self._advance(found[0], fall):
                if not is_fresh and (thorough or not is_level):
                    memory.curvature = None  # what was learnt elsewhere may not hold here
                    continue
                return is_level and self._is_smooth(here)
            if np.abs(self.w).max() > _FARTHEST or (until and until(self.w)):
                return True
            there, next_tangents = self._slopes(), self._feasible.tangents(self.w)
            change = there.gradient - here.gradient + found[1] @ (next_tangents.matrix - tangents.matrix)
            memory.curvature = _updated(curvature, self.w - before, change)
            here, tangents = there, next_tangents
        return False

    def _measured_curvature(self, here: Slopes, thorough: bool) -> Floats:
        """Positive definite. A direction in which the true curvature is negative is kept as `downhill`."""
        is_full = thorough and len(here.frame) <= _MOST_FOR_HESSIAN
        matrix = second_derivatives(self._cost, self._space, self.w, here) if is_full else np.diag(here.bends)
        sizes, axes = np.linalg.eigh(np.nan_to_num(matrix))
        least = max(1e-7 * np.abs(sizes).max(), 1e-3 * np.abs(here.along).max(), 1e-3 * self._precision, 1e-150)
        if is_full and sizes[0] < -least:
            self.downhill = axes[:, 0] @ here.frame
        dual, units = dual_frame(self._space, here.frame) @ axes, self._space.units(self.w)
        return (dual * np.maximum(sizes, 0.0)) @ dual.T + np.diag(least / units**2)  # type: ignore[no-any-return]

    def _newton_step(self, curvature: Floats, gradient: Floats, tangents: Rows) -> tuple[Floats, Floats] | None:
        units, space = self._space.units(self.w), self._space
        scaled = Rows(tangents.matrix * units, _met(tangents), tangents.is_equality)
        low, high = (space.lower - self.w) / units, (space.upper - self.w) / units
        found = model_step(curvature * units * units[:, None], gradient * units, scaled, low, high)
        return found and (found[0] * units, found[1])

    def _trial(self, step: Floats) -> tuple[Floats, float]:
        w = self._feasible.restore(self._space.moved(self.w, step, 1.0), self.w)
        return (self.w, np.inf) if w is None else (w, self._cost(w))

    def _advance(self, step: Floats, fall: float) -> bool:
        """Backtracks along a step whose slope promises this fall."""
        t = 1.0
        for _ in range(25):
            w, value = self._trial(t * step)
            if value < self.value - 1e-3 * t * fall:
                self.w, self.value = w, value
                return True
            t *= float(np.clip(t * fall / (2 * (value - self.value + t * fall)), 0.1, 0.5))
            if t * fall <= max(self._noise, 1e-3 * self._precision):
                break
        return False

    def _is_smooth(self, here: Slopes) -> bool:
        """Whether the gradient foretells the slopes in other directions, as it would not at a kink."""
        step = float(np.abs(here.steps).min(initial=STEP)) or STEP
        for _ in range(2):
            weights = self._rng.uniform(0.3, 1.0, len(here.frame)) / np.sqrt(len(here.frame))
            for k, direction in enumerate(here.frame):
                low, high = self._space.span(self.w, direction)
                roomier = 1 if high > -low else -1
                weights[k] *= self._rng.choice([-1, 1]) if min(high, -low) > 4 * step else roomier
            found = parabola(self._cost, self._space, self.w, weights @ here.frame, step, one_sided=True)
            allowed = 0.02 * abs(found.bend) * step + 1e-6 * np.abs(here.along).max() + 8 * self._noise / step
            if not abs(found.slope - weights @ here.along) <= allowed + self._precision:
                return False
        return True

    def _cut(self, near: Floats, spread: float) -> tuple[Floats, float, Floats] | None:
        """A tangent plane from a random point close by, since `near` itself is likely to be on the kink."""
        candidates = []
        for _ in range(3):
            frame = self._space.frame(near)
            w = self._space.project(near + spread * self._rng.uniform(-1, 1, len(frame)) @ frame)
            inwards = self._space.random_point(near, self._rng) - w
            w = self._space.project(w + spread * inwards / max(np.abs(inwards / self._space.units(w)).max(), 1.0))
            found = slopes(self._cost, self._space, w, spread / 100, noise=None)
            if np.isfinite(found.gradient).all():
                doubt = np.abs(found.bends * found.steps).max()
                candidates.append((doubt, w, found.gradient))
                if doubt <= 1e-3 * np.abs(found.along).max() + 400 * self._noise / spread:
                    break
        if not candidates:
            return None
        _, w, gradient = min(candidates, key=lambda candidate: candidate[0])
        return w, self._cost(w), gradient

    def _cutting_planes(self) -> bool:
        """A proximal bundle method. It ends when even a hundredfold longer step promises nothing."""
        first = self._cut(self.w, STEP)
        if first is None:
            return False
        cuts, size = [first], len(self.w)
        steepness = float(np.linalg.norm(first[2] * self._space.units(self.w))) + self._precision
        finest = float(np.clip(1e7 * self._noise / steepness, 1e-6, 1e-2))
        length = 0.1 / steepness  # a step is this times a slope
        for _ in range(150 + 50 * size):
            found = self._bundle_step(cuts, length)
            is_probe = found is not None and found[1] <= self._precision
            if is_probe:
                found = self._bundle_step(cuts, max(100 * length, 1 / steepness))
            if found is None:
                cuts, length = cuts[-size - 1 :], length / 2
                continue
            step, fall = found
            if fall <= self._precision or np.abs(self.w).max() > _FARTHEST:
                return True
            w, value = self._trial(step)
            distance = float(np.abs(step / self._space.units(self.w)).max())
            cut = self._cut(w, max(min(STEP, distance / 20), finest)) if np.isfinite(value) else None
            cuts = [*cuts[-10 * size - 20 :], *([cut] if cut else [])]
            share = (self.value - value) / fall
            if share > _SERIOUS:
                self.w, self.value = w, value
            length *= _length_factor(share, has_cut=cut is not None, is_probe=is_probe)
        return False

    def _bundle_step(self, cuts: list[tuple[Floats, float, Floats]], length: float) -> tuple[Floats, float] | None:
        """The step, and the fall that the planes promise. A plane above the value here is lowered as far below it."""
        units, space, tangents = self._space.units(self.w), self._space, self._feasible.tangents(self.w)
        errors = np.array([abs(self.value - value - gradient @ (self.w - w)) for w, value, gradient in cuts])
        errors -= errors.min()
        planes = np.array([gradient for _, _, gradient in cuts]) * units
        steepest = max(float(np.linalg.norm(planes[np.argmin(errors)])), 1e-150)
        reach = length * steepest
        # The unknowns are the step over `reach`, and the planes' height, whose slight curvature only rescales it.
        matrix = np.block(
            [[planes / steepest, -np.ones((len(cuts), 1))], [tangents.matrix * units, 0 * tangents.values[:, None]]]
        )
        values = np.concatenate([-errors / steepest, _met(tangents)]) / reach
        rows = Rows(matrix, values, np.concatenate([np.zeros(len(cuts), dtype=bool), tangents.is_equality]))
        low, high = (
            np.append((end - self.w) / (units * reach), far)
            for end, far in ((space.lower, -np.inf), (space.upper, np.inf))
        )
        found = model_step(np.diag([*np.ones(len(units)), 0.1]), np.eye(len(units) + 1)[-1], rows, low, high)
        if found is None:
            return None
        step = reach * found[0][:-1]
        return step * units, -float((planes @ step - errors).max())


def _length_factor(share: float, has_cut: bool, is_probe: bool) -> float:
    """The bundle method's next step beside the last, from the share of the promised fall that came true."""
    if share > _TRUSTED:
        return 3.0
    if share > _MISLED or (is_probe and has_cut):  # a probe was meant to overshoot
        return 1.0
    return 0.7 if has_cut else 0.1  # with no new cut, only a shorter step can differ from the last


def _met(tangents: Rows) -> Floats:
    """The tangents' values at a point that counts as feasible."""
    return np.where(tangents.is_equality, 0.0, np.minimum(tangents.values, 0.0))


def _updated(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """BFGS with Powell's damping."""
    expected = curvature @ step
    before, now = step @ expected, step @ change
    if not (before > 0 and np.isfinite(change).all()):
        return curvature
    if now < 0.2 * before:
        share = 0.8 * before / (before - now)
        change = share * change + (1 - share) * expected
    return curvature - np.outer(expected, expected) / before + np.outer(change, change) / (step @ change)
