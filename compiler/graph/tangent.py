"""Forward-mode differentiation from graph to graph: one run gives the derivatives along many directions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.kernels import Monomial, argument
from gamec.compiler.graph.nodes import Operand, Part
from gamec.dsl.terms import Expr
from gamec.grammar.errors import GameError


def tangents(
    outputs: Sequence[Operand], directions: Mapping[g.Node, Operand], *, is_tracing: bool = False
) -> list[Operand]:
    """The outputs' derivatives as each input moves along its direction. `fixed(e)` moves as e does.

    `is_tracing` passes directions through conditions and both branches, so that a NaN shows what depends on it.
    """
    nodes = g.reachable(output.node for output in outputs)
    varying, found = g.downstream(nodes, directions), dict(directions)
    states = {node: g.State(node.size) for node in nodes if isinstance(node, g.State) and node in varying}
    found.update({node: state.whole for node, state in states.items()})

    def of(operand: Operand) -> Operand:
        return found[operand.node].at(operand.index) if operand.node in found else g.filled(0.0, operand.size)

    for node in nodes:
        if node in found or node not in varying:
            continue
        if isinstance(node, g.Linear):
            parts = [replace(part, source=of(part.source)) for part in node.parts if part.source.node in found]
            found[node] = g.summed(node.size, parts)
        elif isinstance(node, g.Map):
            moving = [k for k, operand in enumerate(node.operands) if operand.node in found]
            slopes = node.kernel.slopes_by(moving)
            total = sympy.Add(*(_times(argument(node.kernel.arity + k), slope) for k, slope in enumerate(slopes)))
            found[node] = g.mapped(total, [*node.operands, *(of(node.operands[k]) for k in moving)], node.size)
        elif isinstance(node, g.Kink):
            terms = g.mapped(argument(0) * argument(1), [g.KinkSlope(node).whole, of(node.terms)], node.terms.size)
            found[node] = g.summed(node.size, [Part(terms, node.groups)])
        elif isinstance(node, g.Comparison | g.Select) and is_tracing:
            found[node] = g.summed(node.size, [Part(of(operand)) for operand in node.operands])
        elif isinstance(node, g.Select):
            flag, then, otherwise = node.operands
            found[node] = g.Select(flag, of(then), of(otherwise)).whole
        elif isinstance(node, g.Comparison):
            continue
        elif isinstance(node, g.Fixed):
            found[node] = of(node.operands[0])
        elif isinstance(node, g.Extern):
            raise GameError(f"'{node.signature.name}' is a black box and has no derivative", node.signature.place)
        elif not isinstance(node, g.KinkSlope) or node.kink.kind == "norm":  # the others' slopes are piecewise constant
            raise g.UnknownNode(node)
    for node, state in states.items():
        state.define(of(node.operands[0]))
    return [of(output) for output in outputs]


def _times(change: Expr, slope: Expr) -> Expr:
    """An operand that stays still adds nothing, even where the slope is infinite, as that of sqrt(x) at 0."""
    return change * slope if _is_polynomial(slope) else Monomial(change, slope, sympy.S.One)


def _is_polynomial(expr: Expr) -> bool:
    if expr.is_Pow:
        return bool(expr.exp.is_Integer and expr.exp > 0) and _is_polynomial(expr.base)
    return bool(expr.is_Atom or ((expr.is_Add or expr.is_Mul) and all(map(_is_polynomial, expr.args))))
