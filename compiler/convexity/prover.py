"""Proves entries of the graph convex, in layers: composition rules, second derivatives, known forms, Hessians.

"Convex" means: for every value of what does not move, convex on a convex set that holds each point of the box
where the entry is defined.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gamec.compiler.convexity.exact import is_exactly_convex
from gamec.compiler.convexity.expansion import BEYOND, Expansion, Piecewise, Step, TooHard
from gamec.compiler.convexity.formulas import Formula
from gamec.compiler.convexity.inlining import DEEP, KERNEL, LUMPED, RIVALS, STEP, Depth, inlinings
from gamec.compiler.convexity.interval_derivatives import Derivatives
from gamec.compiler.convexity.interval_matrices import Sparse, definiteness
from gamec.compiler.convexity.piecewise import convex_pieces
from gamec.compiler.convexity.powers import Powers
from gamec.compiler.convexity.shares import convex_shares
from gamec.compiler.convexity.signs import Allowance
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.deviation import distinct
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.dsl.array_types import Bools, Ints
from gamec.grammar.deadline import check_time

_FORMULA_TRIALS = 400  # that may fail
_TERMS_PER_TRIAL = 10
_MAX_FORMULA = 40  # factors in its first derivatives
_SUBDIVISION_WORK = 4_000_000
_MATRIX_WORK = 6_000_000
_EXACT_WORK = 40_000
_PIECE_EFFORT = 0.05  # a piece is a short formula in one variable
_QUICK, _THOROUGH, _SUBDIVIDING = range(3)

Trial = Callable[[g.Node, int, Bools], Bools]


class Proved(NamedTuple):
    formula: Formula
    rows: Ints  # of its entries
    ranges: Ranges
    is_subdivided: bool


Reason = str | Proved  # in a string, {convex} and {positive} stand for the words that suit the objective's sense


class Prover:
    """`sign` is 1 for convex and -1 for concave. `reasons` gathers the steps of the proofs that succeeded."""

    def __init__(self, expansion: Expansion, ranges: Ranges, effort: float = 1.0) -> None:
        self.expansion, self.ranges = expansion, ranges
        self.reasons: list[Reason] = []
        self._trials = Allowance(_FORMULA_TRIALS * effort + 2 * len(expansion.nodes))
        self._subdivision = Allowance(_SUBDIVISION_WORK * effort)
        self._matrices = Allowance(_MATRIX_WORK)
        self._exact = Allowance(_EXACT_WORK * effort)
        self._stage = _QUICK
        self._proved: dict[tuple[g.Node, int], Bools] = {}
        self._tried: dict[tuple[g.Node, int], Bools] = {}
        self._powers = Powers(self)

    def convex(
        self, roots: g.Operand, need: Bools, sign: int = 1, hopeless: Callable[[], Bools] | None = None
    ) -> Bools:
        """Which of the needed roots are proved.

        The slower layers are tried only on what the quick ones leave, and that is not `hopeless`.
        """
        proved = self.expansion.degrees(roots) <= 1
        with np.errstate(all="ignore"):
            try:
                for stage in (_QUICK, _THOROUGH, _SUBDIVIDING):
                    if (need := need & ~proved).any() and stage == _THOROUGH and hopeless:
                        need = need & ~hopeless()
                    if not need.any():
                        break
                    self._stage, self._tried, self._powers = stage, {}, Powers(self)
                    proved = proved | self.curved(roots, sign, need)
                    if stage == _QUICK and len(rows := np.flatnonzero(need & ~proved)):
                        proved[rows] = self._by_hessians(roots.at(rows), sign)
            except RecursionError:
                self._proved = {}  # it may hold an induction's hypothesis
        return proved

    def curved(self, operand: g.Operand, sign: int, need: Bools) -> Bools:
        """Which entries of sign * operand are convex. Those that are not needed may be left False."""
        check_time()
        node, key = operand.node, (operand.node, sign)
        if key not in self._proved:
            self._proved[key] = self.expansion.degrees(node.whole) <= 1
        wanted = np.zeros(node.size, dtype=bool)
        wanted[need if operand.index is None else operand.index[need]] = True
        wanted &= ~self._proved[key]
        if key in self._tried:
            wanted &= ~self._tried[key]
        if wanted.any():
            self._tried[key] = wanted | self._tried.get(key, False)
            for trial in self._trials_for(node):
                told = len(self.reasons)
                if (found := trial(node, sign, wanted) & wanted).any():
                    self._proved[key] = self._proved[key] | found
                    if not (wanted := wanted & ~found).any():
                        break
                else:
                    del self.reasons[told:]
        return self._proved[key] if operand.index is None else self._proved[key][operand.index]

    def _trials_for(self, node: g.Node) -> Iterator[Trial]:
        if isinstance(node, g.Kink):
            yield self._by_kink
        if isinstance(node, Piecewise):
            yield self._by_pieces
        if isinstance(node, g.Select):
            yield self._by_branches
        if isinstance(node, g.State):
            yield self._by_induction
        if not isinstance(node, g.Linear | Step):
            return
        if isinstance(node, g.Linear) or node.operation == "product":
            yield self.by_terms
        if node in self.expansion.adopted:
            return
        is_step = isinstance(node, Step)
        is_function = isinstance(node, Step) and node.operation != "product"
        if self._stage == _SUBDIVIDING:
            yield from (partial(self._by_formula, depth, True) for depth in (RIVALS, LUMPED))
        else:
            yield partial(self._by_formula, DEEP, False)
        if is_function:
            yield partial(self._by_formula, STEP, False)
        if self._stage != _SUBDIVIDING and (is_function or (is_step and self.expansion.highest(node) == BEYOND)):
            yield self._by_powers
        if self._stage == _THOROUGH:
            if is_step and not is_function:
                yield self._by_share
            yield from (partial(self._by_formula, depth, False) for depth in (LUMPED, KERNEL, STEP))
            if not is_step:
                yield self._by_hessian

    def weighted(self, operand: g.Operand, weights: Interval, need: Bools) -> Bools:
        """Which entries are convex when multiplied by any of their weights."""
        up, down = need & (weights.lo >= 0), need & (weights.hi <= 0)
        proved: Bools = (up & down) | (self.expansion.degrees(operand) <= 1)
        for sign, signed in ((1, up & ~proved), (-1, down & ~proved)):
            if signed.any():
                proved = proved | (signed & self.curved(operand, sign, signed))
        return proved

    def summands(self, node: g.Node, need: Bools) -> Iterator[tuple[g.Operand, Interval, Ints]]:
        """The curved terms of the needed entries of a sum or a multiple: (terms, their weights, their entries)."""
        degrees = self.expansion.degrees
        if isinstance(node, g.Linear):
            for part in node.parts:
                if self.expansion.highest(part.source.node) > 1:
                    kept = (degrees(part.source) > 1) & need[part.targets]
                    if kept.any():
                        some = part if kept.all() else part.terms(np.flatnonzero(kept), part.targets[kept])
                        yield some.source, self.ranges.factors(some), some.targets
        elif isinstance(node, Step) and node.operation == "product":
            for factor, other in (node.operands, node.operands[::-1]):
                if len(rows := np.flatnonzero(need & (degrees(factor) == 0) & (degrees(other) > 1))):
                    yield other.at(rows), self.ranges.pick(factor.at(rows)), rows

    def is_sum(self, node: g.Node) -> Bools:
        """Which entries are linear in what they read."""
        if isinstance(node, Step) and node.operation == "product":
            is_multiple: Bools = np.minimum(*map(self.expansion.degrees, node.operands)) == 0
            return is_multiple
        return np.full(node.size, isinstance(node, g.Linear))

    def by_terms(self, node: g.Node, sign: int, need: Bools) -> Bools:
        proved = need & self.is_sum(node)
        for terms, weights, entries in self.summands(node, proved.copy()):
            proved[entries[~self.weighted(terms, weights.scaled(sign), proved[entries])]] = False
        return proved

    def _by_kink(self, node: Any, sign: int, need: Bools) -> Bools:
        terms, wanted = node.terms, need[node.groups]
        if node.kind in ("max", "min"):
            proved = self.curved(terms, sign, wanted & ((node.kind == "max") == (sign > 0)))
            proved = proved & ((node.kind == "max") == (sign > 0))
        else:
            proved = (self.expansion.degrees(terms) <= 1) & (sign > 0)
            if (wanted := wanted & ~proved).any() and (sign > 0 or node.kind == "abs"):
                # The magnitude of a term that keeps its sign is that term, or its negative.
                proved = proved | self._signed(terms, sign, wanted)
        if node.kind == "abs":
            self.reasons.append(
                "each abs, with its coefficient, is {convex}: its argument is affine, or keeps its sign"
            )
        else:
            self.reasons.append(
                "each norm, min or max, with its coefficient, is {convex}, by the curvature of its terms"
            )
        return ~np.bincount(node.groups, ~proved, node.size).astype(bool)

    def _by_pieces(self, node: Any, sign: int, need: Bools) -> Bools:
        proved = convex_pieces(self, node, sign, need, _PIECE_EFFORT)
        if proved.any():
            self.reasons.append("in a function whose pieces meet, each piece and each bend has the right curvature")
        return proved | self.curved(node.operands[-1], sign, need & ~proved)

    def _by_branches(self, node: g.Node, sign: int, need: Bools) -> Bools:
        """Nothing is claimed where a move can change the branch."""
        flag, then, otherwise = node.operands
        value = self.ranges.take(flag)
        proved: Bools = need & ((self.expansion.degrees(flag) == 0) | value.excludes_zero | value.is_zero)
        for branch, is_out in ((then, value.is_zero), (otherwise, value.excludes_zero)):
            proved = proved & (is_out | self.curved(branch, sign, proved & ~is_out))
        self.reasons.append("no move changes the branch of a condition, and each branch has the right curvature")
        return proved

    def _signed(self, terms: g.Operand, sign: int, need: Bools) -> Bools:
        """Where the term can reach zero, each slope that the magnitude may be given there must be a subgradient."""
        value = self.ranges.take(terms)
        if sign < 0 or any(isinstance(node, g.Kink | g.Select) for node in g.reachable([terms.node])):
            need = need & value.excludes_zero
        up, down = need & (value.lo >= 0), need & (value.hi <= 0)
        return (up & self.curved(terms, sign, up)) | (down & self.curved(terms, -sign, down))  # type: ignore[no-any-return]

    def _by_induction(self, node: g.Node, sign: int, need: Bools) -> Bools:
        """Each entry of a recursive let reads only earlier ones, which may be taken as proved."""
        before = self._proved, self._tried, self._powers
        everything = np.ones(node.size, dtype=bool)
        self._proved, self._tried, self._powers = (
            {**self._proved, (node, sign): everything},
            dict(self._tried),
            Powers(self),
        )
        holds = self.curved(node.operands[0], sign, everything).all()
        self._proved, self._tried, self._powers = before
        self.reasons.append(f"each entry of {node.name or 'the state'} keeps the curvature of the earlier ones")
        return everything & holds

    def formulas(self, node: g.Node, sign: int, depth: Depth) -> list[Formula]:
        cache: dict[object, Any] = self.expansion.cache
        if (node, depth) not in cache:
            cache[node, depth] = inlinings(
                self.expansion, node, np.flatnonzero(self.expansion.degrees(node.whole) > 1), depth
            )
        if (node, depth, sign) not in cache:
            try:
                formulas = (Formula(inlining, sign) for inlining in cache[node, depth])
                cache[node, depth, sign] = [formula for formula in formulas if formula.size <= _MAX_FORMULA]
            except TooHard:
                cache[node, depth, sign] = []
        found: list[Formula] = cache[node, depth, sign]
        return found

    def _by_formula(self, depth: Depth, subdivide: bool, node: g.Node, sign: int, need: Bools) -> Bools:
        proved = np.zeros(node.size, dtype=bool)
        if self._trials.units <= 0 or (subdivide and self._subdivision.units <= 0):
            return proved
        for formula in self.formulas(node, sign, depth):
            if (wanted := need[formula.entries]).any():
                rows = None if wanted.all() else np.flatnonzero(wanted)
                self._trials.spend(formula.size // _TERMS_PER_TRIAL)
                found = formula.proves(self.ranges, rows, self.curved, self._subdivision if subdivide else None)
                proved[formula.entries[wanted]] = found
                if found.any():
                    self.reasons.append(Proved(formula, np.flatnonzero(wanted)[found], self.ranges, subdivide))
        self._trials.spend(0 if proved.any() else 1)
        return proved

    def _by_powers(self, node: Any, sign: int, need: Bools) -> Bools:
        proved = self._powers.proves(node, sign)
        form = {
            "product": "a product of powers whose exponents allow it, as in Cobb-Douglas or quadratic over linear",
            "power": "a power of a sum of powers, as in a CES function or a norm",
            "exp": "the exponential of a convex term",
        }.get(node.operation, "the logarithm of a log-concave or log-convex term, as in log-sum-exp")
        self.reasons.append(f"one term is {form}")
        return proved

    def _by_share(self, node: g.Node, sign: int, need: Bools) -> Bools:
        self.reasons.append("one term is a proportional share y * h(T) / T of a total's convex cost or concave return")
        return convex_shares(self, node, sign, need)

    def _by_hessian(self, node: g.Node, sign: int, need: Bools) -> Bools:
        proved = need.copy()
        proved[need] = self._by_hessians(g.Operand(node, np.flatnonzero(need)), sign)
        return proved

    def _shortcut(self, least: int, terms: g.Operand, weights: Interval) -> tuple[Bools, Sparse]:
        """Leaves out of a Hessian the convex terms that have none, and those of degree `least` up.

        A term in one variable gives its second derivative as a formula, which bounds it more tightly.
        """
        node, degrees, pieces = terms.node, self.expansion.degrees(terms), []
        need = degrees >= (least if isinstance(node, g.Linear | Step) else 0)
        need &= not (isinstance(node, g.Linear) and least == BEYOND)  # its quadratic terms may be needed
        settled = need & self.weighted(terms, weights, need) if need.any() else need
        if isinstance(node, Step) and (need := ~settled & (degrees == BEYOND)).any():
            for formula in self.formulas(node, 1, DEEP):
                if formula.variable and len(at := np.flatnonzero(need & np.isin(terms.positions, formula.entries))):
                    rows = np.searchsorted(formula.entries, terms.positions[at])
                    second = formula.second_derivative(self.ranges, rows) * weights.at(at)
                    pieces.append(Sparse(at, formula.variable.positions[rows], second))
                    settled[at] = True
        return settled, Sparse.of(pieces)

    def hessians(self, roots: g.Operand, sign: int, least: int) -> tuple[Bools, Bools, Ints]:
        """Which roots' Hessians are semidefinite, which definite, and the variables in them as root * n + j."""
        width = self.expansion.by.size
        try:
            matrix, complete = Derivatives(self.expansion, self.ranges, self._matrices).hessians(
                roots, sign, partial(self._shortcut, least)
            )
        except TooHard:
            return np.zeros(roots.size, dtype=bool), np.zeros(roots.size, dtype=bool), np.empty(0, dtype=np.intp)
        keys = distinct(matrix.rows)
        columns = np.searchsorted(keys, matrix.rows // width * width + matrix.columns)
        weak, strict = definiteness(
            Sparse(np.searchsorted(keys, matrix.rows), columns, matrix.values), keys // width, roots.size
        )
        return weak & complete, strict & complete, keys

    def _by_hessians(self, roots: g.Operand, sign: int) -> Bools:
        proved, degrees = np.zeros(roots.size, dtype=bool), self.expansion.degrees(roots)
        for least, chosen in ((BEYOND, True), (BEYOND + 1, degrees == BEYOND), (2, self._stage == _THOROUGH)):
            if len(rows := np.flatnonzero(~proved & chosen)):
                proved[rows] = self.hessians(roots.at(rows), sign, least)[0]
        for row in np.flatnonzero(~proved & (degrees == 2)):
            if not self._exact.spend(1):
                break
            proved[row] = is_exactly_convex(
                self.expansion, self.ranges.binding, roots.at(np.array([row])), sign, self._exact
            )
        if proved.any():
            matrix = "its quadratic form" if degrees.max() < BEYOND else "an interval enclosure of its Hessian"
            self.reasons.append(f"{matrix} is {{positive}} semidefinite")
        return proved

    def is_sum_of_squares(self, node: g.Node, need: Bools) -> Bools:
        """Which quadratic entries are convex, and flat and not negative at the origin."""
        proved = need & (self._stage == _THOROUGH)
        if proved.any() and (proved := proved & self.curved(node.whole, 1, proved)).any():
            by = self.expansion.by
            origin = Ranges(self.ranges.binding, {**self.ranges.boxes, by: Interval.point(np.zeros(by.size))})
            try:
                slopes = Derivatives(self.expansion, origin, self._matrices).jacobian(node.whole)
            except TooHard:
                return need & False
            proved &= origin.of(node).lo >= 0
            proved[slopes.rows[~slopes.values.is_zero]] = False
        return proved
