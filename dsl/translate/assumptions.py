"""`assume`: conditions on params. Values that break one are an error, and `derive` relies on them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gamec.dsl import arrays
from gamec.dsl import terms as t
from gamec.dsl.constants import Data
from gamec.dsl.labels import spell
from gamec.dsl.model import Assumption, Frame, Model
from gamec.dsl.scope import Scope, located
from gamec.dsl.translate.expressions import Translator
from gamec.dsl.translate.indexing import require_constant
from gamec.grammar import syntax as s
from gamec.grammar.errors import GameError

_MOST_VALUES = 6  # that a message lists


def translate(translator: Translator, statement: s.Assume, scope: Scope) -> list[Assumption]:
    """One assumption for each link of a chain, each side of an `and`, and with a clause for each axis of an array."""
    with located(statement.place):
        clauses, inner = translator.clauses(statement.clauses, scope)
        return [
            Assumption(condition, (*clauses, *axes), statement.place)
            for condition, axes in _parts(translator, statement.condition, inner)
        ]


def _parts(translator: Translator, node: s.Expr, scope: Scope) -> Iterator[tuple[t.Condition, list[t.Clause]]]:
    """Unlike the condition of an `if`, a comparison of numbers here does not make its params structural."""
    if isinstance(node, s.Logic) and node.word == "and":
        for operand in node.operands:
            yield from _parts(translator, operand, scope)
    elif isinstance(node, s.Logic):
        operands = [list(_parts(translator, operand, scope)) for operand in node.operands]
        if any(axes for parts in operands for _, axes in parts):
            raise GameError(f"'{node.word}' joins single conditions, not arrays; write it with 'for'", node.place)
        yield (t.AnyOf if node.word == "or" else t.Not)(*(t.AllOf(*(c for c, _ in parts)) for parts in operands)), []
    elif isinstance(node, s.Comparison):
        sides = [translator.value(operand, scope) for operand in node.operands]
        if any(side.is_text for side in sides):
            yield translator.condition(node, scope), []
            return
        for operator, left, right in zip(node.operators, sides, sides[1:], strict=False):
            paired = arrays.entrywise(lambda a, b: t.Greatest(a, b), [left, right], operator.place)
            key, axes = arrays.run_over(paired)
            require_constant(paired.entry(key), "an assumption", operator.place)
            yield t.Compare(t.Text(operator.symbol), *paired.entry(key).args), list(axes)
    elif (
        isinstance(node, s.Membership) and isinstance(node.collection, s.Collection) and node.collection.bracket == "["
    ):
        raise GameError("for an interval write low <= x <= high", node.place)
    elif isinstance(node, s.Membership):
        yield translator.condition(node, scope), []
    else:
        raise GameError("assume takes a condition on params, such as a > c > 0", node.place)


def require_assumptions(model: Model, data: Data) -> None:
    for assumption in model.assumptions:
        with located(assumption.place), np.errstate(all="ignore"):
            frame, _ = data.expand(Frame(), assumption.clauses)
            if not (holds := data.test(assumption.condition, frame)).all():
                values = dict.fromkeys(_values(assumption.condition, frame.take(np.flatnonzero(~holds)[:1]), data))
                listed = ", ".join([*values][:_MOST_VALUES])
                raise GameError("this assumption does not hold" + (f" for {listed}" if listed else ""))


def _values(node: t.Tree, row: Frame, data: Data) -> Iterator[str]:
    if isinstance(node, t.Entry):
        position = int(data.locate(node, row)[0])
        yield f"{node.table.layout.name_at(node.table.name, position)} = {spell(data.values(node.table)[position])}"
    elif not isinstance(node, t.Reduction | t.Choice | t.Pick):
        for part in node.args:
            yield from _values(part, row, data)
