"""The shape of a sweep: its grid of params, and the columns of its table."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gamec._records.result import KINDS

_LEADING = ("status", "gap")
_TRAILING = ("certificate", "violation", "message", "fingerprint")
Cell = float | str | None
Point = dict[str, Any]  # a value for each swept param or entry


@dataclass(frozen=True)
class Axis:
    label: str
    values: list[Any]

    @property
    def is_numeric(self) -> bool:
        return all(isinstance(value, int | float) and math.isfinite(value) for value in self.values)


class Grid:
    """Points are numbered with the last axis moving fastest."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = axes
        self.labels = [axis.label for axis in self.axes]
        self.shape = [len(axis.values) for axis in axes]
        self.size = math.prod(self.shape)
        self._strides = [math.prod(self.shape[k + 1 :]) for k in range(len(axes))]

    def point(self, number: int) -> Point:
        return {a.label: a.values[number // n % len(a.values)] for a, n in zip(self.axes, self._strides, strict=True)}

    def starts_line(self, number: int) -> bool:
        return number % self.shape[-1] == 0


def as_cell(value: Any) -> Cell:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list) else value


class Columns:
    """A column bears its plain label, or else its kind too, as in `multiplier capacity`, if that label is taken."""

    def __init__(self, params: Sequence[str], entries: Mapping[str, Sequence[str]]) -> None:
        self.params, self.entries = params, entries
        taken = {*_LEADING, *_TRAILING}

        def heading(kind: str, label: str) -> str:
            name = f"{kind} {label}" if label in taken else label
            taken.add(name)
            return name

        self.header = [heading("param", label) for label in params] + list(_LEADING)
        self.spans: dict[str, slice] = {}
        for field, labels in entries.items():
            self.spans[field] = slice(len(self.header), len(self.header) + len(labels))
            self.header += [heading(KINDS[field], label) for label in labels]
        self.header += _TRAILING
        self.status = len(params)
