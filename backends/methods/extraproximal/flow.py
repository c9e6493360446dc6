"""Integrates the differential form u' = T(u) - u, where T is one extraproximal step."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gamec.backends.core.run import Stop
from gamec.backends.methods.extraproximal.steps import Proximal
from gamec.backends.methods.stepping.predictor_corrector import Trial
from gamec.dsl.array_types import Floats

_SCHEMES = {"rk23": "RK23", "rk45": "RK45", "dop853": "DOP853", "lsoda": "LSODA", "bdf": "BDF", "radau": "Radau"}
INTEGRATORS = ("euler", *_SCHEMES)
# The eigenvalues lie within 1 of -1. An explicit scheme that stepped to the edge of its stability would hover at
# its tolerance and never settle.
_LONGEST_STEP = {"rk23": 1.0, "rk45": 1.4, "dop853": 2.5}
_ACCURACY = 1e-5  # of the path, which need not be exact: its limit is the same
_SLACK_STRAIN = 0.1  # below which β can double and stay safe
_LARGEST_BETA = 1e6


class Flow:
    """Each call advances `time` by one step of the integrator, up to `end`. β changes seldom, and only by halves."""

    def __init__(self, process: Proximal, schedule: Callable[[float], Floats] | None = None, end: float = np.inf):
        self._process, self._schedule, self._options = process, schedule, process.run.options
        self.time, self.end = 0.0, end
        self._ceiling, self._is_slack = _LARGEST_BETA, False
        self._solver: Any = None
        self._reached: tuple[Floats, float, object] | None = None  # the solver's point, with its β and units

    def __call__(self, u: Floats) -> tuple[Floats, Trial]:
        process = self._process
        if self._reached and self._reached[2] is not process.units:
            self._ceiling = _LARGEST_BETA
        if self._is_slack and not process.is_fixed:
            process.step = max(process.step, min(2 * process.step, self._ceiling))
        self._set_time(self.time)
        tried, trial = process.step, process.backtrack(u)
        if process.step < tried:
            self._ceiling = process.step
        self._is_slack = trial.strain < _SLACK_STRAIN
        after = self._euler(u, trial) if self._options["integrator"] == "euler" else self._adaptive(u)
        self._reached = after, process.step, process.units
        return after, trial

    def _set_time(self, time: float) -> None:
        if self._schedule:
            self._process.pull = self._schedule(time)

    def _euler(self, u: Floats, trial: Trial) -> Floats:
        step = min(self._options["dt"], self.end - self.time)
        self.time = min(self.time + self._options["dt"], self.end)
        return trial.corrector if step == 1 else self._process.clipped(u + step * (trial.corrector - u))

    def _velocity(self, time: float, u: Floats) -> Floats:
        self._set_time(time)
        trial = self._process.attempt(self._process.clipped(u))
        if not trial.strain < np.inf:
            raise FloatingPointError
        return trial.corrector - u

    def _adaptive(self, u: Floats) -> Floats:
        process, old = self._process, self._reached
        is_current = old is not None and old[0] is u and old[1] == process.step and old[2] is process.units
        for _ in range(1 if process.is_fixed else 60):
            try:
                self._solver = self._solver if is_current else self._new_solver(u)
                self._solver.step()
                if self._solver.status != "failed" and process.admits(after := process.clipped(self._solver.y)):
                    self.time = self._solver.t
                    return after
            except FloatingPointError:
                pass
            is_current, self._solver = False, None
            process.step /= 2
        raise Stop("the integrator found no step that stays where the payoffs are defined")

    def _new_solver(self, u: Floats) -> Any:
        from scipy import integrate

        name = self._options["integrator"]
        longest, last = _LONGEST_STEP.get(name, 100.0), self._solver and self._solver.step_size
        first = min(2 * (last or 0.1), longest, self.end - self.time)
        accuracy = {"rtol": _ACCURACY, "atol": 1e-2 * _ACCURACY * self._process.sizes(u)}
        scheme = getattr(integrate, _SCHEMES[name])
        return scheme(self._velocity, self.time, u, min(self.end, 1e12), first_step=first, max_step=longest, **accuracy)


def flow_unless_plain(process: Proximal) -> Flow | None:
    """None where the integrator's step is the plain corrector step."""
    options = process.run.options
    return None if options["integrator"] == "euler" and options["dt"] == 1 else Flow(process)
