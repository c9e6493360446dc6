"""Constant sums, potentials and quadratic games: identities, proved exactly and refuted at sample points."""

from __future__ import annotations

import hashlib
from collections import Counter
from functools import cache
from itertools import combinations

import numpy as np

from gamec.compiler.classify.facts import MARGIN, Facts, Finding
from gamec.compiler.convexity.algebra import Number, Polynomial, simplest
from gamec.compiler.convexity.expansion import Step, TooHard
from gamec.compiler.convexity.interval_matrices import Sparse
from gamec.compiler.graph import nodes as g
from gamec.compiler.intervals import arithmetic as iv
from gamec.compiler.intervals.arithmetic import Interval
from gamec.dsl.array_types import Floats

_FEW_PLAYERS = 8


def total(values: Interval) -> Interval:
    return iv.added(values, np.zeros(values.lo.shape[-1], dtype=np.intp), 1)


def is_clearly_nonzero(terms: Interval) -> bool:
    """Whether their sum is."""
    return bool(terms.is_finite.all() and abs(total(terms)).lo.item() > MARGIN * abs(terms).hi.sum())


def _written_terms(facts: Facts) -> list[dict[object, Number]] | None:
    """Each of a few players' losses as multiples of terms. Terms are equal if their graphs and data are."""
    if facts.problem.players > _FEW_PLAYERS or facts.has_fixed:
        return None

    def digest(array: np.ndarray | None) -> bytes | None:
        return None if array is None else hashlib.blake2b(array.tobytes()).digest()

    def of_operand(operand: g.Operand | None) -> object:
        if operand and operand.node.is_constant:
            return digest(operand.take(facts.problem.binding.constant(operand.node)))
        return operand and (of_node(operand.node), digest(operand.index))

    numbers: dict[object, int] = {}

    @cache
    def of_node(node: g.Node) -> int:
        key: object = node
        if isinstance(node, g.Linear):
            parts = Counter(
                (of_operand(p.source), digest(p.target), of_operand(p.coefficient), p.scale) for p in node.parts
            )
            key = node.size, frozenset(parts.items())
        elif isinstance(node, Step):
            operands = tuple(map(of_operand, node.operands))
            key = node.operation, frozenset(operands) if node.operation == "product" else operands
        elif isinstance(node, g.Kink):
            key = node.kind, of_operand(node.terms), digest(node.groups)
        return numbers.setdefault(key, len(numbers))

    def gather(operand: g.Operand, scale: Number, terms: dict[object, Number]) -> dict[object, Number]:
        node = operand.node
        if isinstance(node, g.Linear) and all(
            p.coefficient is None and p.distinct_target is not None for p in node.parts
        ):
            for part in node.parts:
                if len(rows := np.flatnonzero(part.targets == operand.positions[0])):
                    gather(part.source.at(rows), scale * simplest(part.scale), terms)
        elif not node.is_constant:
            key = of_operand(operand)
            terms[key] = terms.get(key, 0) + scale
        return terms

    try:
        return [gather(facts.losses.outputs[0].at(np.array([k])), 1, {}) for k in range(facts.problem.players)]
    except (TooHard, RecursionError):
        return None


def sums_to_constant(facts: Facts, weights: Floats) -> bool:
    """Whether the weighted losses do."""
    if facts.has_fixed:
        return False
    if (written := _written_terms(facts)) is not None:
        keys = set().union(*written)
        if not any(
            sum(simplest(r) * terms.get(key, 0) for r, terms in zip(weights, written, strict=True)) for key in keys
        ):
            return True
    try:
        exact, losses = facts.exact(facts.losses), facts.losses.outputs[0]
        value = sum((exact.entry(losses, k) * Polynomial.of(simplest(r)) for k, r in enumerate(weights)), Polynomial())
        return exact.is_constant(value)
    except (TooHard, RecursionError):
        return False


def constant_sum(facts: Facts) -> Finding:
    problem = facts.problem
    points = facts.samples(8, seed=2)
    points = points[np.isfinite(problem.losses(points)).all(axis=1)]
    for x in points[1:3] if facts.is_sampled else ():
        first, second = (facts.ranges_at(point).take(facts.program.losses) for point in (points[0], x))
        if is_clearly_nonzero(iv.joined([first, -second])):
            return Finding("refuted", "the sum of the payoffs varies")
    if not len(points) or not sums_to_constant(facts, np.ones(problem.players)):
        return facts.undecided("the payoffs' terms are not shown to cancel")
    payoffs = -problem.signs * problem.payoffs(points[0])
    value = 0.0 if abs(payoffs.sum()) <= MARGIN * np.abs(payoffs).sum() else payoffs.sum()
    return Finding("proved", f"the payoffs always sum to {value:.6g}")


def potential(facts: Facts) -> Finding:
    if facts.problem.players == 1 and not facts.has_fixed:
        return Finding("proved", "there is one player, whose objective is the potential")
    if facts.is_sampled and (_has_cycle(facts) or _has_curl(facts)):
        return Finding("refuted", "two players' effects on each other's marginal payoffs differ")
    written, weights = _written_terms(facts), facts.problem.weights
    if written and (weights == weights[0]).all() and all(terms == written[0] for terms in written):
        return Finding("proved", "the players have the same objective")
    symmetric = Finding("proved", "the Jacobian of F is symmetric")
    if (matrix := facts.interactions) is not None:
        matrix = matrix.where(matrix.rows != matrix.columns)
        difference = Sparse.of([matrix, Sparse(matrix.columns, matrix.rows, -matrix.values)])
        if difference.values.is_zero.all():
            return symmetric
    if facts.exact_jacobian:
        exact, rows = facts.exact_jacobian
        if all(exact.is_zero(rows[i][j] - rows[j][i]) for i, j in combinations(range(len(rows)), 2)):
            return symmetric
    return facts.undecided("the Jacobian of F is not proved symmetric")


def _has_cycle(facts: Facts) -> bool:
    """Monderer and Shapley's test: two players take turns round a square, and their gains do not cancel."""
    problem, random = facts.problem, np.random.default_rng(3)
    points = facts.samples(12, seed=3)
    for a, b in () if facts.has_fixed else zip(points[::2], points[1::2], strict=False):
        pair = random.choice(problem.players, 2, replace=False)
        corners = np.array(
            [np.where(np.isin(problem.owner, movers), b, a) for movers in (pair[:0], pair[:1], pair, pair[1:])]
        )
        losses = (
            facts.ranges_at(corners).take(facts.program.losses.at(pair)).each(lambda end: np.broadcast_to(end, (4, 2)))
        )
        signs = np.array([[-1, 1], [1, -1], [-1, 1], [1, -1]]) * problem.weights[pair]
        if is_clearly_nonzero((losses * Interval.point(signs)).each(np.ravel)):
            return True
    return False


def _has_curl(facts: Facts) -> bool:
    points = facts.samples(3, seed=4)
    if len(points) < 3:
        return False
    u, v = points[1] - points[0], points[2] - points[0]
    turn = Interval.point(np.outer(u, v) - np.outer(v, u)) if facts.sampled_jacobians else None
    return any(turn and is_clearly_nonzero((matrix * turn).each(np.ravel)) for _, matrix in facts.sampled_jacobians)


def quadratic(facts: Facts) -> Finding:
    if not facts.has_kinks and facts.field.highest(facts.field.outputs[0].node) <= 1:
        return Finding("proved", "F is affine")
    undecided = facts.undecided("F is not written as an affine function")
    if not facts.is_sampled:
        return undecided
    a, b = facts.samples(4, seed=5), facts.samples(4, seed=6)
    left, middle, right = (facts.ranges_at(x).take(facts.program.field.output) for x in (a, (a + b) / 2, b))
    bend, size = abs(left + right - middle.scaled(2)), abs(left).hi + abs(middle).hi + abs(right).hi
    return Finding("refuted", "F is not affine") if (bend.lo > MARGIN * size).any() else undecided
