"""Monotonicity of F (Rosen's condition) and skew-symmetry of Φ (Antipin's), on the strategy sets."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from itertools import combinations

import numpy as np

from gamec.compiler.classify.existence import is_continuous
from gamec.compiler.classify.facts import MARGIN, Facts, Finding
from gamec.compiler.classify.identities import sums_to_constant, total
from gamec.compiler.convexity.algebra import determinant, simplest
from gamec.compiler.convexity.expansion import TooHard
from gamec.compiler.convexity.interval_matrices import Sparse, definiteness, dense_definiteness, eliminates
from gamec.compiler.convexity.players import expansion_of, ranges_of
from gamec.compiler.convexity.signs import Allowance, Box, Claim
from gamec.compiler.intervals import arithmetic as iv
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.dsl.array_types import Floats

_MAX_SUBDIVIDED = 6  # variables: the boxes multiply with each
_MAX_BOXES = 2048  # still open at once: the subdivision is not closing
_MAX_ROUNDS = 12
_SUBDIVISION_WORK = 300_000


def _symmetric_part(facts: Facts, matrix: Sparse | None) -> tuple[bool, bool]:
    """Whether it is positive semidefinite, and whether definite."""
    if matrix is None:
        return False, False
    number = np.cumsum(facts.is_free) - 1
    matrix = Sparse(number[matrix.rows], number[matrix.columns], matrix.values)
    weak, strict = definiteness(
        Sparse.of([matrix, matrix.transposed()]), np.zeros(facts.is_free.sum(), dtype=np.intp), 1
    )
    return bool(weak[0]), bool(strict[0])


def jacobian_definiteness(facts: Facts, enclosure: Sparse | None) -> tuple[bool, bool]:
    """Of F's Jacobian. Definite means by a margin that holds throughout, so that F is strongly monotone."""
    weak, strict = _symmetric_part(facts, enclosure)
    if strict or (not weak and _is_definite_on_parts(facts)):
        return True, True
    if rows := _exact_symmetric_part(facts, np.ones(facts.problem.players)):
        return weak or eliminates(rows), eliminates(rows, strictly=True)
    return (True, False) if weak else _by_minors(facts)


def is_monotone_with(facts: Facts, enclosure: Sparse | None, weights: Floats) -> bool:
    """With each player's loss multiplied by its weight."""
    if enclosure is None:
        return False
    factors = weights[facts.problem.owner]
    scaled = Sparse(enclosure.rows, enclosure.columns, enclosure.values * Interval.point(factors[enclosure.rows]))
    if _symmetric_part(facts, scaled)[0] or _is_definite_on_parts(facts, factors[:, None]):
        return True
    return bool((rows := _exact_symmetric_part(facts, weights)) and eliminates(rows))


def _exact_symmetric_part(facts: Facts, weights: Floats) -> list[list[Fraction]] | None:
    """Of an affine F."""
    if facts.field.highest(facts.field.outputs[0].node) > 1 or not facts.exact_jacobian:
        return None
    pairs = zip(weights[facts.problem.owner[facts.directions]], facts.exact_jacobian[1], strict=True)
    rows = [[simplest(weight) * Fraction(entry.number or 0) for entry in row] for weight, row in pairs]
    return [[entry + rows[j][i] for j, entry in enumerate(row)] for i, row in enumerate(rows)]


def holds_at_equilibria(facts: Facts) -> bool:
    """Antipin's (3.3), Φ(w, v*) <= Φ(w, w), for every equilibrium v* and without knowing one.

    With d = w - v*, Φ(w, w) - Φ(w, v*) is ⟨F(v*), d⟩ + d'(B / 2 + C)d, for means B of the second derivatives of Φ by w
    and C of the mixed ones. The first term is not negative, so it is enough that B + 2C is positive semidefinite.
    """
    program, mixed = facts.program, facts.interactions
    expansion = expansion_of(program, "own curvature", lambda: [program.deviation_field.output], program.w)
    if mixed is None or (own := facts.slopes(expansion, ranges_of(facts.problem))) is None:
        return False
    return _symmetric_part(facts, Sparse.of([own, mixed, mixed]))[0]


def _by_minors(facts: Facts) -> tuple[bool, bool]:
    """For two or three variables, by the signs of the principal minors as formulas."""
    problem = facts.problem
    if (
        facts.is_free.sum() > 3
        or problem.regions
        or not facts.exact_jacobian
        or not is_continuous(facts.field, ranges_of(problem), smoothly=True)
    ):
        return False, False
    (exact, rows), allowance = facts.exact_jacobian, Allowance(_SUBDIVISION_WORK)
    bounds = Interval(problem.lower, problem.upper)
    box = Box(lambda leaf: bounds.at([exact.variables[leaf]]), frozenset(), frozenset())
    try:
        for chosen in (c for size in range(len(rows)) for c in combinations(range(len(rows)), size + 1)):
            claim = Claim(exact.algebra, determinant([[rows[i][j] + rows[j][i] for j in chosen] for i in chosen]))
            if not (claim.holds(box).all() or claim.holds_on_parts(box, 1, allowance).all()):
                return False, False
    except TooHard:
        return False, False
    return True, False


def _is_definite_on_parts(facts: Facts, factors: Floats | None = None) -> bool:
    problem, free = facts.problem, np.flatnonzero(facts.is_free)
    is_affine = facts.field.highest(facts.field.outputs[0].node) <= 1
    if (
        is_affine
        or facts.jacobian is None
        or problem.size > _MAX_SUBDIVIDED
        or not np.isfinite(problem.upper - problem.lower).all()
    ):
        return False
    lo, hi, turn = problem.lower[None], problem.upper[None], 0
    for _ in range(_MAX_ROUNDS):
        for _ in range(max(1, int(np.log2(128 / len(lo))))):
            middle = np.where(np.arange(problem.size) == free[turn % len(free)], lo / 2 + hi / 2, np.nan)
            lo, hi, turn = np.vstack([lo, np.fmax(lo, middle)]), np.vstack([np.fmin(hi, middle), hi]), turn + 1
        ranges = Ranges(problem.binding, {**ranges_of(problem).boxes, facts.program.x: Interval(lo, hi)})
        if len(lo) > _MAX_BOXES or (matrix := facts.slopes(facts.field, ranges)) is None:
            return False
        shape = (len(lo), problem.size, problem.size)
        dense = facts.dense(matrix) if factors is None else facts.dense(matrix) * Interval.point(factors)
        dense = dense.each(lambda end, shape=shape: np.broadcast_to(end, shape)[:, free][:, :, free])  # type: ignore[misc]
        dense = dense + dense.each(lambda end: end.mT)
        if (definite := dense_definiteness(dense.lo, dense.hi, exactly=False)[1]).all():
            return True
        lo, hi = lo[~definite], hi[~definite]
    return False


def is_skew_jacobian(facts: Facts) -> bool:
    """Then ⟨F(a) - F(b), a - b⟩ is always zero."""
    matrix = facts.jacobian
    return matrix is not None and bool(
        facts.is_free.any() and Sparse.of([matrix, matrix.transposed()]).values.is_zero.all()
    )


def _pairs(facts: Facts) -> Iterator[tuple[Floats, Floats]]:
    """Batches of segments: random ones, then ones along which F's Jacobian is most negative."""
    problem = facts.problem
    if not facts.is_sampled:
        return
    a, b = facts.samples(400, seed=7), facts.samples(400, seed=8)
    yield a, a + (b - a) * np.resize([1.0, 0.03], (len(a), 1))
    for x, matrix in facts.sampled_jacobians:
        middle, centre = matrix.middle(), problem.project(Interval(problem.lower, problem.upper).middle())
        tangent = np.diag(facts.is_free.astype(np.float64))
        for regions in problem.regions:
            if regions.kind == "simplex":
                rows = tangent[:, regions.positions]
                tangent[:, regions.positions] = rows - regions.totals(rows) / regions.counts[regions.groups]
        direction = np.linalg.eigh(tangent.T @ (middle + middle.T) @ tangent)[1][:, 0]
        steps = (
            np.array([[1.0], [0.1], [1e-2], [1e-3]])
            * direction
            * np.minimum(1 + np.abs(x).max(), (problem.upper - problem.lower).max())
        )
        for base in (x, x + (centre - x) / 10):
            yield problem.project(base - steps), problem.project(base + steps)


def _most_negative(terms: Floats, sizes: Floats) -> int | None:
    shares = np.nan_to_num(terms.sum(axis=1) / sizes.sum(axis=1), posinf=0.0, neginf=0.0)
    return int(shares.argmin()) if shares.min() < -MARGIN else None


def refute_monotone(facts: Facts) -> Finding | None:
    for a, b in _pairs(facts):
        first, second = facts.problem.field(a), facts.problem.field(b)
        if (
            k := _most_negative((first - second) * (a - b), (np.abs(first) + np.abs(second)) * np.abs(a - b))
        ) is not None:
            fields = [facts.ranges_at(x[k]).take(facts.program.field.output) for x in (a, b)]
            product = total((fields[0] - fields[1]) * (Interval.point(a[k]) - Interval.point(b[k])))
            if product.is_finite.all() and (product.hi < 0).all():
                return Finding(
                    "refuted",
                    f"(F(a) - F(b))·(a - b) < 0 for a = {facts.point_text(a[k])}, b = {facts.point_text(b[k])}",
                )
    return None


def prove_skew_symmetric(facts: Facts) -> Finding | None:
    if facts.problem.players == 2 and sums_to_constant(facts, facts.problem.weights):
        return Finding("proved", "two players' weighted payoffs have a constant sum")
    if _symmetric_part(facts, facts.interactions)[0]:
        return Finding("proved", "the mixed second derivatives of Φ form a positive semidefinite matrix")
    if (
        facts.exact_jacobian
        and not facts.has_fixed
        and is_continuous(facts.losses, ranges_of(facts.problem), smoothly=True)
    ):
        (exact, rows), owners = facts.exact_jacobian, facts.problem.owner[facts.directions]
        pairs = ((i, j) for i, j in combinations(range(len(rows)), 2) if owners[i] != owners[j])
        if all(exact.is_zero(rows[i][j] + rows[j][i]) for i, j in pairs):
            return Finding("proved", "each two players' effects on each other's marginal payoffs are opposite")
    return None


def refute_skew_symmetric(facts: Facts) -> Finding | None:
    problem, signs = facts.problem, (1, -1, -1, 1)
    for v, w in _pairs(facts):
        corners = ((w, w), (w, v), (v, w), (v, v))
        terms = np.hstack(
            [s * problem.weights * problem.deviation_losses(*c) for s, c in zip(signs, corners, strict=True)]
        )
        if (k := _most_negative(terms, np.abs(terms))) is not None:
            losses = [facts.ranges_at(x[k], y[k]).take(facts.program.deviation.outputs[0]) for x, y in corners]
            value = total(
                iv.joined([loss * Interval.point(s * problem.weights) for s, loss in zip(signs, losses, strict=True)])
            )
            if value.is_finite.all() and (value.hi < 0).all():
                return Finding("refuted", "Φ(w, w) - Φ(w, v) - Φ(v, w) + Φ(v, v) is negative for some v and w")
    return None
