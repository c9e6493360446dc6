"""The one exception that bad input raises, and the place in a file that it points to."""

from __future__ import annotations

import copy
import difflib
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

_EXCERPT_WIDTH = 120
_LOOKALIKES = str.maketrans(
    "асеорхуіјѕкАВСЕНКМОРТХУІЈЅ" + "ονΑΒΕΖΗΙΚΜΝΟΡΤΥΧ",  # Cyrillic, then Greek
    "aceopxyijskABCEHKMOPTXYIJS" + "ovABEZHIKMNOPTYX",
)


@dataclass(frozen=True, slots=True)
class Source:
    name: str
    text: str = field(repr=False)


@dataclass(frozen=True, slots=True)
class Place:
    source: Source
    line: int
    column: int

    def __str__(self) -> str:
        return f"{self.source.name}:{self.line}:{self.column}"

    def line_text(self) -> str:
        lines = self.source.text.split("\n", self.line)
        return lines[self.line - 1] if 0 < self.line <= len(lines) else ""

    def excerpt(self) -> str:
        """The line, cut to the neighbourhood of the column, above a caret."""
        text = self.line_text()
        first = max(0, self.column - _EXCERPT_WIDTH + 20)
        shown = "".join(c if c.isprintable() else " " for c in text[first : first + _EXCERPT_WIDTH])
        return f"    {shown}\n    {' ' * (self.column - 1 - first)}^"


class GameError(Exception):
    """Bad input. `message` says what is wrong, and `others` holds the errors that were found with it.

    `file`, `line` and `column` say where, and are None where that has no meaning. A `place` in a model gives all three.
    """

    def __init__(
        self,
        message: str,
        place: Place | None = None,
        *,
        file: str | None = None,
        line: int | None = None,
        column: int | None = None,
        others: Sequence[GameError] = (),
    ) -> None:
        super().__init__(message)
        self.message = message
        self.file = place.source.name if place else file
        self.line = place.line if place else line
        self.column = place.column if place else column
        self.others = tuple(others)
        self._excerpt = place.excerpt() if place else ""

    def __str__(self) -> str:
        where = ":".join(str(part) for part in (self.file, self.line, self.column) if part is not None)
        lines = [f"{where}: {self.message}" if where else self.message, self._excerpt, *map(str, self.others)]
        return "\n".join(line for line in lines if line)


def raise_together(errors: Sequence[GameError]) -> None:
    """Raise the distinct errors as one, in the order of the file. Do nothing if there are none."""
    flat = [one for error in errors for one in (error, *error.others)]
    distinct = {(e.file, e.line, e.column, e.message): e for e in flat}
    ordered = [copy.copy(e) for e in sorted(distinct.values(), key=lambda e: (e.line or 0, e.column or 0))[:20]]
    for error in ordered:
        error.others = ()
    if ordered:
        ordered[0].others = tuple(ordered[1:])
        raise ordered[0] from None


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A hint to append to a message, or nothing."""
    names = list(known)
    twins = [other for other in names if other != name and appearance(other) == appearance(name)]
    if twins:
        typed, meant = next((a, b) for a, b in zip_longest(name, twins[0], fillvalue=" ") if a != b)
        return f"; did you mean '{twins[0]}'? Here '{typed}' is {_script(typed)}, and there it is {_script(meant)}"
    close = [k for k in names if k.lower() == name.lower()] or difflib.get_close_matches(name[:100], names, 1, 0.6)
    return f"; did you mean '{close[0]}'?" if close else ""


def appearance(name: str) -> str:
    return name if name.isascii() else unicodedata.normalize("NFKC", name).translate(_LOOKALIKES)


def _script(letter: str) -> str:
    words = unicodedata.name(letter, "another character").title()
    return f"a {words.split()[0]} letter" if words.startswith(("Latin", "Cyrillic", "Greek")) else words.lower()
