"""What the stepping methods share: where they start, and when they ask for a certificate."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.starts import OUTSIDE_DOMAIN, nearby_points
from gamec.backends.mcp.units import model_units
from gamec.compiler.graph.jacobian import Jacobian
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

ROUNDING = 2e-15  # a relative move of a few units in the last place
LONGEST_STEP = 1e6  # in the units: without a limit, the step on a flat payoff would overflow
HALVINGS = 120  # of a step, which take it far below rounding
_PAUSES = {5: 1.0, 40: 100.0, 160: 100.0, 640: 100.0}  # idle steps, and the multiple of the floor that is then enough
_ESCAPED = 1e40  # the iterates are taken to diverge
_OVERFLOW = 1e100  # below this a quadratic stays finite


def sizes(problem: Problem, x: Floats) -> Floats:
    """What a change in each variable is compared with."""
    width, units = problem.upper - problem.lower, 1.0 if problem.program.has_externs else model_units(problem)
    return np.maximum(np.abs(x), np.where((width > 0) & (width < units), width, units))


def relative_move(problem: Problem, x: Floats, to: Floats) -> float:
    return float((np.abs(to - x) / sizes(problem, x)).max())


def finite_slopes(problem: Problem, x: Floats, slopes: Floats) -> Floats:
    """An infinite slope does no harm where it only presses a variable against its bound."""
    if np.isfinite(slopes.sum()):
        return slopes
    pressed = ((slopes == np.inf) & (x == problem.lower)) | ((slopes == -np.inf) & (x == problem.upper))
    return np.where(pressed | (problem.lower == problem.upper), 0.0, slopes)


def _is_polynomial(problem: Problem) -> bool:
    """Whether the losses are at most quadratic and the rows linear, so that there is no domain to leave."""
    program = problem.program
    if program.has_externs or program.has_kinks:
        return False
    return Jacobian([program.field.output, program.constraints], [program.x], lift=True).is_affine


def is_defined(problem: Problem, x: Floats, duals: Floats | None = None) -> bool:
    """A slope alone does not tell: that of log(x) is finite where x < 0."""
    if "polynomial" not in problem.program.cache:
        problem.program.cache["polynomial"] = _is_polynomial(problem)
    if problem.program.cache["polynomial"]:
        return bool(np.abs(x).max() < _OVERFLOW)
    rows = problem.constraints(x, duals).sum() if problem.rows else 0.0
    return bool(np.isfinite(problem.losses(x, duals).sum() + rows))


def start_in_domain(run: Run, project: Callable[[Floats], Floats], *, needs_slopes: bool = True) -> Floats:
    """The start, projected; or the first point near it where the payoffs are defined."""
    problem = run.problem

    def is_usable(x: Floats) -> bool:
        if not is_defined(problem, x):
            return False
        return not needs_slopes or bool(np.isfinite(finite_slopes(problem, x, problem.field(x))).all())

    if is_usable(x := project(run.start)):
        return x
    for nearby in nearby_points(problem, run.start, run.rng):
        run.check_time()
        if is_usable(x := project(nearby)):
            return x
    raise Stop(OUTSIDE_DOMAIN)


class Watch:
    """Follows a method's residual, a relative move that is 0 exactly at a solution.

    A gain is quadratic in the strategies' error, so the certificate would pass a point with half the digits. It is
    asked only once the residual itself is within tolerance, or else now and then after `patience` steps.
    """

    def __init__(
        self, run: Run, patience: int = 1000, *, accuracy: float = 0.1, floor: float = 0.0, is_eager: bool = False
    ) -> None:
        """`accuracy` is the share of the tolerance. Below `floor` a pause in the residual is worth a certificate too.

        An eager watch asks often if atol is given, for a method that knows no gap of its own.
        """
        self._atol, self._patience, self._floor = run.settings.atol, patience, floor
        self._is_eager = is_eager and self._atol is not None
        self._threshold = max(accuracy * max(run.settings.tol, self._atol or 0.0), ROUNDING / 2)
        self._due = 1 if self._is_eager else patience
        self._record, self._record_count, self._halved = np.inf, 0, np.inf
        self.count = 0
        self.idle = 0  # steps since the residual last halved

    def restart(self) -> None:
        self.idle, self._halved = 0, np.inf

    def offer(self, iterate: Iterate, residual: float) -> Iterator[Iterate]:
        """Yields the iterate, marked if it is worth a certificate, and stops a run that is going nowhere."""
        is_due, reason = self.is_due(residual, iterate.gap), self._reason_to_stop(iterate.x, residual)
        iterate.check = is_due or reason is not None
        yield iterate
        if reason:
            raise Stop(reason)

    def is_due(self, residual: float, gap: float | None = None) -> bool:
        """Counts one step."""
        self.count, self.idle = self.count + 1, self.idle + 1
        if residual < self._halved / 2:
            self._halved, self.idle = residual, 0
        if self._atol is not None and gap is not None and gap <= self._atol:
            self._atol = gap / 10
        elif residual <= self._threshold:
            self._threshold = residual / 30 if residual else -1.0
        elif self.count < self._due:
            return self._halved < _PAUSES.get(self.idle, 0.0) * self._floor
        self._due = max(self._due, self.count + max(1, self.count // (20 if self._is_eager else 2)))
        return True

    def _reason_to_stop(self, x: Floats, residual: float) -> str | None:
        if residual < 0.99 * self._record:
            self._record, self._record_count = residual, self.count
        if residual <= ROUNDING:
            return "the steps came to rest"
        if np.abs(x).max() > _ESCAPED:
            return "the iterates grow without limit"
        if self.count > 3 * (self._record_count + self._patience):
            return f"the last {self.count - self._record_count} steps made no progress"
        return None
