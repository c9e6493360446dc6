"""Reads the functions of an --externs file."""

from __future__ import annotations

import hashlib
import inspect
import os
import sys
import traceback
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from gamec.grammar.errors import GameError


class _Function:
    """A function of the file. What it prints goes to stderr, and another process can load it again by name."""

    def __init__(self, path: str, name: str, function: Callable[..., float]) -> None:
        self._path, self._name, self._function = path, name, function
        with suppress(TypeError, ValueError):
            self.__signature__ = inspect.signature(function, follow_wrapped=False)

    def __call__(self, *arguments: Any) -> float:
        with redirect_stdout(sys.stderr):
            return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _reloaded, (self._path, self._name)


def load_externs(path: str | os.PathLike[str]) -> dict[str, Callable[..., float]]:
    """Runs the file, as an import would, and gives everything in it that can be called."""
    whole = str(Path(path).resolve())
    names = vars(_run(os.fspath(path), whole))
    return {name: _Function(whole, name, value) for name, value in names.items() if callable(value)}


def _module_name(whole: str) -> str:
    return f"_gamec_externs_{hashlib.sha256(os.fsencode(whole)).hexdigest()[:12]}"


def _reloaded(whole: str, name: str) -> _Function:
    module = sys.modules.get(_module_name(whole)) or _run(whole, whole)
    return _Function(whole, name, getattr(module, name))


def _run(shown: str, whole: str) -> ModuleType:
    try:
        source = Path(whole).read_bytes()
    except OSError as error:
        raise GameError(f"cannot read the externs: {error.strerror}", file=shown) from None
    module = ModuleType(_module_name(whole))
    module.__file__ = whole
    sys.modules[module.__name__] = module  # dataclasses and pickle look for it there
    if (folder := str(Path(whole).parent)) not in sys.path:
        sys.path.append(folder)  # it may import its neighbours, which must not hide a library
    try:
        with redirect_stdout(sys.stderr):
            exec(compile(source, whole, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[module.__name__]
        raise _failure(error, shown, whole) from None
    return module


def _failure(error: BaseException, shown: str, whole: str) -> GameError:
    if isinstance(error, SyntaxError) and error.filename in (whole, None):
        return GameError(f"this is not valid Python: {error.msg}", file=shown, line=error.lineno, column=error.offset)
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == whole]
    message = f"loading the externs raised {type(error).__name__}: {error}"
    return GameError(message, file=shown, line=lines[-1] if lines else None)
