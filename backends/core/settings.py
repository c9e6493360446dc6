"""The tolerances and limits of a run, and the options of a method: each declared once, with its validation."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from gamec.dsl.array_types import Floats
from gamec.grammar.errors import GameError, did_you_mean


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-8
    atol: float | None = None
    max_iter: int | None = None
    max_evals: int | None = None
    time_limit: float | None = None
    seed: int = 0
    start: Floats | None = None  # NaN where the model's own start, or the solver's, is to be used
    start_duals: Floats | None = None
    options: Mapping[str, object] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("tol", "atol", "time_limit"):
            value = getattr(self, name)
            if (value is not None or name == "tol") and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise GameError(f"{name} must be a finite number that is not negative, not {value!r}")
        for name in ("max_iter", "max_evals", "seed"):
            value = getattr(self, name)
            if (value is not None or name == "seed") and not (isinstance(value, Integral) and int(value) >= 0):
                raise GameError(f"{name} must be a whole number that is not negative, not {value!r}")


@dataclass(frozen=True)
class Option:
    """A method's own setting. Numbers must lie in [low, high], or strictly between them if `is_open`."""

    default: Any
    help: str
    kind: type | None = None  # needed only where the default is None
    choices: tuple[str, ...] = ()
    low: float = 0.0
    high: float = math.inf
    is_open: bool = False

    def read(self, name: str, value: object) -> Any:
        kind, text = self.kind or type(self.default), str(value).strip().lower()
        choices = ("true", "false") if kind is bool else self.choices
        if choices:
            if text not in choices:
                raise GameError(f"the option {name} is one of {', '.join(choices)}, not '{value}'")
            return text == "true" if kind is bool else text
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        inside = self.low < number < self.high if self.is_open else self.low <= number <= self.high
        if not (inside and math.isfinite(number)) or (kind is int and number != int(number)):
            what = "a whole number" if kind is int else "a number"
            limits = f"{'above' if self.is_open else 'at least'} {self.low:g}"
            limits += f" and {'below' if self.is_open else 'at most'} {self.high:g}" if self.high < math.inf else ""
            raise GameError(f"the option {name} must be {what} {limits}, not '{value}'")
        return kind(number)


def read_options(method: str, declared: Mapping[str, Option], given: Mapping[str, object]) -> dict[str, Any]:
    for name in given:
        if name not in declared:
            hint = did_you_mean(name, declared) or f"; its options are: {', '.join(declared) or 'none'}"
            raise GameError(f"the method {method} has no option '{name}'{hint}")
    return {
        name: option.read(name, given[name]) if name in given else option.default for name, option in declared.items()
    }
