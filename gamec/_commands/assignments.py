"""The NAME=VALUE arguments of --set, --fix and --option."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from gamec.grammar import syntax as s
from gamec.grammar.errors import GameError, Source
from gamec.grammar.parser import parse


def assignments(flag: str, texts: Sequence[str]) -> dict[str, str]:
    found = {}
    for text in texts:
        # An entry's label may hold '=', and so may a quoted value.
        sign = text.find("=", max(text.find("]"), 0) if "[" in text.partition("=")[0] else 0)
        if sign < 0 or not text[:sign].strip() or not text[sign + 1 :].strip():
            raise GameError(f"{flag} takes NAME=VALUE, not '{text}'")
        found[text[:sign].strip()] = text[sign + 1 :].strip()
    return found


def literal(flag: str, name: str, text: str) -> Any:
    """A number, a fraction, a label or a list of them, written as in a model."""
    try:
        (statement,) = parse(Source(flag, f"param value = {text}"))
        return _value(getattr(statement, "value", None))
    except (GameError, ValueError, RecursionError):
        hint = "; write a decimal point, or a list in [ ]" if "," in text and "[" not in text else ""
        raise GameError(f"{flag} {name}: '{text}' is not a number, a label or a [list]{hint}") from None


def _value(node: object) -> Any:
    match node:
        case s.Number() | s.Text():
            return node.value
        case s.Name():
            return float("inf") if node.name.lower() in ("inf", "∞") else node.name
        case s.Negated() if isinstance(inner := _value(node.operand), float):
            return -inner
        case s.Chain(operands=[s.Number(value=top), s.Number(value=bottom)], operators=[s.Operator(symbol="/")]):
            if bottom:
                return top / bottom
        case s.Collection(bracket="["):
            return [_value(item) for item in node.items]
    raise ValueError("not a literal")
