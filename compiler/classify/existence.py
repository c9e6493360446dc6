"""The hypotheses of the existence theorems: continuous payoffs, and a feasible set that is compact and not empty."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from gamec.compiler.classify.facts import Facts
from gamec.compiler.convexity.expansion import Expansion, Step, TooHard
from gamec.compiler.convexity.interval_derivatives import Derivatives
from gamec.compiler.convexity.interval_matrices import Sparse
from gamec.compiler.convexity.players import affine_rows, expansion_of, ranges_of, row_expansion
from gamec.compiler.convexity.signs import Allowance
from gamec.compiler.graph import nodes as g
from gamec.compiler.intervals import arithmetic as iv
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.compiler.problem.program import SHARED
from gamec.dsl.array_types import Bools, Floats

_MAX_SOLVED = 120  # variables: SLSQP is dense, and its steps cost their cube
_MAX_ROWS = 400  # of a dense matrix, for SLSQP and the SVD
_MATRIX_WORK = 3_000_000  # nonzeros visited before a proof is given up
_ROOM = 1e-7  # a variable nearer to a bound than this is not moved to meet an equality
_NEAR = 1e-6  # a point that misses the equalities by more is not worth repairing
_SVD_ERROR = 1e-9  # of the largest singular value: far above LAPACK's own
_BOUND_WEIGHT = 100  # depth inside the rows matters more than depth inside the bounds
_UNDEFINED = 1e10  # stands for a value that is not finite, which SLSQP cannot take


def is_continuous(expansion: Expansion, ranges: Ranges, smoothly: bool = False) -> bool:
    """Defined on the whole box; if `smoothly`, with no infinite slope."""
    for node in expansion.nodes:
        if node.is_constant and not ranges.of(node).is_finite.all():
            return False
        if not isinstance(node, Step) or node.operation == "product" or (node.function and node.function.is_entire):
            continue
        if node.function:
            defined = iv.is_smooth(node.function, ranges.pick(node.operands[0]))
        else:
            base, exponent = map(ranges.pick, node.operands)
            defined = (base.lo > 0) | (exponent.is_integer & ((exponent.lo >= 0) | (base.hi < 0)))
            defined = defined | ((base.lo >= 0) & (exponent.lo >= 1 if smoothly else exponent.lo > 0))
        if not defined.all():
            return False
    return True


def has_rivals_in_private_rows(facts: Facts) -> bool:
    program = facts.program
    private = expansion_of(program, "private rows by rivals", lambda: [program.deviation.outputs[1]], program.x)
    return bool(private.degrees(private.outputs[0]).any())


def has_fixed_in_rows(facts: Facts) -> bool:
    return any(isinstance(node, g.Fixed) for node in g.reachable([facts.program.constraints.node]))


def is_surely_empty(facts: Facts) -> int | None:
    """A row that no point of the box meets."""
    rows = ranges_of(facts.problem).take(facts.program.constraints)
    broken = (rows.lo > 0) | (facts.program.is_equality & (rows.hi < 0))
    return int(np.argmax(broken)) if broken.any() else None


def _affine_matrix(facts: Facts, rows: Bools) -> Sparse | None:
    expansion = row_expansion(facts.program)
    try:
        derivatives = Derivatives(expansion, ranges_of(facts.problem), Allowance(_MATRIX_WORK))
        return derivatives.jacobian(expansion.outputs[0].at(np.flatnonzero(rows)))
    except (TooHard, RecursionError):
        return None


def is_bounded(facts: Facts) -> bool:
    """An affine row bounds a variable on one side if all its other terms are bounded below."""
    problem = facts.problem
    below, above = np.isfinite(problem.lower), np.isfinite(problem.upper)
    if below.all() and above.all():
        return True
    if (matrix := _affine_matrix(facts, affine := affine_rows(problem))) is None:
        return False
    turned = matrix.where(facts.program.is_equality[affine][matrix.rows])
    rows, columns = (
        np.concatenate([matrix.rows, problem.rows + turned.rows]),
        np.concatenate([matrix.columns, turned.columns]),
    )
    values = iv.joined([matrix.values, -turned.values])
    for _ in range(20):
        is_open = ((values.hi > 0) & ~below[columns]) | ((values.lo < 0) & ~above[columns])
        is_held = np.bincount(rows, is_open)[rows] - is_open == 0
        above[columns[is_held & (values.lo > 0)]] = below[columns[is_held & (values.hi < 0)]] = True
    return bool(below.all() and above.all())


def slack_rows(facts: Facts) -> Bools | None:
    """The inequalities that some feasible point meets strictly, or None if no point is proved feasible."""
    problem, program = facts.problem, facts.program
    nearest = np.clip(0.0, problem.lower, problem.upper)
    if program.is_region.all() and all(regions.kind == "simplex" for regions in problem.regions):
        least, most = (facts.ranges_at(x).take(program.constraints) for x in (problem.lower, problem.upper))
        return ~program.is_equality if ((least.hi <= 0) & (most.lo >= 0)).all() else None
    points, found = (
        [problem.project(Interval(problem.lower, problem.upper).middle()), nearest, *facts.samples(3, seed=9)],
        [],
    )
    for x in points:
        if (slack := _verified(facts, x)) is not None:
            if (slack | program.is_equality).all():
                return slack
            found.append(slack)
    if problem.size <= _MAX_SOLVED and problem.rows <= _MAX_ROWS:
        deepest = np.clip(_deepest_point(facts, points[0]), problem.lower, problem.upper)
        candidates = (deepest, np.clip(np.round(deepest, 6), problem.lower, problem.upper))
        found += [slack for x in candidates if (slack := _verified(facts, x)) is not None]
    return max(found, key=np.count_nonzero, default=None)


def _verified(facts: Facts, x: Floats) -> Bools | None:
    program, is_equality = facts.program, facts.program.is_equality
    if not (np.isfinite(x).all() and np.isfinite(facts.problem.constraints(x)).all()):
        return None
    ranges = facts.ranges_at(x)
    misses = abs(ranges.take(program.constraints)).hi[is_equality]
    if misses.any():
        if (box := _around_solution(facts, x, float(misses.sum()))) is None:
            return None
        ranges = Ranges(facts.problem.binding, {**ranges.boxes, program.x: box})
    rows = ranges.take(program.constraints)
    if not (((rows.hi <= 0) & rows.is_finite) | is_equality).all() or not is_continuous(row_expansion(program), ranges):
        return None
    return (rows.hi < 0) & ~is_equality  # type: ignore[no-any-return]


def _around_solution(facts: Facts, x: Floats, miss: float) -> Interval | None:
    """A box within the bounds that holds an exact solution of independent affine equalities which x nearly meets."""
    problem, is_equality = facts.problem, facts.program.is_equality
    inner = (x - problem.lower > _ROOM) & (problem.upper - x > _ROOM)
    count = int(is_equality.sum())
    if miss > _NEAR or count > min(inner.sum(), _MAX_ROWS) or not affine_rows(problem)[is_equality].all():
        return None
    if (
        count * problem.size > _MATRIX_WORK
        or (matrix := _affine_matrix(facts, is_equality)) is None
        or not matrix.values.is_finite.all()
    ):
        return None
    dense = np.zeros((count, problem.size))
    dense[matrix.rows, matrix.columns] = matrix.values.lo
    values = np.linalg.svd(dense[:, inner], compute_uv=False)
    least = values[-1] - _SVD_ERROR * values[0] - (matrix.values.hi - matrix.values.lo).sum()
    if not least > 0:
        return None
    reach = np.where(inner, 2 * miss / least, 0.0)
    box = Interval.point(x) + Interval(-reach, reach)
    return box if ((box.lo >= problem.lower) & (box.hi <= problem.upper)).all() else None


def _deepest_point(facts: Facts, start: Floats) -> Floats:
    """As far inside the bounds and inequalities as can be, up to a depth of 1."""
    from scipy.optimize import minimize

    problem, is_equality = facts.problem, facts.program.is_equality
    low, high = (np.flatnonzero(np.isfinite(end) & facts.is_free) for end in (problem.lower, problem.upper))
    sides = _BOUND_WEIGHT * np.vstack([np.eye(problem.size)[low], -np.eye(problem.size)[high]])
    has_depth = np.append(~is_equality, np.ones(len(sides), dtype=bool))
    finite = partial(np.nan_to_num, posinf=_UNDEFINED, neginf=-_UNDEFINED)

    def slacks(kept: Bools, z: Floats) -> Any:
        inside = _BOUND_WEIGHT * np.append(z[low] - problem.lower[low], problem.upper[high] - z[high])
        return (np.append(-finite(problem.constraints(z[:-1]), nan=_UNDEFINED), inside) - z[-1] * has_depth)[kept]

    def slopes(kept: Bools, z: Floats) -> Any:
        matrix = np.vstack([-finite(problem.constraint_matrix(z[:-1]).toarray()), sides])
        return np.column_stack([matrix, -1.0 * has_depth])[kept]

    kinds = [(kind, kept) for kind, kept in (("ineq", has_depth), ("eq", ~has_depth)) if kept.any()]
    found = minimize(
        lambda z: (-z[-1], np.append(np.zeros(problem.size), -1.0)),
        np.append(start, 0.0),
        jac=True,
        method="SLSQP",
        bounds=[*zip(problem.lower, problem.upper, strict=True), (-np.inf, 1.0)],
        constraints=[{"type": kind, "fun": partial(slacks, k), "jac": partial(slopes, k)} for kind, k in kinds],
    )
    point: Floats = found.x[:-1]
    return point


def has_multipliers(facts: Facts, slack: Bools) -> bool:
    """A constraint qualification, for a game whose shared rows need multipliers."""
    problem, program = facts.problem, facts.program
    if not (program.row_owner == SHARED).any():
        return True
    ranges = ranges_of(problem)
    is_lipschitz = is_continuous(facts.losses, ranges, smoothly=True) and is_continuous(
        row_expansion(program), ranges, smoothly=True
    )
    if is_lipschitz and (slack | affine_rows(problem)).all():
        return True
    return bool((slack | (program.is_equality & (program.row_owner != SHARED))).all())
