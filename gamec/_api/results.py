"""What a game's methods return: each class shows a record's JSON fields as attributes, and renders it."""

from __future__ import annotations

import copy
import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from gamec._records.equilibria import EquilibriaRecord
from gamec._records.result import FIELDS, LONG_COLUMNS, ResultRecord
from gamec._rendering.terminal import equilibria_text, result_text
from gamec.grammar.errors import GameError

if TYPE_CHECKING:
    from gamec._records.report import ReportRecord


class Result:
    """Made by `Game.solve` and `Game.verify`. Each field of `gamec solve --json` is an attribute.

    The numbers are an answer only if `certificate` is "proved" or "numeric"; otherwise `message` says what failed.
    """

    status: str
    method: str | None
    certificate: str | None
    gap: float | None
    violation: float | None
    variables: dict[str, float]
    payoffs: dict[str, float | None]
    gains: dict[str, float | None]
    multipliers: dict[str, float | None]
    values: dict[str, float | str | None]
    scales: dict[str, float]
    iterations: int
    evaluations: dict[str, int]
    seconds: float
    message: str
    warnings: list[str]

    def __init__(self, record: ResultRecord) -> None:
        self._record = record

    def __getattr__(self, name: str) -> Any:
        if name in FIELDS:
            return self._record.field(name)
        if name != "_record" and name in self._record.extras:  # a copy is asked before it has its record
            return self._record.extras[name]
        raise AttributeError(f"a result has no field {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in FIELDS:
            self._record.set_field(name, value)
        else:
            super().__setattr__(name, value)

    def __copy__(self) -> Result:
        twin = Result(copy.copy(self._record))
        vars(twin).update({name: value for name, value in vars(self).items() if name != "_record"})
        return twin

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *FIELDS, *self._record.extras]

    def __getitem__(self, name: str) -> Any:
        """Return an array in the order of its sets, with NaN where it is ragged, or a float. Raises `KeyError`.

        Args:
            name: a variable, a let or a constraint (for its multipliers), or one entry such as "q[1]".
        """
        return self._record.array(name)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields of `gamec solve --json`."""
        return self._record.to_dict()

    def to_json(self) -> str:
        """Return the text of `gamec solve --json`, which `verify` and `--start` read back."""
        return self._record.to_json()

    def to_frame(self) -> Any:
        """Return a DataFrame of every variable, payoff, multiplier and value. Raises `GameError` without pandas."""
        try:
            import pandas
        except ImportError:
            raise GameError("to_frame needs pandas: pip install 'gamec[frames]'") from None
        frame = pandas.DataFrame(self._record.long_rows(), columns=list(LONG_COLUMNS))
        frame.attrs.update(status=self.status, certificate=self.certificate, gap=self.gap)
        return frame

    def __str__(self) -> str:
        return result_text(self._record)

    def __repr__(self) -> str:
        return f"<Result {self.status}, certificate={self.certificate}, gap={self.gap}>"

    def _repr_html_(self) -> str:
        from gamec._rendering.html_page import result_html

        return result_html(self._record)


class Equilibria:
    """Made by `Game.solve_all`: the fields of `gamec solve --all --json` as attributes, and a sequence of results.

    Args:
        equilibria: the certified results, in the order of their variables.
        complete: true only where it is proved that the game has no other equilibrium, and so never with a continuum.
        continua: each has `points`, its positions in `equilibria`, and its `dimension` where that is proved.
        message: what was found, and what is known of the rest.
        seconds: how long the search took.
    """

    def __init__(
        self, equilibria: list[Result], complete: bool, continua: list[dict[str, Any]], message: str, seconds: float
    ) -> None:
        self.equilibria, self.complete, self.continua = equilibria, complete, continua
        self.message, self.seconds = message, seconds

    @property
    def _record(self) -> EquilibriaRecord:
        results = [result._record for result in self]
        return EquilibriaRecord(results, self.complete, self.continua, self.message, self.seconds)

    def __len__(self) -> int:
        return len(self.equilibria)

    def __iter__(self) -> Iterator[Result]:
        return iter(self.equilibria)

    def __getitem__(self, position: int) -> Result:
        """Return the result at `position`, counted from 0. Raises `IndexError` beyond the last."""
        return self.equilibria[position]

    def to_dict(self) -> dict[str, Any]:
        """Return the fields of `gamec solve --all --json`."""
        return self._record.to_dict()

    def to_json(self) -> str:
        """Return the text of `gamec solve --all --json`."""
        return self._record.to_json()

    def __str__(self) -> str:
        return equilibria_text(self._record)

    def __repr__(self) -> str:
        return f"<Equilibria: {len(self)} found, complete={self.complete}>"


class Report:
    """Made by `Game.check`. Each field of `gamec check --json` is an attribute."""

    def __init__(self, record: ReportRecord) -> None:
        self._record = record
        fields = record.to_dict()
        self._names = list(fields)
        vars(self).update(fields)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"a report has no field {name!r}")

    def to_dict(self, latex: bool = False) -> dict[str, Any]:
        """Return the fields of `gamec check --json`. With `latex`, the formulas are in LaTeX."""
        fields = {name: copy.deepcopy(getattr(self, name)) for name in self._names}
        return fields | self._record.formula_fields(latex=True) if latex else fields

    def to_json(self, latex: bool = False) -> str:
        """Return the text of `gamec check --json`. With `latex`, the formulas are in LaTeX."""
        return json.dumps(self.to_dict(latex), indent=2, allow_nan=False)

    def to_latex(self) -> str:
        """Return the report as a whole LaTeX document."""
        from gamec._rendering.report_text import latex_document

        return latex_document(self._record)

    def __str__(self) -> str:
        from gamec._rendering.report_text import report_text

        return report_text(self._record)

    def __repr__(self) -> str:
        proved = sum(player["concavity"] == "proved" for player in self.players.values())
        unique = f"{'normalized equilibrium ' * self._record.is_normalized}unique {self.unique}"
        return f"<Report: {proved} of {len(self.players)} proved concave, monotone {self.monotone}, {unique}>"

    def _repr_html_(self) -> str:
        from gamec._rendering.html_page import report_html

        return report_html(self._record)
