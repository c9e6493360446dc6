"""Reads a loss as a rising transform of a product of powers, for many players of one shape at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from gamec.compiler.convexity.expansion import Expansion, Step, TooHard
from gamec.compiler.convexity.inlining import Uneven, by_shape
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.kernels import argument
from gamec.compiler.graph.nodes import Operand, Part
from gamec.compiler.intervals.ranges import Ranges
from gamec.dsl.array_types import Bools, Floats, Ints

_MAX_FACTORS = 200  # each is a term to prove
_MAX_TRANSFORMS = 3  # one inside another


def product_of(operands: Sequence[Operand], size: int) -> Operand:
    return reduce(lambda a, b: Step("product", [a, b]).whole, operands) if operands else g.filled(1.0, size)


def times(factors: Floats, operand: Operand) -> Operand:
    if (factors == 1).all():
        return operand
    return g.Linear(operand.size, [Part(operand, None, g.Literal(factors).whole)]).whole


@dataclass
class Factor:
    """base^exponent, or exp(base)^exponent. The exponent is the product of `exponents`, none of which moves."""

    base: Operand
    exponents: tuple[Operand, ...]
    is_exponential: bool = False
    own_exponent: Operand | None = None  # the one written on the base itself

    @property
    def is_plain(self) -> bool:
        return not self.exponents and not self.is_exponential

    @property
    def exponent(self) -> Operand:
        return product_of(self.exponents, self.base.size)

    @property
    def logarithm(self) -> Operand:
        inner = self.base if self.is_exponential else Step("log", [self.base]).whole
        return Step("product", [self.exponent, inner]).whole if self.exponents else inner


@dataclass
class Product:
    """The loss of `players` rises with signs * (the product of the factors), where the factors' bases are signed right.

    The rate is in size the product of `rates`, and only at a point where the `positive` operands are so is it known
    not to be zero. `value` is the product itself, times what does not move. A sign of 0 means that nothing is known.
    """

    players: Ints
    signs: Floats
    value: Operand
    factors: list[Factor] = field(default_factory=list)
    scales: list[Operand] = field(default_factory=list)  # the factors of `value` that do not move
    rates: list[Operand] = field(default_factory=list)
    positive: list[Operand] = field(default_factory=list)
    transforms: int = 0

    def at(self, rows: Ints) -> Product:
        """The signs and factors of some of the players."""
        factors = [
            Factor(f.base.at(rows), tuple(e.at(rows) for e in f.exponents), f.is_exponential) for f in self.factors
        ]
        return Product(self.players[rows], self.signs[rows], self.value.at(rows), factors)


class Products:
    """Signs hold while the inputs stay in `ranges`."""

    def __init__(self, expansion: Expansion, ranges: Ranges) -> None:
        self._expansion, self._ranges = expansion, ranges

    def of(self, losses: Operand, players: Ints) -> list[Product]:
        """The outermost product of each shape of loss, then those inside its transforms."""
        shapes = by_shape(players, lambda some: self._nested(losses.at(some), some))
        return [product for nested in shapes for product in nested if product.signs.any()]

    def sign(self, *operands: Operand) -> Floats:
        """Of their product, which may also be zero; 0 if it is not known."""
        values = map(self._ranges.take, operands)
        return reduce(np.multiply, (np.where(v.lo >= 0, 1.0, -1.0 * (v.hi <= 0)) for v in values), np.ones(1))

    def is_positive(self, factor: Factor) -> Bools:
        """Where the base is not negative, or the factor would be undefined."""
        found: Bools = (self._ranges.take(factor.base).lo >= 0) | factor.is_exponential
        return found | ~self._ranges.take(factor.own_exponent).holds_integer if factor.own_exponent else found

    def _nested(self, operand: Operand, players: Ints) -> list[Product]:
        found: list[Product] = []
        outer = Product(players, np.ones(len(players)), operand)
        transforms = 0
        while transforms <= _MAX_TRANSFORMS:
            product = Product(players, outer.signs, operand, [], [], outer.rates, outer.positive, transforms)
            self._gather(operand, (), product)
            if len(product.factors) != 1:
                return [*found, product]
            (only,), signs, rates = product.factors, product.signs, [*product.rates, *product.scales]
            function = only.base.node.function if isinstance(only.base.node, Step) else None
            if only.is_plain and (term := self._only_term(only.base, alone=False)):
                operand, scales = term
                outer = Product(players, signs * self.sign(*scales), operand, [], [], rates + scales, product.positive)
                continue
            operand, positive = only.base, product.positive
            if not only.is_plain:
                found.append(product)
                signs = signs * self.sign(*only.exponents) * self.is_positive(only)
                rates = [*product.rates, product.value, *only.exponents]
                if not only.is_exponential:
                    rates, positive = [*rates, g.mapped(1 / argument(0), [operand], operand.size)], [*positive, operand]
            elif function and function.monotonicity == "increasing" and function.domain and not function.poles:
                operand = only.base.node.operands[0].at(only.base.index)
                rates.append(g.mapped(function.derivative(argument(0)), [operand], operand.size))
            else:
                break
            transforms += 1
            outer = Product(players, signs, operand, [Factor(operand, ())], [], rates, positive, transforms)
            found.append(outer)
        return found

    def _moves(self, operand: Operand) -> bool:
        moves = self._expansion.degrees(operand) > 0
        if moves.any() and not moves.all():
            raise Uneven(moves.astype(np.intp))
        return bool(moves.any())

    def _gather(self, operand: Operand, exponents: tuple[Operand, ...], into: Product, on: bool = False) -> None:
        """`on` says that the last exponent is written on this very operand."""
        if len(into.factors) > _MAX_FACTORS:
            raise TooHard
        if not self._moves(operand):
            sign = self.sign(operand)
            into.signs = into.signs * (sign > 0 if exponents else sign)
            for exponent in exponents[::-1]:
                operand = Step("power", [operand, exponent]).whole
            into.scales.append(operand)
            return
        node, is_curved = operand.node, (self._expansion.degrees(operand) > 1).any()
        operation = node.operation if isinstance(node, Step) and is_curved else None
        inner = [each.at(operand.index) for each in node.operands] if operation else []
        if operation == "product":
            for factor in inner:
                self._gather(factor, exponents, into)
        elif operation == "exp":
            into.factors.append(Factor(inner[0], exponents, is_exponential=True))
        elif operation == "power" and not self._moves(inner[1]):
            self._gather(inner[0], (*exponents, inner[1]), into, on=True)
        elif operation == "power" and not self._moves(inner[0]) and (self._ranges.take(inner[0]).lo > 0).all():
            into.factors.append(Factor(inner[1], (*exponents, Step("log", inner[:1]).whole), is_exponential=True))
        elif is_curved and (term := self._only_term(operand, alone=True)):
            for factor in (term[0], *term[1]):
                self._gather(factor, exponents, into)
        else:
            into.factors.append(Factor(operand, exponents, own_exponent=exponents[-1] if on else None))

    def _only_term(self, operand: Operand, alone: bool) -> tuple[Operand, list[Operand]] | None:
        """The one term of a sum that moves, and its coefficients. If `alone`, the other terms must be zero."""
        node = operand.node
        if not isinstance(node, g.Linear):
            return None
        counts, which, chosen = np.zeros((3, operand.size), dtype=np.intp)
        for k, part in enumerate(node.parts):
            rows, terms = self._expansion.terms_of(part, node.size, operand.positions)
            moves = self._expansion.degrees(part.source.at(terms)) > 0
            counts += np.bincount(rows[moves], minlength=operand.size)
            which[rows[moves]], chosen[rows[moves]] = k, terms[moves]
            if alone and not moves.all():
                counts[rows[~moves][~self._ranges.take(part.source.at(terms[~moves])).is_zero]] += 2
        shapes = np.where(counts == 1, which + 1, 0)
        if (shapes != shapes[0]).any():
            raise Uneven(shapes)
        if not shapes[0]:
            return None
        part = node.parts[which[0]]
        scales = [g.filled(part.scale, operand.size)] if part.scale != 1 else []
        return part.source.at(chosen), scales + ([part.coefficient.at(chosen)] if part.coefficient else [])

    def oriented(self, product: Product) -> Product:
        """The same product with bases that are positive wherever it is better than zero, so that it has a logarithm.

        One base may take either sign: beyond its zero the loss is no lower than at that zero.
        """
        signs, factors = product.signs, []
        own = [np.where(self.is_positive(f), 1.0, self.sign(f.base) * f.is_plain) for f in product.factors]
        free = sum((sign == 0) * (1 if f.is_plain else 2) for f, sign in zip(product.factors, own, strict=True))
        signs = reduce(np.multiply, (np.where(sign == 0, 1.0, sign) for sign in own), signs)
        is_known = np.asarray(free) <= 1
        for factor, sign in zip(product.factors, own, strict=True):
            base = times(np.where(sign == 0, -signs, sign), factor.base)
            factors.append(Factor(base, factor.exponents, factor.is_exponential))
            if not factor.is_exponential:  # a product that is minimised must not reach zero, where it has no logarithm
                cannot_vanish = (self._ranges.take(base).lo > 0) | (self.sign(*factor.exponents) < 0)
                is_known = is_known & ((signs < 0) | (free == 1) | cannot_vanish)
        signs = np.where(free == 1, -np.abs(signs), signs) * is_known
        positive = [*product.positive, *(factor.base for factor in factors if not factor.is_exponential)]
        return Product(
            product.players, signs, product.value, factors, product.scales, product.rates, positive, product.transforms
        )


def log_loss(product: Product, kept: Sequence[Floats] | None = None) -> Operand:
    """For an oriented product: a sum of logarithms that rises with the loss. `kept` weighs each factor's."""
    weights = kept or [np.ones(1)] * len(product.factors)
    parts = []
    for factor, weight in zip(product.factors, weights, strict=True):
        rows = np.flatnonzero(signs := product.signs * weight)
        parts.append(Part(factor.logarithm.at(rows), rows, g.Literal(signs[rows]).whole))
    return g.Linear(len(product.players), [part for part in parts if part.source.size]).whole
