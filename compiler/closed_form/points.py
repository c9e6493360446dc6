"""Numbers for the names. They choose among regimes, roots and signs, and never stand in for a proof."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np
import sympy

from gamec.compiler.closed_form.atoms import Expr, Group, Name, Power, Total, names, order
from gamec.dsl.array_types import Floats, Ints
from gamec.dsl.functions import FUNCTIONS, Apply
from gamec.dsl.labels import spell
from gamec.dsl.model import Table
from gamec.dsl.sets import Layout

ROUNDING = 1e-10  # of a sum's terms: a smaller sum has no sign
_CLOUD_POINTS = 1000
_CLOUD_MEMBERS = 8
_SPREADS = (0.03, 0.2, 0.6, 1.5, 3.0)  # of the logarithm of each value
_FLIPS = 0.12  # the share of the wider draws that change sign


def _is_monomial(expr: Expr) -> bool:
    return not any(part.is_Add or (part.is_Pow and part.base.is_Add) for part in sympy.Mul.make_args(expr))


class Point:
    """A value has one row for each of several points, and one column for each member or one for all."""

    def __init__(self) -> None:
        self._known: dict[Expr, Floats] = {}
        self._signs: dict[Expr, Floats] = {}

    def _name(self, name: Name) -> Floats:
        raise NotImplementedError

    def __call__(self, expr: Expr) -> Floats:
        with np.errstate(all="ignore"):
            return self._value(expr)

    def _value(self, expr: Expr) -> Floats:
        if (found := self._known.get(expr)) is not None:
            return found
        found = self._computed(expr)
        if not expr.is_Mul:  # the terms of long polynomials would fill the memory
            self._known[expr] = found
        return found

    def _computed(self, expr: Expr) -> Floats:
        if isinstance(expr, Name):
            return self._name(expr)
        if isinstance(expr, Total):
            terms, count = self(expr.body), self(expr.group.size)
            counted = np.broadcast_to(np.arange(terms.shape[1]) < count, np.broadcast_shapes(terms.shape, count.shape))
            return np.asarray(count * (terms * counted).sum(axis=1, keepdims=True) / counted.sum(axis=1, keepdims=True))
        if isinstance(expr, Apply):
            return np.asarray(FUNCTIONS[expr.name].numpy(self(expr.argument)))
        if isinstance(expr, Power) or expr.is_Pow:
            return np.power(*map(self._value, expr.args))
        if expr.is_Add or expr.is_Mul:
            return reduce(np.add if expr.is_Add else np.multiply, map(self._value, expr.args))
        return np.full((1, 1), float(expr))

    def magnitude(self, expr: Expr) -> Floats:
        """What the value would be if no terms cancelled."""
        if _is_monomial(expr):
            return np.abs(self(expr))
        if expr.is_Pow:
            return self.magnitude(expr.base) ** int(expr.exp) if expr.exp > 0 else np.abs(self(expr))
        return reduce(np.add if expr.is_Add else np.multiply, map(self.magnitude, expr.args))

    def relative(self, expr: Expr) -> Floats:
        """The value as a share of its magnitude: between -1 and 1, or NaN."""
        with np.errstate(all="ignore"):
            if not expr.is_Add:
                return np.where(self(expr) == 0, 0.0, self(expr) / self.magnitude(expr))
            terms = list(map(self._value, expr.args))
            sizes = (np.abs(v) if _is_monomial(e) else self.magnitude(e) for e, v in zip(expr.args, terms, strict=True))
            total = reduce(np.add, terms)
            return np.where(total == 0, 0.0, total / reduce(np.add, sizes))

    def signs(self, expr: Expr) -> Floats:
        if expr not in self._signs:
            share = self.relative(expr)
            self._signs[expr] = np.where(np.abs(share) <= ROUNDING, 0.0, np.sign(share))
        return self._signs[expr]

    def sign(self, expr: Expr) -> int | None:
        """None if the members differ in it, or if there is no value."""
        signs = self.signs(expr)
        return None if np.isnan(signs).any() or signs.min() < 0 < signs.max() else int(np.sign(signs.sum()))


class Values(Point):
    """The entries of tables, by kind and name, so that they may come from the model built at another size."""

    def __init__(self, tables: Mapping[tuple[str, str], tuple[Layout, Floats]]) -> None:
        super().__init__()
        self.tables = tables

    @property
    def is_solved(self) -> bool:
        return any(kind == "var" for kind, _ in self.tables)

    def labels(self, group: Group) -> Floats:
        if not any(map(names, group.ends)):
            return group.members.columns[0]
        first, last = (self(end).item() for end in group.ends)
        return np.arange(first, last + 1)

    def positions(self, key: tuple[float | Group, ...], layout: Layout) -> Ints:
        columns = np.broadcast_arrays(*(self.labels(k) if isinstance(k, Group) else np.array([k]) for k in key))
        return layout.locate(columns, len(columns[0]) if columns else 1)

    def _name(self, name: Name) -> Floats:
        if name.meaning is not None:
            return self(name.meaning) if name.group else self(name.meaning).mean(axis=1, keepdims=True)
        if name.table is None:
            assert name.group
            return self.labels(name.group)[None]
        found = self.tables.get((name.table.kind, name.table.name))
        if found is None:  # an unknown, with no numeric solution to go by
            return np.ones((1, 1))
        return found[1][self.positions(name.key, found[0])][None]

    def with_entries(self, entries: Mapping[Name, Floats]) -> Values:
        tables = dict(self.tables)
        for name, values in entries.items():
            assert name.table
            key = name.table.kind, name.table.name
            layout, old = tables.get(key) or (name.table.layout, np.zeros(name.table.layout.size))
            tables[key] = layout, old.copy()
            tables[key][1][self.positions(name.key, layout)] = values[0]
        return Values(tables)


def values_of(tables: list[Table], read: Callable[[Table], Floats]) -> dict[tuple[str, str], tuple[Layout, Floats]]:
    return {(table.kind, table.name): (table.layout, read(table)) for table in tables}


class _Offspring(Point):
    """Points scattered around some of another's."""

    def __init__(self, parent: Point, rows: Ints, cloud: Cloud, seed: int) -> None:
        super().__init__()
        self._parent, self._rows, self._cloud, self._seed = parent, np.resize(rows, cloud.count), cloud, seed

    def _name(self, name: Name) -> Floats:
        values = self._parent(name).take(self._rows, axis=0, mode="wrap")
        return self._cloud.scattered(name, values, self._seed)


class Cloud(Point):
    """Seeded points near a centre and far from it. They spare the prover the goals that are false."""

    count = _CLOUD_POINTS

    def __init__(self, centre: Values, sizes: Mapping[Expr, int]) -> None:
        super().__init__()
        self.centre, self.sizes = centre, sizes
        self._spread = np.resize(_SPREADS, _CLOUD_POINTS)[:, None]
        self._spread[0] = 0.0

    def _name(self, name: Name) -> Floats:
        return self.scattered(name, self.centre(name)[:, :_CLOUD_MEMBERS], 0)

    def offspring(self, parent: Point, rows: Ints, generation: int) -> Point:
        return _Offspring(parent, rows, self, generation)

    def scattered(self, name: Name, middle: Floats, seed: int) -> Floats:
        if name.role == "index":
            return middle
        labels = " ".join(spell(label) for label in name.key if not isinstance(label, Group))
        random = np.random.default_rng(
            [seed, *order(name.meaning or name)[0][:-1], name.role == "helper", zlib.crc32(labels.encode())]
        )
        width = min(name.group.members.size, _CLOUD_MEMBERS) if name.group else 1
        noise = self._spread * random.standard_normal((self.count, width))
        if name in self.sizes:
            return np.asarray(np.maximum(np.round(middle * np.exp(noise)), self.sizes[name]))
        flips = (random.random((self.count, 1)) < _FLIPS) & (self._spread > _SPREADS[1])
        return np.asarray(np.where(middle == 0, noise, middle * np.exp(noise) * np.where(flips, -1, 1)))
