"""Labels that a reader would take for one and the same."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator

from gamec.grammar.errors import appearance

# Spaces and punctuation, but for what carries meaning: the marks in 1.1 and 1-12, and the signs of A+, A- and -1.
_IDLE = re.compile(r"(?!(?<=[0-9])[^\w\s][0-9]|-$|^-)[^\w+<>=#*$€£¥]|_")


def _skeleton(label: str) -> str:
    letters = appearance(label).casefold()
    if letters.isalnum():
        return letters
    # Vowel signs, as in Devanagari, are no word characters to `re`.
    return _IDLE.sub(lambda idle: idle[0] * unicodedata.category(idle[0]).startswith("M"), letters)


def lookalikes(labels: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Each label that looks like an earlier one, after that one."""
    seen: dict[str, str] = {}
    for label in labels:
        if (skeleton := _skeleton(label)) and (first := seen.setdefault(skeleton, label)) != label:
            yield first, label


def difference(first: str, second: str) -> str:
    if first.casefold() == second.casefold():
        return "letter case"
    if appearance(first) == appearance(second):
        return f"Unicode form ({first!a} and {second!a})"
    if "".join(first.split()) == "".join(second.split()):
        return "spacing"
    return "case, spacing or punctuation"
