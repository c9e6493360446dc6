"""A language, compiler and solvers for games with continuous or whole-number strategies.

The names in `__all__` are the whole public interface; every submodule is private.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gamec._api.derivation import Derivation
    from gamec._api.game import Game, load, loads
    from gamec._api.results import Equilibria, Report, Result
    from gamec.grammar.errors import GameError

__all__ = ["Derivation", "Equilibria", "Game", "GameError", "Report", "Result", "load", "loads"]
__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    """Imports on first use, so that `gamec --help` does not wait for NumPy and SymPy."""
    if name not in __all__:
        raise AttributeError(f"module 'gamec' has no attribute {name!r}")
    return getattr(import_module("gamec.grammar.errors" if name == "GameError" else "gamec._api.game"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
