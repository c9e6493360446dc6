"""Whether a first-order method will be slow, from the eigenvalues of F's Jacobian at the start. It is an estimate."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from gamec.backends.core.assessment import Assessment
from gamec.backends.core.starts import first_point
from gamec.backends.methods.stepping.units import derivative, measure_units
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_E_FOLDS = 20.0  # from the start to the default tolerance
_KRYLOV = 200  # Arnoldi steps, which tell condition numbers up to about their square
_KRYLOV_ENTRIES = 2_000_000  # of the basis, so that a very large model gets fewer
_MANY_ROWS = 300  # coupled constraints, beyond which their conditioning decides, and is not estimated
_NULL = 1e-10  # of the largest: such an eigenvalue lies along a set of equilibria, and slows nothing
Rate = Callable[[Any], float]  # the share of the error that a step removes, given the eigenvalues


def plain_rate(values: Any) -> float:
    """The step must be short enough for the mode that turns most, and the flattest mode then sets the pace."""
    return float((values.real / np.abs(values) ** 2).min() * values.real.min())


def predicted_rate(values: Any) -> float:
    """A predictor makes turning modes decay too, and restarts from the mean make that linear in their speed."""
    return float(0.6 * (np.maximum(values.real, 0.0) + 0.1 * np.abs(values.imag)).min() / np.abs(values).max())


def squared_rate(values: Any) -> float:
    """Of a descent on the gap, which is about the square of F."""
    return float((np.abs(values).min() / np.abs(values).max()) ** 2)


def with_slowness(
    found: Assessment, problem: Problem, rate: Rate | None, limit: int, own: Floats | None = None
) -> Assessment:
    """`own` is the players' own curvature, for a method that it cannot slow. With no rate, only the rows count."""
    if not found.guaranteed:
        return found
    if (rows := int((~problem.program.is_region).sum())) > _MANY_ROWS:
        return found._replace(slowness=f"its steps are slow to settle {rows:,} constraints")
    with np.errstate(all="ignore"):
        values = np.empty(0) if rate is None else _eigenvalues(problem, own)
        if rate is None or not len(values) or (steps := _E_FOLDS / max(rate(values), 1e-15)) <= limit / 2:
            return found
    sizes, turning = np.abs(values), (np.abs(values.imag) / np.abs(values.real)).max()
    cause = f"F has a condition number of about {_rounded(sizes.max() / sizes.min())}"
    if rate is plain_rate and turning**2 > sizes.max() / sizes.min():
        cause = f"F turns about {_rounded(min(turning, 1e15))} times as fast as it contracts"
    return found._replace(slowness=f"{cause}, which calls for some {_rounded(steps)} steps")


def _rounded(number: float) -> str:
    return f"{float(f'{number:.1g}'):,.0f}"


def _eigenvalues(problem: Problem, own: Floats | None) -> Any:
    """Along the linear equations, in the units that the methods use. Those that are 0 are left out."""
    if (key := f"eigenvalues {own is None}") not in problem.cache:
        x = first_point(problem, problem.start)
        steps, lengths = (part[: problem.size] for part in measure_units(problem, x))
        slopes, along = (
            derivative(problem, problem.program.field, x, np.zeros(problem.rows)),
            _along(problem, x, lengths),
        )
        inverse = None if own is None else np.linalg.inv(own)

        def times(move: Floats) -> Floats:
            change = slopes(lengths * move)
            return along((steps * change if inverse is None else inverse @ change) / lengths)

        values = _ritz_values(times, along(np.random.default_rng(0).standard_normal(problem.size)))
        problem.cache[key] = values[np.abs(values) > _NULL * np.abs(values).max(initial=0.0)]
    return problem.cache[key]


def _along(problem: Problem, x: Floats, lengths: Floats) -> Callable[[Floats], Floats]:
    """Projects a move on those that keep the equations, the simplices and the frozen variables."""
    from scipy.linalg import orth

    is_free, rows = problem.lower < problem.upper, np.flatnonzero(problem.program.is_equality)
    across = np.empty((problem.size, 0))
    if 0 < len(rows) * problem.size <= _KRYLOV_ENTRIES:
        normals = problem.constraint_matrix(x)[rows].toarray() * lengths * is_free
        across = orth(np.nan_to_num(normals / np.linalg.norm(normals, axis=1, keepdims=True), posinf=0.0, neginf=0.0).T)
    return lambda move: is_free * move - across @ (across.T @ move)


def _ritz_values(times: Callable[[Floats], Floats], start: Floats) -> Any:
    """Arnoldi's iteration. They are the eigenvalues themselves if there are few, and otherwise lie among them."""
    most = min(len(start), _KRYLOV, max(10, _KRYLOV_ENTRIES // len(start)))
    basis, matrix, vector, count = np.zeros((most, len(start))), np.zeros((most + 1, most)), start, 0
    while count < most and (size := np.linalg.norm(vector)) > 1e-8 * (np.abs(matrix).max() if count else 1.0):
        basis[count] = vector / size
        vector, count = times(basis[count]), count + 1
        for _ in range(2):  # once is not enough in floating point
            parts = basis[:count] @ vector
            vector, matrix[:count, count - 1] = vector - parts @ basis[:count], matrix[:count, count - 1] + parts
        matrix[count, count - 1] = np.linalg.norm(vector)
    return np.linalg.eigvals(matrix[:count, :count]) if count and np.isfinite(matrix).all() else np.empty(0)
