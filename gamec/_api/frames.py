"""A result as one long table."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from gamec.grammar.errors import GameError

if TYPE_CHECKING:
    from gamec._api.result import Result

COLUMNS = ("kind", "name", "value")
KINDS = {"variables": "variable", "payoffs": "payoff", "multipliers": "multiplier", "values": "value"}


def records(result: Result) -> list[tuple[str, str, float | str | None]]:
    return [(kind, name, value) for field, kind in KINDS.items() for name, value in getattr(result, field).items()]


def result_frame(result: Result) -> Any:
    try:
        import pandas
    except ImportError:
        raise GameError("to_frame needs pandas: pip install 'gamec[frames]'") from None
    frame = pandas.DataFrame(records(result), columns=list(COLUMNS))
    frame.attrs.update(status=result.status, certificate=result.certificate, gap=result.gap)
    return frame
