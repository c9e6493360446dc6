"""What `Game.derive` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from gamec.grammar.errors import GameError

if TYPE_CHECKING:
    from gamec._records.derivation import DerivationRecord


class Derivation:
    """Made by `Game.derive`. Each field of `gamec derive --json` is an attribute.

    There are formulas only if `status` is "derived"; otherwise `message` says why not.
    """

    status: str
    variables: dict[str, str]
    payoffs: dict[str, str]
    multipliers: dict[str, str]
    values: dict[str, str]
    assumed: list[str]
    conditions: list[str]
    statics: dict[str, dict[str, dict[str, str | None]]]
    steps: list[dict[str, Any]]
    equations: list[str]
    certificate: str | None
    message: str
    warnings: list[str]

    def __init__(self, record: DerivationRecord) -> None:
        self._record = record
        vars(self).update(record.to_dict())

    def to_dict(self, latex: bool = False) -> dict[str, Any]:
        """Return the fields of `gamec derive --json`. With `latex`, the formulas are in LaTeX."""
        return self._record.to_dict(latex)

    def to_json(self, latex: bool = False) -> str:
        """Return the text of `gamec derive --json`. With `latex`, the formulas are in LaTeX."""
        return self._record.to_json(latex)

    def to_latex(self) -> str:
        """Return the derivation as a whole LaTeX document."""
        from gamec._rendering.derivation import derivation_latex

        return derivation_latex(self._record)

    def to_sympy(self) -> dict[str, Any]:
        """Return `variables`, `payoffs`, `multipliers`, `values` and `conditions` as SymPy expressions.

        A param is the plain `Symbol` of its name, or an `IndexedBase`. Raises `GameError` if there is no closed form.
        """
        from gamec.compiler.closed_form.export import exported

        if self._record.form is None:
            raise GameError(self.message)
        return exported(self._record.form)

    def __str__(self) -> str:
        from gamec._rendering.derivation import derivation_text

        return derivation_text(self._record)

    def __repr__(self) -> str:
        return f"<Derivation {self.status}, certificate={self.certificate}>"

    def _repr_html_(self) -> str:
        from gamec._rendering.html_page import derivation_cell

        return derivation_cell(self._record)
