"""Bytes on disk to text, whichever program saved them."""

from __future__ import annotations

import codecs
import os
import re
import unicodedata
from pathlib import Path

from gamec.grammar.errors import GameError

MAX_FILE_BYTES = 256 * 2**20

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ("cp1252", "cp1251", "cp1250", "cp866", "koi8-r", "mac-roman", "cp850")  # Ties go to the earlier.
_SIGNATURES = {
    b"PK\x03\x04": "a zip archive or an office document",
    b"\xd0\xcf\x11\xe0": "an office document",
    b"%PDF-": "a PDF",
    b"{\\rtf": "rich text",
    b"\x1f\x8b": "a gzip archive",
    b"\x93NUMPY": "a NumPy array",
}
_LINE_END = re.compile("\r*\n|[\r\x85\u2028\u2029]")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
_PUNCTUATION = frozenset("\xa0\xad‘’‚“”„«»–—…·×°²³€£§№±÷©®½¼•")


def read_text(path: Path, what: str, limit: int = MAX_FILE_BYTES) -> str:
    """The text of a file, with "\\n" for every line end. `what` names its role in messages."""
    return decode(read_bytes(path, what, limit), str(path), what)


def read_bytes(path: Path, what: str, limit: int = MAX_FILE_BYTES) -> bytes:
    chunks: list[bytes] = []
    try:
        with open(path, "rb") as stream:
            # A pipe has no size to ask for, so the limit is also kept while reading.
            size = os.fstat(stream.fileno()).st_size
            while size <= limit and (chunk := stream.read(2**20)):
                chunks.append(chunk)
                size = max(size, (len(chunks) - 1) * 2**20 + len(chunk))
    except FileNotFoundError:
        raise GameError(f"cannot read the {what}: no such file{_similar_file(path)}", file=str(path)) from None
    except (OSError, ValueError) as error:
        reason = "it is a folder" if os.path.isdir(path) else str(getattr(error, "strerror", error)).lower()
        raise GameError(f"cannot read the {what}: {reason}", file=str(path)) from None
    if size > limit:
        raise GameError(f"the {what} is larger than the limit of {limit / 2**20:g} MiB", file=str(path))
    return b"".join(chunks)


def decode(data: bytes, name: str, what: str) -> str:
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise GameError(f"the {what} is {kind}, not text; save it as plain text", file=name)
    encoding = next((e for mark, e in _MARKS if data.startswith(mark)), None) or _unmarked_utf16(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or _mostly_utf8(data):
            line = data[: error.start].decode(encoding or "utf-8", "ignore").count("\n") + 1
            message = f"the {what} is {(encoding or 'utf-8').upper()} with damaged or foreign bytes; save it as UTF-8"
            raise GameError(message, file=name, line=line) from None
        text = "\0" if b"\0" in data else _decode_code_page(data, name, what)
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z.
    if control := _CONTROL.search(text):
        message = f"the {what} is not plain text: it holds binary data or a control character"
        raise GameError(message, file=name, line=text.count("\n", 0, control.start()) + 1)
    return _LINE_END.sub("\n", text) if any(end in text for end in "\r\x85\u2028\u2029") else text


def _similar_file(path: Path) -> str:
    try:
        names = os.listdir(Path(path).parent)[:2000]
    except OSError:
        return ""
    import difflib

    by_lower = {name.lower(): name for name in sorted(names)}
    close = difflib.get_close_matches(Path(path).name.lower(), by_lower, 1, 0.8)
    return f"; did you mean '{by_lower[close[0]]}'?" if close else ""


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits, signs and line ends put a zero in every second byte."""
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if len(data) % 2 or max(even, odd) <= 8 * min(even, odd) or max(even, odd) < min(len(data), 4096) / 16:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _mostly_utf8(data: bytes) -> bool:
    text = data[: 2**20].decode("utf-8", "replace")
    damaged = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - damaged > 2 * damaged > 0 and b"\0" not in data


def _decode_code_page(data: bytes, name: str, what: str) -> str:
    """Choose the code page in which the words look like words.

    A table often has only one or two such words, too few for statistical detection, which is the fallback.
    """
    foreign = (word for word in re.finditer(rb"[A-Za-z\x80-\xff]+", data) if not word[0].isascii())
    words = {word[0] for word, _ in zip(foreign, range(2000), strict=False)}
    faults: dict[str, int] = {}
    for page in _CODE_PAGES:
        try:
            data.decode(page)
        except UnicodeDecodeError:
            continue
        faults[page] = sum(not _looks_like_word(word.decode(page)) for word in words)
    best = min(faults, key=faults.__getitem__)
    if faults[best] <= len(words) / 4:
        return data.decode(best)

    from charset_normalizer import from_bytes

    match = from_bytes(data).best()
    # Short of this much agreement with a language, the guess turns labels into noise.
    if match is None or match.coherence < 0.2 or len(words) < 8:
        raise GameError(f"cannot tell the encoding of the {what}; save it as UTF-8", file=name)
    return str(match)


def _looks_like_word(text: str) -> bool:
    if any(not c.isalpha() and c not in _PUNCTUATION for c in text) or re.search(r"\w[‚„£§°²³]+[a-z]|^£\w", text):
        return False
    for word in re.findall(r"[^\W\d_²³]+", text):
        scripts = {unicodedata.name(c, "").split(" ")[0] for c in word} - {"MICRO", "MASCULINE", "FEMININE"}
        all_accented = scripts == {"LATIN"} and len(word) > 1 and not any(c.isascii() for c in word)
        inverted_case = len(word) > 3 and word[0].islower() and word[1:].isupper()
        stray_capital = any(a.islower() and b.isupper() and ord(b) < 0x400 and not b.isascii()
                            for a, b in zip(word, word[1:], strict=False))  # fmt: skip
        if len(scripts) > 1 or all_accented or inverted_case or stray_capital:
            return False
    return True
