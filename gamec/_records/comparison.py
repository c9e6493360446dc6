"""The runs of several methods on one game."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import Any

from gamec._records.result import ResultRecord

COLUMNS = ("method", "status", "certificate", "gap", "iterations", "gap_evaluations", "payoff_evaluations", "seconds")
_FIELDS = ("status", "certificate", "gap", "violation", "iterations", "evaluations", "seconds", "message")


@dataclass
class Entry:
    """One method's run."""

    method: str
    result: ResultRecord
    history: list[tuple[int, float]]  # the gap at each iteration that has one

    def to_dict(self) -> dict[str, Any]:
        return {"method": self.method, **{name: getattr(self.result, name) for name in _FIELDS}, **self.result.extras}

    def cells(self) -> list[Any]:
        result = self.result
        counts = result.iterations, result.evaluations["gap"], result.evaluations["payoff"]
        return [self.method, result.status, result.certificate, result.gap, *counts, result.seconds]


@dataclass
class Comparison:
    entries: list[Entry] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)  # the reason, by method

    def to_json(self) -> str:
        whole = {"methods": {entry.method: entry.to_dict() for entry in self.entries}, "skipped": self.skipped}
        return json.dumps(whole, indent=2, allow_nan=False)
