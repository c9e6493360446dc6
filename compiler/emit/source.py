"""Identifiers, literals and line breaks for emitted modules. The source is ASCII, and holds no user's text as code."""

from __future__ import annotations

import builtins
import itertools
import keyword
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator

from gamec.dsl.labels import decode

WIDTH = 110
_LATIN = "a b v g d e zh z i y k l m n o p r s t u f kh ts ch sh shch _ y _ e yu ya"
_CYRILLIC = dict(zip("абвгдежзийклмнопрстуфхцчшщъыьэюя", _LATIN.replace("_", "").split(" "), strict=True))
_TOKENS = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[(\[{]|[)\]}]|, | [-+*/&|] """)


def latin_letter(sign: str) -> str:
    if sign.isascii():
        return sign if sign.isalnum() else "_"
    if unicodedata.combining(sign):
        return ""
    words = unicodedata.name(sign, "").lower().split()
    is_greek = words[:1] == ["greek"] and words[-1].isalpha()
    latin = _CYRILLIC.get(sign.lower(), words[-1].replace("lamda", "lambda") if is_greek else f"u{ord(sign):x}")
    return latin.capitalize() if sign.isupper() else latin


def ascii_name(name: str) -> str:
    """The nearest plain identifier."""
    plain = "".join(map(latin_letter, unicodedata.normalize("NFKD", name))).strip("_")
    return plain if plain[:1].isalpha() else f"v{plain}"


class Identifiers:
    def __init__(self, reserved: Iterable[str]) -> None:
        self.taken = {*reserved, *keyword.kwlist, *vars(builtins)}
        self.indices: set[str] = set()  # may be used again, but only for indices
        self._given: dict[object, str] = {}

    def of(self, thing: object, wanted: str) -> str:
        if thing not in self._given:
            name = ascii_name(wanted)
            options = itertools.chain([name, f"{name}_"], (f"{name}_{k}" for k in itertools.count(2)))
            self._given[thing] = next(
                option for option in options if option not in self.taken and option not in self.indices
            )
            self.taken.add(self._given[thing])
        return self._given[thing]


def literal(code: float) -> str:
    """A number or a label."""
    value = decode(code)
    if isinstance(value, float) and not math.isfinite(value):
        return "np.nan" if math.isnan(value) else "np.inf" if value > 0 else "-np.inf"
    return ascii(float(value) if isinstance(value, int) and abs(value) > 2**53 else value)


def tuple_of(items: list[str]) -> str:
    return f"({', '.join(items)}{',' if len(items) == 1 else ''})"


def _breaks(line: str) -> Iterator[tuple[int, int]]:
    """Each place inside brackets where the line may break, with how bad a place it is."""
    depth = 0
    for token in _TOKENS.finditer(line):
        text = token[0]
        depth += (text in "([{") - (text in ")]}")
        if depth and text == ", ":
            yield token.end(), 3 * depth
        elif depth and text[0] == " ":
            yield token.start() + 1, 3 * depth + 1 + (text[1] in "*/")


def wrapped(line: str, indent: str = "") -> str:
    """Breaks a long statement, where it is least deeply nested."""
    pieces, start, options = [], 0, list[tuple[int, int]]()
    room = WIDTH - len(indent) - 4
    for place, cost in [*_breaks(line), (len(line), 0)] if len(line) > room + 4 else ():
        while place - start > room and options:
            late = [option for option in options if option[0] - start > room // 3] or options
            end = min(late, key=lambda option: (option[1], -option[0]))[0]
            pieces.append(line[start:end].rstrip())
            start, options = end, [option for option in options if option[0] > end]
        options.append((place, cost))
    return indent + f"\n{indent}    ".join([*pieces, line[start:]])
