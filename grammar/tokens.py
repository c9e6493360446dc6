"""Text to lark tokens, with pasted symbols read as their plain forms."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator

from lark import Token

from gamec.grammar.errors import GameError, Place, Source

MAX_NESTING = 100
MAX_CHARACTERS = 20_000_000
MAX_TOKENS = 500_000

RESERVED = {
    **{word: f"_{word.upper()}" for word in ("game", "set", "param", "let", "extern", "clear", "var")},
    **{word: f"_{word.upper()}" for word in ("for", "if", "then", "else")},
    **{word: word.upper() for word in ("player", "system", "leader", "maximize", "minimize", "subject", "shared")},
    **{word: word.upper() for word in ("in", "and", "or", "not")},
}
# Keywords only where a name cannot stand.
UNRESERVED = {
    "to": "_TO", "weight": "_WEIGHT", "start": "START", "stage": "STAGE", "integer": "INTEGER", "binary": "BINARY",
    "assume": "ASSUME", "default": "_DEFAULT", "maximise": "MAXIMIZE", "minimise": "MINIMIZE",
}  # fmt: skip

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"  # Python counts these as letters, which would make x² a name.
_WORD = rf"[^\W\d{_RAISED}](?:[^\W{_RAISED}]|[\u0300-\u036f\u0900-\u0963\u0981-\u0dff\u0e31-\u0e4e])*+"
_NUMBER = r"(?:[0-9]++(?:\.(?!\.)[0-9]*+)? | \.[0-9]++)(?:[eE][-+−]?[0-9]++)?"
# A list of more numbers than an array can have subscripts is one token, which spares the parser a pasted matrix.
_PATTERN = re.compile(
    rf"""(?P<blank>[\s\ufeff\u200b-\u200f\u2060-\u2064\xad]+ | \#[^\n]*)
    | (?P<NUMBERS>\[ (?:\s*+ -?{_NUMBER} \s*+ ,){{32,}}+ \s*+ (?:-?{_NUMBER} \s*+)? \])
    | (?P<NUMBER>{_NUMBER})
    | (?P<SUCH_THAT>[sS]\.[tT]\.(?!\.))
    | (?P<DOTTED>{_WORD}(?:\.{_WORD})+)
    | (?P<NAME>{_WORD})
    | (?P<STRING>"(?:[^"\\\n]|\\.)*+["] | [“„”"][^“”"\n]{{0,999}}+[”“"] | ‘[^’\n]{{0,999}}+’ | (?<![\w)\]])'[^'\n]*+')
    | (?P<symbol>\*\* | \.\.\.? | [<>=!:]= | =[<>] | <> | && | \|\| | /[/*] | .)""",
    re.VERBOSE,
)
_PLAIN = {
    "≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!=", "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*",
    "∗": "*", "∙": "*", "÷": "/", "‐": "-", "‑": "-", "≦": "<=", "≧": ">=", "**": "^", "∈": "in", "∊": "in",
}  # fmt: skip
_SYMBOLS = {
    **dict.fromkeys(("<=", ">=", "==", "!=", "<", ">"), "RELATION"),
    **dict.fromkeys("+-", "SIGN"),
    **dict.fromkeys("*/@", "TIMES"),
    "^": "_POWER", "in": "IN", "∞": "INFINITY", "=": "EQUALS", ":": "COLON", ";": "SEMICOLON", ",": "COMMA",
    "..": "_DOTS", "(": "LPAR", ")": "RPAR", "[": "LSQB", "]": "RSQB", "{": "LBRACE", "}": "RBRACE",
}  # fmt: skip
_CLOSING = {"(": ")", "[": "]", "{": "}"}


def place_of(token: Token, source: Source) -> Place:
    return Place(source, token.line or 1, token.column or 1)


def tokenize(source: Source) -> list[Token]:
    if len(source.text) > MAX_CHARACTERS:
        raise GameError(f"the model is longer than the limit of {MAX_CHARACTERS:,} characters", file=source.name)
    return list(_checked(_scan(source.text), source))


def _scan(whole: str) -> Iterator[Token]:
    line, line_start = 1, 0
    for match in _PATTERN.finditer(whole):
        kind, text = match.lastgroup or "", match.group()
        if kind == "symbol":
            text = _PLAIN.get(text, text)
            kind = _SYMBOLS.get(text, "STRAY")
        if kind != "blank":
            plain = text if text.isascii() else unicodedata.normalize("NFC", text.replace("\xa0", " "))
            yield Token(kind, plain, match.start(), line, match.start() - line_start + 1)
        if "\n" in text:
            line, line_start = line + text.count("\n"), match.start() + text.rindex("\n") + 1


def _checked(tokens: Iterator[Token], source: Source) -> Iterator[Token]:
    """The same tokens, so long as brackets and quotes pair up and the limits hold."""
    opened: list[Token] = []
    for count, token in enumerate(tokens):
        yield token
        if count == MAX_TOKENS:
            message = f"the model has more than the limit of {MAX_TOKENS:,} words and signs; use sets, and read(...)"
            raise GameError(message, place_of(token, source))
        if token.type in ("LPAR", "LSQB", "LBRACE"):
            opened.append(token)
            if len(opened) > MAX_NESTING:
                raise GameError(f"brackets nest more than {MAX_NESTING} deep", place_of(token, source))
        elif token.type in ("RPAR", "RSQB", "RBRACE"):
            if not opened or _CLOSING[opened[-1]] != token:
                raise _mismatch(opened, token, source)
            opened.pop()
        elif token.type == "STRAY" and token in '"“„‘':
            raise GameError("this quote is not closed on its line", place_of(token, source))
    if opened:
        raise GameError(f"this '{opened[-1]}' is never closed", place_of(opened[-1], source))


def _mismatch(opened: list[Token], token: Token, source: Source) -> GameError:
    if not opened or (opened == ["{"] and opened[-1].line != token.line):
        return GameError(f"this '{token}' closes nothing", place_of(token, source))
    found = f"found '{token}' at line {token.line}, column {token.column}"
    hint = "; an interval is always written [low, high], even with inf" if opened[-1] + token in ("[)", "(]") else ""
    return GameError(f"this '{opened[-1]}' is never closed: {found}{hint}", place_of(opened[-1], source))
