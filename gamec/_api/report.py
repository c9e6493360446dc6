"""What `check` finds out about a game before any solving."""

from __future__ import annotations

import copy
import json
from typing import Any

import numpy as np

from gamec.backends.methods import registry
from gamec.compiler.classify.classification import Finding, classify
from gamec.compiler.classify.verdicts import Judgement, judge_constraints, judge_players
from gamec.compiler.convexity.witnesses import Witness
from gamec.compiler.problem.problem import Problem
from gamec.compiler.symbolic.formulas import Formula, formulas

_MAX_MATRIX = 50
_FINDINGS = (
    "monotone",
    "strictly_monotone",
    "skew_symmetric",
    "potential",
    "zero_sum",
    "quadratic",
    "exists",
    "unique",
)
_FIELDS = (
    "players", "constraints", *_FINDINGS, "reasons", "matrices", "phi", "nikaido_isoda", "potential_function",
    "lagrangians", "kkt", "methods",
)  # fmt: skip


class Report:
    """Made by `Game.check`. The attributes are the fields of `gamec check --json`."""

    def __init__(self, problem: Problem, title: str | None) -> None:
        self._problem, self._title = problem, title
        self._players, self._constraints = judge_players(problem), judge_constraints(problem)
        self.players: dict[str, dict[str, Any]] = {
            name: {"concavity": found.verdict, "strict": found.strict, **self._evidence(found)}
            for name, found in self._players.items()
        }
        self.constraints: dict[str, dict[str, Any]] = {
            name: {"convex": found.verdict, **self._evidence(found)} for name, found in self._constraints.items()
        }
        self._findings: dict[str, Finding] = {name: getattr(classify(problem), name) for name in _FINDINGS}
        found = self._findings
        self.monotone, self.strictly_monotone = found["monotone"].verdict, found["strictly_monotone"].verdict
        self.skew_symmetric, self.exists, self.unique = (
            found[name].verdict for name in ("skew_symmetric", "exists", "unique")
        )
        self.potential, self.zero_sum, self.quadratic = (
            _truth(found[name]) for name in ("potential", "zero_sum", "quadratic")
        )
        self.reasons = {name: finding.reason for name, finding in found.items() if finding.reason}
        self.matrices = _matrices(problem) if self.quadratic and problem.size <= _MAX_MATRIX else None
        self._formulas = formulas(problem)
        self._potential = self._formulas.potential if self.potential else None
        self.phi, self.nikaido_isoda = self._formulas.phi.text, self._formulas.nikaido_isoda.text
        self.potential_function = self._potential.text if self._potential else None
        self.lagrangians = {name: formula.text for name, formula in self._formulas.lagrangians.items()}
        self.kkt = [formula.text for formula in self._formulas.kkt]
        self.methods = {name: _assessment(name, problem) for name in registry.METHODS}

    def _evidence(self, found: Judgement) -> dict[str, Any]:
        return {"reason": found.reason, "witness": found.witness and self._points(found.witness)}

    def _points(self, witness: Witness) -> dict[str, dict[str, float]]:
        names = self._problem.model.variable_names()
        return {key: dict(zip(names, x.tolist(), strict=True)) for key, x in (("a", witness.a), ("b", witness.b))}

    def _sections(self) -> list[tuple[str, list[Formula]]]:
        """The formulas under their headings, one statement each, with every let once."""
        found, seen = self._formulas, set()
        groups = [
            ("Normalized function", [found.phi]),
            ("Nikaido–Isoda function", [found.nikaido_isoda]),
            ("Potential", [self._potential] if self._potential else []),
            ("Lagrangians", list(found.lagrangians.values())),
        ]
        sections = []
        for heading, group in [*([] if self._problem.model.is_system else groups), ("KKT conditions", found.kkt)]:
            lines = [*(formula.lines[0] for formula in group), *(let for formula in group for let in formula.lines[1:])]
            if lines := [line for line in dict.fromkeys(lines) if line not in seen]:
                sections.append((heading, lines))
                seen.update(lines)
        return sections

    def to_dict(self, latex: bool = False) -> dict[str, Any]:
        """The fields of `gamec check --json`; with `latex`, the formulas are in LaTeX."""
        fields = {name: copy.deepcopy(getattr(self, name)) for name in _FIELDS}
        if latex:
            found = self._formulas
            fields["phi"], fields["nikaido_isoda"] = found.phi.latex, found.nikaido_isoda.latex
            fields["potential_function"] = self._potential.latex if self._potential else None
            fields["lagrangians"] = {name: formula.latex for name, formula in found.lagrangians.items()}
            fields["kkt"] = [formula.latex for formula in found.kkt]
        return fields

    def to_json(self, latex: bool = False) -> str:
        return json.dumps(self.to_dict(latex), indent=2, allow_nan=False)

    def to_latex(self) -> str:
        """A whole document."""
        from gamec._rendering.report_text import latex_document

        return latex_document(self)

    def __str__(self) -> str:
        from gamec._rendering.report_text import plain_text

        return plain_text(self)

    def __repr__(self) -> str:
        proved = sum(player["concavity"] == "proved" for player in self.players.values())
        return (
            f"<Report: {proved} of {len(self.players)} proved concave, monotone {self.monotone}, unique {self.unique}>"
        )

    def _repr_html_(self) -> str:
        from gamec._rendering.notebook import report_html

        return report_html(self)


def _truth(finding: Finding) -> bool | None:
    return None if finding.verdict == "unknown" else bool(finding)


def _assessment(name: str, problem: Problem) -> dict[str, Any]:
    found = registry.assess(name, problem)
    return {"applies": bool(found.applies), "guaranteed": bool(found.guaranteed), "reason": found.reason}


def _matrices(problem: Problem) -> dict[str, Any] | None:
    """F(x) = (B + C) x + d, where B holds each player's own block."""
    facts = classify(problem).facts
    with np.errstate(all="ignore"):
        whole = problem.with_bounds(np.full(problem.size, -np.inf), np.full(problem.size, np.inf))
        jacobian, offset = classify(whole).facts.jacobian, problem.field(np.zeros(problem.size))
        if jacobian is None or not (jacobian.values.is_finite.all() and np.isfinite(offset).all()):
            return None
        matrix, is_own = facts.dense(jacobian).middle(), problem.owner[:, None] == problem.owner
    return {
        "variables": problem.model.variable_names(),
        **{
            name: (values + 0.0).tolist()
            for name, values in (("B", matrix * is_own), ("C", matrix * ~is_own), ("d", offset))
        },
    }


def check(problem: Problem, title: str | None = None) -> Report:
    return Report(problem, title)
