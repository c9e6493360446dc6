"""First-order bounds on the rounding error of each value that a Plan computed."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import (
    Binding,
    Function,
    Plan,
    Values,
    Widened,
    add_part,
    needed_wide,
    scatter,
    selected,
)
from gamec.compiler.graph.kernels import NUMPY, Monomial, argument, kernel_of
from gamec.compiler.graph.wide import narrow
from gamec.dsl.array_types import Floats
from gamec.dsl.functions import FUNCTIONS, apply
from gamec.grammar.deadline import check_time

EPSILON = float(np.finfo(np.float64).eps)
Rounded = tuple[Any, Any]  # a value and its error


def _sum(operation: Callable[..., Any], a: Rounded, b: Rounded) -> Rounded:
    value = operation(a[0], b[0])
    return value, a[1] + b[1] + EPSILON * np.abs(value)


def _multiply(a: Rounded, b: Rounded) -> Rounded:
    value = a[0] * b[0]
    return value, a[1] * np.abs(b[0]) + b[1] * np.abs(a[0]) + EPSILON * np.abs(value)


def _divide(a: Rounded, b: Rounded) -> Rounded:
    value = np.divide(a[0], b[0])
    return value, (a[1] + b[1] * np.abs(value)) / np.abs(b[0]) + EPSILON * np.abs(value)


def _through(name: str, expr: Any, varying: int, *operands: Rounded) -> Rounded:
    """An operation whose error comes from one operand; an exponent's is no larger than the result's own."""
    values = [value for value, _ in operands]
    value = NUMPY[name](*values)
    slope = kernel_of(expr, len(values)).slope_tape((varying,)).run(values)[0]
    carried = np.nan_to_num(np.abs(slope) * operands[varying][1], nan=0.0, posinf=0.0)
    own = 2 * EPSILON + (operands[0][1] / np.maximum(np.abs(values[0]), 1e-300) if name == "monomial" else 0.0)
    return value, carried + own * np.abs(value)


@cache
def _operations() -> dict[str, Callable[..., Rounded]]:
    a, b, c = map(argument, range(3))
    return {
        "number": lambda value: (value, 0.0),
        "add": partial(_sum, np.add),
        "subtract": partial(_sum, np.subtract),
        "multiply": _multiply,
        "divide": _divide,
        "square": lambda u: _multiply(u, u),
        "power": partial(_through, "power", a**b, 0),
        "monomial": partial(_through, "monomial", Monomial(a, b, c), 1),
        **{name: partial(_through, name, apply(name, a), 0) for name in FUNCTIONS},
    }


def rounding_errors(plan: Plan, values: Values, binding: Binding, *, exact_inputs: bool = False) -> Values:
    """Unless `exact_inputs`, each input may be off by one unit in its last place, as the best double would be."""
    errors: Values = {}
    values = Widened(values) if (is_wide := needed_wide(values)) else values
    with np.errstate(all="ignore"):
        for node in plan.nodes:
            if isinstance(node, g.Input) and exact_inputs:
                errors[node] = np.zeros(node.size)
            elif node.is_constant or isinstance(node, g.Input | g.KinkSlope | g.Extern):
                errors[node] = EPSILON * np.abs(values[node])
            elif isinstance(node, g.State):
                # Worst-case bounds grow exponentially along an oscillating recursion, and would excuse anything.
                sizes = np.abs(values[node])
                errors[node] = 4 * EPSILON * np.sqrt(node.size) * (sizes + np.median(sizes))
            else:
                errors[node] = _error(node, values, errors, binding)
        return {node: narrow(error) for node, error in errors.items()} if is_wide else errors


def output_error(function: Function, values: Values, binding: Binding, *, exact_inputs: bool = False) -> Floats:
    """The usable rounding error of a function's output, given the values that its plan computed."""
    errors = rounding_errors(function.plan, values, binding, exact_inputs=exact_inputs)
    return usable(function.output.take(errors[function.output.node]))


def _error(node: g.Node, values: Values, errors: Values, binding: Binding) -> Floats:
    check_time()
    if isinstance(node, g.Map):
        operands = [(o.pick(values[o.node]), o.pick(errors[o.node])) for o in node.operands]
        return g.widen(node.kernel.tape.run(operands, _operations())[0][1], node.size)
    if isinstance(node, g.Linear):
        total = np.zeros(node.size)
        for part in node.parts:
            source, crowding = part.source.node, np.sqrt(part.source.size / max(node.size, 1))
            noise = errors[source] + (1 + crowding) * EPSILON * np.abs(values[source])
            total = total + add_part(part, part.source.pick(noise) * np.abs(binding.factors(part)), node.size)
        return total
    if isinstance(node, g.Comparison):
        return np.zeros(node.size)
    if isinstance(node, g.Select):
        flag, *branches = node.operands
        return selected(flag.take(values[flag.node]), *(branch.take(errors[branch.node]) for branch in branches))
    if not isinstance(node, g.Kink | g.Fixed):
        raise g.UnknownNode(node)
    carried = node.operands[0].take(errors[node.operands[0].node])
    if isinstance(node, g.Kink) and node.kind in ("max", "min"):
        terms = node.terms.take(values[node.terms.node])
        carried = np.where(np.abs(terms - values[node][..., node.groups]) <= carried, carried, 0.0)
    return scatter(carried, node.groups, node.size) if isinstance(node, g.Kink) else carried


def usable(errors: Floats) -> Floats:
    """An error that is not finite excuses nothing."""
    return np.where(np.isfinite(errors), errors, 0.0)
