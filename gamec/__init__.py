"""A language, compiler and solvers for games with continuous strategies.

The names in `__all__` are the whole public interface; every submodule is private.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gamec._api.equilibria import Equilibria
    from gamec._api.game import Game, load, loads
    from gamec._api.report import Report
    from gamec._api.result import Result
    from gamec.grammar.errors import GameError

__all__ = ["Equilibria", "Game", "GameError", "Report", "Result", "load", "loads"]
__version__ = "0.1.0"

# Imported on first use, so that `gamec --help` does not wait for NumPy and SymPy.
_HOMES = {
    "Game": "_api.game", "load": "_api.game", "loads": "_api.game", "Report": "_api.report", "Result": "_api.result",
    "Equilibria": "_api.equilibria", "GameError": "grammar.errors",
}  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gamec' has no attribute {name!r}")
    return getattr(import_module(f"gamec.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
