"""Labels as floats, so that sets, subscripts and params are all plain NumPy arrays."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from gamec.dsl.array_types import Bools, Floats

Label: TypeAlias = int | str

# Texts take consecutive doubles in a narrow band near -7e299, where no model keeps a number.
_FIRST_CODE = -(2.0**996) * 1.0625
_STEP = 2.0**944
_LAST_CODE = _FIRST_CODE - _STEP * 2**32
_codes: dict[str, float] = {}
_texts: dict[float, str] = {}
_NEEDS_QUOTES = re.compile(r'[,\[\]"]|^\s*[-+]?\d+\s*$|^$')


def encode(label: float | str) -> float:
    if not isinstance(label, str):
        return float(label)
    if label not in _codes:
        code = _FIRST_CODE - _STEP * len(_codes)
        _codes[label], _texts[code] = code, str(label)
    return _codes[label]


def decode(code: float) -> int | float | str:
    if code in _texts:
        return _texts[code]
    return int(code) if abs(code) < 2**63 and code == int(code) else float(code)


def is_text(codes: Floats) -> Bools:
    return (codes <= _FIRST_CODE) & (codes >= _LAST_CODE)


def is_known_text(word: str) -> bool:
    return word in _codes


def spell(code: float) -> str:
    """A label as results print it."""
    label = decode(code)
    if isinstance(label, str) and _NEEDS_QUOTES.search(label):
        return json.dumps(label, ensure_ascii=False)
    return str(label)


def entry_name(name: str, key: Iterable[float]) -> str:
    subscripts = ",".join(spell(float(code)) for code in key)
    return f"{name}[{subscripts}]" if subscripts else name


def entry_names(name: str, columns: tuple[Floats, ...], size: int) -> list[str]:
    if not columns:
        return [name] * size
    spelled = [map(spell, c.tolist()) if is_text(c).any() else map(str, c.astype(np.int64).tolist()) for c in columns]
    return [f"{name}[{key}]" for key in map(",".join, zip(*spelled, strict=True))]
