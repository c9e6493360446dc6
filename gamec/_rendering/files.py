"""Writes files so that a reader sees the old content or the new, never a part."""

from __future__ import annotations

import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from gamec.grammar.errors import GameError

_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def is_same_file(first: str | Path, second: str | Path) -> bool:
    """Through links and other spellings too. A device such as /dev/null holds nothing to lose."""
    try:
        return os.path.samefile(first, second) and os.path.isfile(first)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def _draft_of(target: Path) -> Path:
    """Its name is short, since the target's may be as long as the file system allows."""
    return target.with_name(f".gamec.{os.getpid()}.{zlib.crc32(os.fsencode(target.name)):08x}.part")


def check_writable(path: str) -> None:
    """Fail before a long run, not after it: this tries all that `replacing` will need."""
    try:
        if reason := _obstacle(path):
            raise GameError(f"cannot write here: {reason}", file=path)
    except OSError as error:
        raise GameError(f"cannot write here: {error.strerror}", file=path) from None


def _obstacle(path: str) -> str | None:
    target = Path(os.path.realpath(path))
    if target.is_dir() or path.endswith(os.sep):
        return "it is a folder"
    with suppress(FileNotFoundError, NotADirectoryError):
        mode = os.stat(path).st_mode
        # Renaming would replace a read-only file, and an administrator could write to it.
        if not (mode & _WRITABLE and os.access(path, os.W_OK)):
            return "the file is read-only"
        if not stat.S_ISREG(mode):
            return None
    if not target.parent.is_dir():
        return "no such folder"
    _draft_of(target).touch()
    _draft_of(target).unlink()
    return None


@contextmanager
def replacing(path: str | os.PathLike[str], *, binary: bool = False) -> Iterator[IO[Any]]:
    target = Path(path)
    is_device = target.exists() and not target.is_file()  # /dev/stdout or a pipe must not be replaced
    target = target if is_device else target.resolve()
    draft = target if is_device else _draft_of(target)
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
