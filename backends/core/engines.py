"""Which library solves a method's subproblems: the user's choice, and the count of what each one solved."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

from gamec.backends.core.settings import Option

ENGINE = Option(
    "auto", "the fastest solver for each subproblem, or CVXPY for all that it can state", choices=("auto", "cvxpy")
)
_PHRASES = {
    "closed form": "in closed form",
    "least squares": "by least squares",
    "daqp": "by DAQP",
    "clarabel": "by Clarabel",
    "newton": "by Newton steps",
    "cvxpy": "by CVXPY",
    "cvxpy and newton": "by CVXPY and then Newton steps",
    "scipy": "by SciPy's local search",
}


@dataclass
class Engines:
    insists_on_cvxpy: bool = False
    counts: Counter[str] = field(default_factory=Counter)

    def record(self, name: str) -> None:
        self.counts[name] += 1

    def __str__(self) -> str:
        parts = [f"{count:,} {_PHRASES[name]}" for name, count in self.counts.most_common()]
        return f"Subproblems solved: {', '.join(parts)}" if parts else "No subproblem arose"
