"""What a game is built from."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gamec.grammar.errors import Source

Externs = Mapping[str, Callable[..., float]]


@dataclass(frozen=True)
class Recipe:
    """All that it takes to build a game again, in this process or another."""

    source: Source
    folder: Path
    params: Mapping[str, object] = field(default_factory=dict)
    externs: Externs = field(default_factory=dict)
    fixed: Mapping[str, Any] = field(default_factory=dict)
