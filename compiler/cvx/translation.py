"""Rewrites graph nodes as Forms in the unknowns w, with one more unknown for each value of a curved function."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy

from gamec.compiler.cvx.forms import Form, OutsideRules, added
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Binding
from gamec.compiler.graph.kernels import Argument, argument, arguments_of
from gamec.compiler.graph.nodes import Operand
from gamec.dsl.array_types import Floats, Ints
from gamec.dsl.functions import FUNCTIONS, Apply, apply
from gamec.dsl.terms import Expr

_MOST_REPEATS = 100_000
_CURVATURE = {"equal": 0, "exp": 1, "log": -1, "abs": 1, "norm": 1, "max": 1, "min": -1, "square": 1, "power": 1,
              "root": -1, "inverse": 1}  # fmt: skip


@dataclass(eq=False)
class Atom:
    """The unknowns at `columns` are a function of `argument`: entry by entry, or of each of its `groups`.

    A power has an exponent above 1, a root one between 0 and 1, and an inverse a negative one.
    """

    kind: str
    columns: Ints
    argument: Form
    groups: Ints = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    exponents: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def curvature(self) -> int:
        """1 if convex, -1 if concave."""
        return _CURVATURE[self.kind]


class Translation:
    """With `expand`, the square of a sum is multiplied out, so that it can offset another of the opposite sign."""

    def __init__(self, w: g.Input, outputs: Sequence[Operand], binding: Binding, expand: bool) -> None:
        self.curvature = np.zeros(w.size, dtype=np.intp)
        self.atoms: list[Atom] = []
        self._binding, self._expand = binding, expand
        self._forms: dict[g.Node, Form] = {w: Form.of_unknowns(np.arange(w.size))}
        nodes = g.reachable(output.node for output in outputs)
        self._varying = g.downstream(nodes, [w], stop=g.Fixed)
        states: list[tuple[g.Node, Atom]] = []
        for node in nodes:
            if isinstance(node, g.State) and node in self._varying:
                self._forms[node] = self._atom("equal", Form(g.filled(0.0, node.size)))
                states.append((node, self.atoms[-1]))
            elif node in self._varying and node is not w:
                self._forms[node] = self._translate(node)
        for state, atom in states:
            atom.argument = self._affine(self._read(state.operands[0]))
        self.outputs = [self._read(output) for output in outputs]

    def is_affine(self, form: Form) -> bool:
        return all(terms.degree == 1 and not self.curvature[terms.columns].any() for terms in form.terms)

    def _affine(self, form: Form) -> Form:
        if not self.is_affine(form):
            raise OutsideRules("a product or a recursion of curved terms")
        return form

    def _atom(self, kind: str, argument: Form, size: int | None = None) -> Form:
        columns = len(self.curvature) + np.arange(argument.size if size is None else size)
        self.atoms.append(Atom(kind, columns, argument))
        self.curvature = np.concatenate([self.curvature, np.full(len(columns), _CURVATURE[kind])])
        return Form.of_unknowns(columns)

    def _read(self, operand: Operand) -> Form:
        if operand.node not in self._varying:
            return Form(operand)
        form = self._forms[operand.node]
        counts = form.counts
        if counts[operand.positions].sum() > counts.sum() + operand.size + _MOST_REPEATS and self.is_affine(form):
            # A long sum that many entries read is better named once than repeated.
            form = self._forms[operand.node] = self._atom("equal", form)
        return form.at(operand.index)

    def _translate(self, node: g.Node) -> Form:
        if isinstance(node, g.Linear):
            return added([self._part(part, node.size) for part in node.parts], node.size)
        if isinstance(node, g.Map):
            return self._map(node)
        if isinstance(node, g.Kink):
            return self._kink(node)
        if isinstance(node, g.Comparison | g.Select):
            raise OutsideRules("a condition on variables")
        raise OutsideRules("a black box") if isinstance(node, g.Extern | g.KinkSlope) else g.UnknownNode(node)

    def _map(self, node: g.Map) -> Form:
        """One node may serve players who move different operands. What a player cannot move is a constant to it."""
        forms = [self._read(operand) for operand in node.operands]
        patterns, which = np.unique([form.counts > 0 for form in forms], axis=1, return_inverse=True)
        if patterns.shape[1] == 1:
            return self._kernel(node.kernel.expr, forms)
        sets = [np.flatnonzero(which.ravel() == k) for k in range(patterns.shape[1])]
        parts = [
            self._kernel(node.kernel.expr, [form.at(rows) for form in forms]).sent(rows, node.size) for rows in sets
        ]
        return added(parts, node.size)

    def _kink(self, node: g.Kink) -> Form:
        terms, parts = self._read(node.terms), []
        moves = np.bincount(node.groups, terms.counts, node.size) > 0
        for case in np.unique(moves):
            entries, own = np.flatnonzero(moves == case), np.flatnonzero(moves[node.groups] == case)
            groups = np.searchsorted(entries, node.groups[own])
            if case:
                form = self._atom(node.kind, terms.at(own), len(entries))
                self.atoms[-1].groups = groups
            else:
                form = Form(g.Kink(node.kind, len(entries), terms.constant.at(own), groups).whole)
            parts.append(form.sent(entries, node.size))
        return added(parts, node.size)

    def _part(self, part: g.Part, size: int) -> Form:
        form = self._read(part.source)
        if part.coefficient is not None:
            form = form.scaled(part.coefficient)
        if part.scale != 1:
            form = form.scaled(g.filled(part.scale, form.size))
        return form.sent(part.targets, size)

    def _kernel(self, expr: Expr, forms: list[Form]) -> Form:
        def varies(part: Expr) -> bool:
            return any(len(terms.rows) for k in arguments_of(part) for terms in forms[k].terms)

        def value(part: Expr) -> Operand:
            return g.mapped(part, [form.constant for form in forms], forms[0].size)

        if not varies(expr):
            return Form(value(expr))
        if isinstance(expr, Argument):
            return forms[expr.position]
        if expr.is_Add:
            return added([self._kernel(term, forms) for term in expr.args], forms[0].size)
        if expr.is_Mul:
            form, *others = (self._kernel(factor, forms) for factor in expr.args if varies(factor))
            for other in others:
                form = self._affine(form).times(self._affine(other))
            return form.scaled(value(sympy.Mul(*(factor for factor in expr.args if not varies(factor)))))
        if isinstance(expr, Apply):
            return self._function(expr.name, self._kernel(expr.argument, forms))
        if varies(expr.exp):
            return self._kernel(apply("exp", expr.exp * apply("log", expr.base)), forms)
        exponent = value(expr.exp)
        if not exponent.node.is_constant:
            raise OutsideRules("an exponent that depends on a rival")
        return self._power(self._kernel(expr.base, forms), exponent.take(self._binding.constant(exponent.node)))

    def _function(self, name: str, form: Form) -> Form:
        if name in ("exp", "log"):
            return self._atom(name, form)
        if name == "sqrt":
            return self._power(form, np.full(form.size, 0.5))
        if formula := FUNCTIONS[name].convex_formula:
            return self._kernel(formula(argument(0)), [form])
        raise OutsideRules(name)

    def _power(self, base: Form, exponents: Floats) -> Form:
        cases = [exponents == 0, exponents == 1, exponents == 2, exponents > 1, exponents > 0]
        kinds = np.select(cases, ["one", "same", "square", "power", "root"], "inverse")
        parts = []
        for kind in map(str, np.unique(kinds)):
            rows = np.flatnonzero(kinds == kind)
            form = base.at(rows)
            if kind == "one":
                form = Form(g.filled(1.0, len(rows)))
            elif kind == "square" and self.is_affine(form) and (self._expand or form.counts.max() <= 1):
                form = form.times(form)
            elif kind != "same":
                form = self._atom(kind, form)
                self.atoms[-1].exponents = exponents[rows]
            parts.append(form.sent(rows, base.size))
        return added(parts, base.size)
