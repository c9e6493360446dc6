"""What `solve --all` found."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

from gamec._records.result import ResultRecord


@dataclass(frozen=True)
class EquilibriaRecord:
    results: list[ResultRecord]
    complete: bool
    continua: list[dict[str, Any]]
    message: str
    seconds: float
    interrupted: bool = False

    def to_dict(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("complete", "continua", "message", "seconds")}
        return {"equilibria": [result.to_dict() for result in self.results], **fields}

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)
