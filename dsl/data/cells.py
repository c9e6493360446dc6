"""What one cell of a table means: a label or a number, in the notation of any locale."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

Label = int | str
Key = tuple[Label, ...]
Cell = str | float

_TYPOGRAPHY = str.maketrans("\xa0\u202f\u2009\u2007", "    ", "\u200b\u200e\u200f\u2060\ufeff\xad")
_SIGNS = str.maketrans("−–‒－’＋．％０１２３４５６７８９", "----'+.%0123456789")
_WHOLE = re.compile(r"([-+]?(?:0|[1-9][0-9]{0,14}))(?:[.,]0+)?")
# As spreadsheets and NumPy write them. With no sign, 2E1 is more likely the name of a room or a part.
_SCIENTIFIC = re.compile(r"[-+]?[0-9](?:[.,][0-9]{1,20})?[eE]\+[0-9]{1,3}")
_PADDED = re.compile(r"0[0-9]{1,14}")
_NUMBER = re.compile(
    r"(?P<sign>[-+]?) ?(?P<before>[$€£¥₽₹]?) ?(?P<late_sign>[-+]?)"
    r"(?P<digits>[0-9.,][0-9., ']{0,400}?)(?P<exponent>[eE][-+]?[0-9]+)? ?(?P<after>[%$€£¥₽₹]?)"
)
_UNGROUPED = re.compile(r"(?P<whole>[0-9]*)(?:(?P<point>[.,])(?P<fraction>[0-9]*))?")
_GROUPED = re.compile(
    r"(?P<whole>[1-9][0-9]{0,2}(?P<group>[., '])[0-9]{3}(?:(?P=group)[0-9]{3})*)"
    r"(?:(?!(?P=group))(?P<point>[.,])(?P<fraction>[0-9]*))?"
)
_INFINITY = re.compile(r"([-+]?)(?:inf|infinity|∞)", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Number:
    value: float
    point: str = ""  # The decimal mark, if the cell shows one.
    group: str = ""  # The mark between thousands, likewise.
    currency: str = ""
    if_grouped: float | None = None  # The other reading of 1,234 or 1.234.


def tidy(text: str) -> str:
    """Text without the differences that a reader cannot see."""
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text.translate(_TYPOGRAPHY)).strip()


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and not tidy(cell)


def is_text(cell: Cell) -> bool:
    return not is_blank(cell) and to_number(cell) is None


def is_code(cell: Cell) -> bool:
    """007 and a 16-digit serial number are names: as numbers they would lose digits."""
    text = tidy(cell) if isinstance(cell, str) else ""
    return text.isascii() and text.isdigit() and len(text) > 1 and (text[0] == "0" or len(text) > 15)


def to_label(cell: Cell) -> Label:
    if not isinstance(cell, str):
        return int(cell) if cell.is_integer() and abs(cell) < 1e15 else f"{cell:.16g}"
    text = tidy(cell)
    whole = _WHOLE.fullmatch(text.replace("−", "-"))
    if not whole and _SCIENTIFIC.fullmatch(text):
        number = float(text.replace(",", "."))
        return int(number) if number.is_integer() and abs(number) < 1e15 else text
    # 1,000 may be a thousand, so it is not the key 1.
    return int(whole[1]) if whole and not text.endswith(",000") else text


def loose_key(key: Key) -> Key:
    """The form in which 7, "7" and "007" agree, for keys that have no exact match."""
    labels = (to_label(part) if isinstance(part, str) else part for part in key)
    return tuple(int(x) if isinstance(x, str) and _PADDED.fullmatch(x) else x for x in labels)


def show_key(key: Key) -> str:
    parts = [show_cell(part) if isinstance(part, str) else str(part) for part in key]
    return parts[0] if len(parts) == 1 else f"({', '.join(parts)})"


def show_cell(cell: Cell) -> str:
    text = str(to_label(cell)) if not isinstance(cell, str) else cell.strip()
    text = "".join(c if c.isprintable() else " " for c in text[:61])
    return f"'{text[:57]}...'" if len(text) > 60 else f"'{text}'"


def show_some(items: Iterable[str], limit: int = 8) -> str:
    first = [item for item, _ in zip(items, range(limit + 1), strict=False)]
    return ", ".join(first[:limit]) + (", ..." if len(first) > limit else "")


def to_number(cell: Cell) -> Number | None:
    if not isinstance(cell, str):
        return None if math.isnan(cell) else Number(cell)
    text = tidy(cell).translate(_SIGNS)
    if infinity := _INFINITY.fullmatch(text):
        return Number(float(infinity[1] + "inf"))
    parts = _NUMBER.fullmatch(text)
    if parts is None or (parts["sign"] and parts["late_sign"]) or (parts["before"] and parts["after"]):
        return None
    plain, grouped = _UNGROUPED.fullmatch(parts["digits"]), _GROUPED.fullmatch(parts["digits"])
    if parts["exponent"]:
        grouped = None
    reading = plain or grouped
    if reading is None or not (reading["whole"] or reading["fraction"]):
        return None
    value = _value(parts, reading)
    if math.isinf(value):
        return None
    return Number(
        value,
        point=reading["point"] or "",
        group="" if plain else reading["group"],
        currency=(parts["before"] or parts["after"]).strip("%"),
        if_grouped=_value(parts, grouped) if plain and grouped else None,
    )


def _value(parts: re.Match[str], digits: re.Match[str]) -> float:
    whole = re.sub("[^0-9]", "", digits["whole"])
    text = f"{parts['sign']}{parts['late_sign']}{whole}.{digits['fraction'] or 0}"
    if parts["after"] != "%":
        return float(text + (parts["exponent"] or ""))
    # Moving the point, unlike dividing, gives 7% and 0.07 the same double.
    return float(text + parts["exponent"]) / 100 if parts["exponent"] else float(text + "e-2")
