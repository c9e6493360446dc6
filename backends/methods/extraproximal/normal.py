"""Tikhonov's regularisation: the schedules for α, and the regularising operator for noisy data."""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Iterator

import numpy as np

from gamec.backends.core.run import Finished, Iterate
from gamec.backends.methods.extraproximal.flow import Flow, flow_unless_plain
from gamec.backends.methods.extraproximal.steps import Proximal
from gamec.backends.methods.stepping.common import ROUNDING, Watch, sizes
from gamec.backends.methods.stepping.predictor_corrector import Trial, follow
from gamec.backends.methods.stepping.units import Units, measure_units
from gamec.backends.subproblems.projection import Projection
from gamec.compiler.cvx.piece import SubproblemError
from gamec.compiler.problem.structure import has_rows
from gamec.dsl.array_types import Floats

_FALL = 10.0  # of α from one stage to the next
_WEAK, _WEAKEST = 1e-4, 1e-7  # α, in the units of the steps
_STAGES = 40
_PATIENCE = 300  # steps without progress in one stage
_MEMORY = 30
_UNFINISHED = "The regularisation was cut short, so the point need not be near the normal equilibrium"


class Regulariser:
    """α is `share` times its first value, and δ(t) is share² times `_first_noise`."""

    def __init__(self, process: Proximal, u: Floats) -> None:
        self._process, self._run, self._options = process, process.run, process.run.options
        count, alpha = process.count, self._options["alpha"]
        if alpha is not None:
            self._first, self._first_noise = np.full(len(u), alpha), alpha / 40  # (22) asks for δ / α < 1 / 38
        else:
            self._first = 1 / self._typical(self._natural_units(u).steps)
            self._first_noise = self._first[0] * float(np.median(sizes(process.problem, u[:count]))) / 10
        noise = self._options["noise"]
        self._last_share = float(np.sqrt(noise / self._first_noise))

    def _natural_units(self, u: Floats) -> Units:
        x, duals = np.split(u, [self._process.count])
        return measure_units(self._process.problem, x, duals, weights=self._process.weights)

    def _typical(self, values: Floats) -> Floats:
        """One value for all strategies and one for all multipliers, so that the norm stays the Euclidean one."""
        own, rows = np.split(values, [self._process.count])
        priced = rows[self._process.ceilings > 0]
        return np.repeat([np.median(own), np.median(priced) if len(priced) else 1.0], [len(own), len(rows)])

    def printed(self, u: Floats) -> Iterator[Iterate]:
        """α(t) = a (t + 1)^-decay."""
        process, decay = self._process, self._options["decay"]
        end = max(0.0, np.float64(self._last_share) ** (-1 / decay) - 1)
        flow = Flow(process, lambda time: self._first * (time + 1) ** -decay, float(end))
        if self._last_share:
            self._run.notes.append(_UNFINISHED)
            process.pull = self._first
            while flow.time < min(flow.end, 1e12):
                u = flow(u)[0]
                yield process.as_iterate(u)
            yield from self._stop_for_noise(u, f"t(δ) = {flow.time:.6g}")
        self._run.notes.append("The printed schedule nears the normal equilibrium only as fast as α falls")
        yield from follow(process, u, Watch(self._run, patience=300), flow)

    def staged(self, u: Floats) -> Iterator[Iterate]:
        """Solves the regularised game for each α in turn. The solutions lie on a path that is nearly straight."""
        process, share = self._process, 1.0
        self._run.notes.append(_UNFINISHED)
        solved: Floats | None = None
        limit = u
        for _ in range(_STAGES):
            process.pull = self._first * max(share, self._last_share)
            process.review(u)
            strength = float((process.pull * self._typical(self._natural_units(u).steps))[process.is_free].max())
            u, is_settled = yield from _Stage(process).settle(u, 1e-3 * min(strength, 1e-2))
            if share <= self._last_share:
                yield from self._stop_for_noise(u, "t(δ)", is_settled)
            drift, solved = u - (u if solved is None else solved), u
            before, limit = limit, self._moved(u, drift / (_FALL - 1))
            is_straight = (np.abs(limit - before) <= 1e-4 * process.sizes(u)).all()
            if not self._last_share and (not is_settled or strength <= (_WEAK if is_straight else _WEAKEST)):
                break
            u, share = self._moved(u, drift / _FALL), share / _FALL
        self._run.notes.remove(_UNFINISHED)
        if not is_settled:
            self._run.notes.append(
                f"The stage with α = {process.pull[0]:.3g} did not settle, so the point is only roughly the normal one"
            )
        process.pull, process.step = 0 * process.pull, process.step if process.is_fixed else min(process.step, 1.0)
        yield from follow(process, limit, Watch(self._run, patience=300), flow_unless_plain(process))

    def _moved(self, u: Floats, move: Floats) -> Floats:
        moved = self._process.clipped(u + move)
        return moved if self._process.admits(moved) else u

    def _stop_for_noise(self, u: Floats, when: str, is_settled: bool = True) -> Iterator[Iterate]:
        """(63). The point solves the regularised game, so it is seldom an equilibrium of the noisy one."""
        alpha, noise = self._process.pull[0], self._options["noise"]
        if is_settled:
            self._run.notes.remove(_UNFINISHED)
        reason = (
            f"The regularising operator stopped at {when}, as its theorem prescribes for data known only to within "
            f"noise={noise:g}; α is {alpha:.3g}, and going on would follow the data's error"
        )
        last = self._process.as_iterate(u, is_step=False)
        last.x, last.check = self._within_constraints(last.x), True
        self._run.notes.append(reason)
        yield last
        self._run.notes.remove(reason)
        raise Finished(reason)

    def _within_constraints(self, x: Floats) -> Floats:
        """A gap needs a feasible point, but g(x) = α λ. Projects, unless noisy constraints would take x far away."""
        problem = self._process.problem
        if not has_rows(problem) or not (excess := problem.violations(problem.constraints(x))).any():
            return x
        try:
            nearest = Projection(problem).settled(x)
        except SubproblemError:
            return x
        slopes = np.sqrt((problem.constraint_matrix(x) ** 2).sum(axis=1))
        expected = np.linalg.norm(excess[excess > 0] / slopes[excess > 0])
        return nearest if np.linalg.norm(nearest - x) <= 4 * expected else x


class _Stage:
    """Along a set of equilibria a step removes only α β of the error, so the steps are extrapolated (Anderson)."""

    def __init__(self, process: Proximal) -> None:
        self._process, self._flow = process, Flow(process)
        self._history: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)

    def settle(self, u: Floats, accuracy: float) -> Generator[Iterate, None, tuple[Floats, bool]]:
        process, record, idle = self._process, np.inf, 0
        while idle < _PATIENCE:
            step, (after, trial) = process.step, self._flow(u)
            contraction = min(1.0, float((process.step * process.units.steps * process.pull)[process.is_free].min()))
            move = process.move(u, trial)
            record, idle = (move / contraction, 0) if move / contraction < 0.9 * record else (record, idle + 1)
            if move <= max(accuracy * contraction, 10 * ROUNDING) * (1 if idle < _MEMORY else 100):
                yield process.as_iterate(after)
                return after, True
            if process.step != step:
                self._history.clear()
            if idle % 4 == 3:
                self._probe(u + (trial.corrector - u) * min(1 / contraction, 1e-2 / move))
            u = self._extrapolated(u, after, trial)
            yield process.as_iterate(u)
        return u, False

    def _probe(self, far: Floats) -> None:
        """Short steps differ by less than their rounding error, so the extrapolation needs a longer base."""
        process = self._process
        if process.admits(far := process.clipped(far)) and (trial := process.attempt(far)).strain < np.inf:
            self._history.append((trial.corrector, (trial.corrector - far) / process.units.lengths))

    def _extrapolated(self, u: Floats, after: Floats, trial: Trial) -> Floats:
        process, lengths = self._process, self._process.units.lengths
        residual = (trial.corrector - u) / lengths
        self._history.append((trial.corrector, residual))
        if len(self._history) < 2:
            return after
        targets, residuals = (np.diff(part, axis=0) for part in zip(*self._history, strict=True))
        norms = np.maximum(np.linalg.norm(residuals, axis=1), 1e-300)
        jump = -(np.linalg.lstsq(residuals.T / norms, residual, rcond=1e-10)[0] / norms) @ targets
        for share in (1.0, 0.25, 0.03):
            if process.admits(point := process.clipped(trial.corrector + share * jump)):
                there = process.attempt(point)
                left = np.linalg.norm((there.corrector - point) / lengths)
                if there.strain < np.inf and left < np.linalg.norm(residual):
                    return point
            # The jump crossed a bound or a kink, beyond which the older steps say nothing.
            self._history = deque(list(self._history)[-max(1, len(self._history) // 2) :], maxlen=_MEMORY)
        return after
