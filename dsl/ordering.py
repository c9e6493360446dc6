"""Orders definitions so that each follows those that it reads, without recursion: a chain may be long."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

from gamec.grammar import syntax as s
from gamec.grammar.errors import Place

T = TypeVar("T", bound=Hashable)


def needs_first(roots: Iterable[T], needs: Callable[[T], Iterable[T]]) -> list[T]:
    """The roots and all that they need. Within a cycle the order is arbitrary."""
    order: list[T] = []
    seen: set[T] = set()
    for root in roots:
        stack = [] if root in seen else [(root, iter(needs(root)))]
        seen.add(root)
        while stack:
            item, pending = stack[-1]
            following = next((other for other in pending if other not in seen), None)
            if following is None:
                order.append(item)
                stack.pop()
            else:
                seen.add(following)
                stack.append((following, iter(needs(following))))
    return order


def definition_order(statements: Sequence[s.Statement | s.Member]) -> list[str]:
    """The names that these statements define."""
    defined: dict[str, object] = {}
    for statement in statements:
        if isinstance(statement, s.Param | s.Let):
            defined[statement.head.name] = statement
        elif isinstance(statement, s.SetStatement | s.Function):
            defined[statement.name] = statement
    return needs_first(defined, lambda name: [other for other in names_in(defined[name]) if other in defined])


def names_in(statement: object) -> list[str]:
    names, pending = [], [statement]
    while pending:
        node = pending.pop()
        if isinstance(node, s.Name | s.Call):
            names.append(node.name)
        if isinstance(node, tuple | list) and not isinstance(node, s.Number):
            pending.extend(part for part in node if not isinstance(part, Place))
    return names
