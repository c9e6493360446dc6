"""Writes files so that a reader sees the old content or the new, never a part."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from gamec.grammar.errors import GameError


def check_writable(path: str, *inputs: str | None) -> None:
    """Fail before a long run, not after it."""
    target = Path(path)
    if target.is_dir() or not target.resolve().parent.is_dir():
        raise GameError("cannot write here: " + ("it is a folder" if target.is_dir() else "no such folder"), file=path)
    if any(name and Path(name).resolve() == target.resolve() for name in inputs):
        raise GameError("this would overwrite an input; choose another name", file=path)


@contextmanager
def replacing(path: str | os.PathLike[str], *, binary: bool = False) -> Iterator[IO[Any]]:
    target = Path(path)
    is_device = target.exists() and not target.is_file()  # /dev/stdout or a pipe must not be replaced
    target = target if is_device else target.resolve()
    draft = target if is_device else target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        with open(draft, "wb") if binary else open(draft, "w", encoding="utf-8", newline="") as file:
            yield file
        if not is_device:
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            draft.replace(target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise GameError(f"cannot write here: {error.strerror}", file=os.fspath(path)) from None
    finally:
        if not is_device:
            draft.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as file:
        file.write(text)
