"""Players whose loss is not convex, and for whom a KKT point is still a best response.

That is so where the loss rises with a convex function, or is a convex function over a concave one: any better move
then starts downhill. Such a form often holds on part of the box only, so each proof says what the point must meet.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from gamec.compiler.convexity.expansion import Expansion, Step
from gamec.compiler.convexity.feasible import within_rows
from gamec.compiler.convexity.players import SOLVE_EFFORT, convex_players, convex_sets, own_expansion, ranges_of
from gamec.compiler.convexity.products import Product, Products, log_loss, product_of, times
from gamec.compiler.convexity.prover import Prover
from gamec.compiler.convexity.witnesses import WitnessSearch, reads_extern
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Function
from gamec.compiler.intervals import arithmetic as iv
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats, Ints

Rule = Literal["logarithm", "transform", "ratio", "gainful ratio", "costly ratio", "elasticity"]
_LEAST_RATE = 1e-250  # below this the loss's slopes underflow, and every point looks stationary
_SAMPLED_LOGARITHM = 25.0  # beyond this, samples of exp(t) see only rounding


@dataclass
class Proof:
    """Holds for the players that are `proved`, at points where the `positive` operands are so and no rate is zero."""

    rule: Rule
    product: Product
    proved: Bools
    rates: list[g.Operand]  # their product is, in size, the loss's slope over that of a convex function
    positive: list[g.Operand] = field(default_factory=list)

    @property
    def players(self) -> Ints:
        return self.product.players[self.proved]

    @cached_property
    def rate(self) -> Function:
        return Function(product_of(self.rates, len(self.proved)))

    def players_at(self, problem: Problem, at: Floats, duals: Floats | None) -> Ints:
        inputs = problem.inputs(at, duals)
        here = Ranges(problem.binding, {node: Interval.point(values) for node, values in inputs.items()})
        rate = np.abs(self.rate(problem.binding, inputs))
        holds = self.proved & (rate > _LEAST_RATE) & (rate < np.inf)
        for operand in (*self.product.positive, *self.positive):
            holds &= here.take(operand).lo > 0
        return self.product.players[holds]


def pseudoconvex_players(problem: Problem, at: Floats, duals: Floats | None = None) -> Bools:
    """Whose feasible set is convex, and for whom `at`, if it is a KKT point, is a best response to the rivals there.

    Shared rows count as limits on a player's moves, not as prices. False means only: not proved.
    """
    proved = convex_players(problem)
    if proved.all():
        return proved
    expansion, pinned = own_expansion(problem.program), ranges_of(problem, at, duals)
    with np.errstate(all="ignore"):
        is_inside = ~problem.owners_of(~((problem.lower <= at) & (at <= problem.upper)))
        need, anywhere = ~proved & is_inside, np.zeros(problem.players, dtype=bool)
        for proof in box_proofs(problem):
            anywhere[proof.players] = True
            proved[proof.players_at(problem, at, duals)] = True
        ranges = within_rows(problem, expansion, pinned, shared=True, at=at)
        if "convex sets" not in problem.cache:
            problem.cache["convex sets"] = convex_sets(problem, Prover(expansion, ranges_of(problem), SOLVE_EFFORT))
        prover, is_convex = Prover(expansion, ranges, SOLVE_EFFORT), problem.cache["convex sets"]
        if not is_convex[need].all():
            is_convex = is_convex | convex_sets(problem, prover)
        need &= is_convex
        if ranges is not pinned and (is_open := need & ~proved).any():
            proved |= is_open & prover.convex(expansion.outputs[0], is_open, hopeless=lambda: is_open)
        for proof in Search(problem, ranges, quick=True).proofs(need & ~proved & ~anywhere):
            proved[proof.players_at(problem, at, duals)] = True
    return convex_players(problem) | (proved & need)


def box_proofs(problem: Problem) -> list[Proof]:
    """For the players who are not convex: what holds on the whole box, wherever the rivals are."""
    if "pseudoconvex proofs" not in problem.cache:
        problem.cache["pseudoconvex proofs"] = Search(problem, ranges_of(problem)).proofs(~convex_players(problem))
    found: list[Proof] = problem.cache["pseudoconvex proofs"]
    return found


class Search:
    """Tries each rule on each way to read the losses. If `quick`, the prover keeps to its cheap layers."""

    def __init__(self, problem: Problem, ranges: Ranges, quick: bool = False) -> None:
        self._problem, self._ranges, self._quick = problem, ranges, quick
        self._expansion = own_expansion(problem.program)
        self._products = Products(self._expansion, ranges)

    def proofs(self, need: Bools, powers_only: bool = False) -> list[Proof]:
        """With `powers_only`, just the logarithms of products of powers of terms that are never negative."""
        found, need = [], need.copy()
        with np.errstate(all="ignore"):
            for product in self._products.of(self._expansion.outputs[0], np.flatnonzero(need)) if need.any() else ():
                for rule in self._rules(product, powers_only):
                    if (wanted := need[product.players] & (product.signs != 0)).any():
                        for proof in [proof for proof in rule(product, wanted) if proof.proved.any()]:
                            found.append(proof)
                            need[proof.players] = False
        return found

    def _rules(self, product: Product, powers_only: bool) -> list[Callable[[Product, Bools], Iterator[Proof]]]:
        factors = product.factors
        if powers_only:
            is_signed = all(not f.is_exponential and self._products.is_positive(f).all() for f in factors)
            return [self._by_logarithm] if is_signed and not all(f.is_plain for f in factors) else []
        if len(factors) == 1 and factors[0].is_plain:
            return [self._by_transform]
        return [self._by_logarithm, self._by_elasticity, self._by_ratio] if factors else []

    def _convex(self, operand: g.Operand, need: Bools, by: g.Input | None = None, box: Interval | None = None) -> Bools:
        """In w, or in another input on its box."""
        known, by = self._ranges, by or self._expansion.by
        box = box or known.boxes[by]
        if not need.any() or not (need := need & ~self._seems_bent(operand, by, box)).any():
            return need
        expansion = Expansion([operand], by)
        ranges = Ranges(known.binding, {**known.boxes, by: box}, expansion.copied(known.positive))
        prover = Prover(expansion, ranges, SOLVE_EFFORT)
        return need & prover.convex(expansion.outputs[0], need, hopeless=lambda: need & self._quick)

    def _seems_bent(self, operand: g.Operand, by: g.Input, box: Interval) -> Bools:
        """Most forms fail, and sampling tells so far sooner than a proof."""
        problem, program = self._problem, self._problem.program
        if self._ranges.positive or reads_extern(operand):
            return np.zeros(operand.size, dtype=bool)
        if by is not program.w:
            box = box.each(lambda end: np.clip(end, -_SAMPLED_LOGARITHM, _SAMPLED_LOGARITHM))
        search = WitnessSearch(problem.with_bounds(box.lo, box.hi), operand, by)
        search.pinned = {node: self._ranges.boxes[node].middle() for node in (program.x, program.duals)}
        return search.run(SOLVE_EFFORT)

    def _by_transform(self, product: Product, need: Bools) -> Iterator[Proof]:
        yield Proof("transform", product, self._convex(times(product.signs, product.value), need), product.rates)

    def _by_logarithm(self, product: Product, need: Bools) -> Iterator[Proof]:
        product = self._products.oriented(product)
        proved = self._convex(log_loss(product), need & (product.signs != 0))
        yield Proof("logarithm", product, proved, [*product.rates, product.value])

    def _by_ratio(self, product: Product, need: Bools) -> Iterator[Proof]:
        """N / D < r where N - r D < 0, which is convex if N is, and D is concave for r > 0 and convex for r < 0."""
        above, below, positive, size = [], [], [], len(need)
        for factor in product.factors:
            sign = self._products.sign(*factor.exponents)
            if factor.is_exponential:
                below.append(Step("exp", [times(-np.ones(size), factor.logarithm)]).whole)
            elif factor.is_plain:
                above.append(factor.base)
            else:
                is_below = bool((sign < 0).any())
                need = need & self._products.is_positive(factor) & (sign == (-1 if is_below else 1))
                positive.append(factor.base)
                (below if is_below else above).append(
                    self._power(factor.base, times(sign * np.ones(size), factor.exponent))
                )
        if not below or not need.any():
            return
        top, bottom = times(product.signs, product_of(above, size)), product_of(below, size)
        need = self._convex(top, need)
        convex, concave = (self._convex(times(np.full(size, way), bottom), need) for way in (1.0, -1.0))
        rates = [*product.rates, *product.scales, Step("power", [bottom, g.filled(-1.0, size)]).whole]
        yield Proof("ratio", product, convex & concave, rates, positive)
        yield Proof("gainful ratio", product, convex & ~concave, rates, [*positive, times(-np.ones(size), top)])
        yield Proof("costly ratio", product, concave & ~convex, rates, [*positive, top])

    def _power(self, base: g.Operand, exponent: g.Operand) -> g.Operand:
        value = self._ranges.take(exponent)
        return base if ((value.lo == 1) & (value.hi == 1)).all() else Step("power", [base, exponent]).whole

    def _by_elasticity(self, product: Product, need: Bools) -> Iterator[Proof]:
        """In one positive variable any rising change of it keeps sets convex: here, to its logarithm."""
        problem, w, boxes = self._problem, self._expansion.by, self._ranges.boxes
        product = self._products.oriented(product)
        is_fit = (np.bincount(problem.owner, minlength=problem.players) == 1) & ~problem.owners_of(boxes[w].lo < 0)
        if not (need := need & is_fit[product.players] & (product.signs != 0)).any():
            return
        origin = Ranges(self._ranges.binding, {**boxes, w: Interval.point(np.zeros(w.size))})
        kept = []
        for factor in product.factors:  # log(a e^t - c) is concave in t for c >= 0
            is_margin = _is_affine(factor.base, w) & (origin.take(factor.base).hi <= 0) & (not factor.is_exponential)
            kept.append(1.0 * ~(is_margin & (product.signs * self._products.sign(*factor.exponents) < 0)))
        t = g.Input(w.size, "logarithm")
        (loss,) = g.substituted([log_loss(product, kept)], {w: Step("exp", [t.whole]).whole})
        proved = self._convex(loss, need, t, iv.ARITHMETIC["log"](boxes[w]))
        variables = np.zeros(problem.players, dtype=np.intp)
        variables[problem.owner] = np.arange(problem.size)
        own = w.whole.at(variables[product.players])
        yield Proof("elasticity", product, proved, [*product.rates, product.value], [own])


def _is_affine(operand: g.Operand, by: g.Input) -> Bools:
    expansion = Expansion([operand], by)
    return expansion.degrees(expansion.outputs[0]) == 1  # type: ignore[no-any-return]
