"""Breaks a printed formula into lines, at its loosest operators. It works on the strings, whoever printed them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

INDENT = 4  # characters, for each line but the first
# What a break costs, by the word that it comes before. Each level of brackets adds _NESTED, and each line _LINE.
_CLAUSE, _RELATION, _TERM, _FACTOR, _ANYWHERE, _NESTED, _LINE = 0, 2, 3, 8, 40, 4, 12
_RAGGED = 8  # for a line that is all but empty
_WORDS = {
    **dict.fromkeys(["or", "and", "for", "if", "then", "else", "where", r"\quad", r"\qquad"], _CLAUSE),
    **dict.fromkeys(["=", "<=", ">=", "<", ">", r"\leq", r"\geq", r"\wedge", r"\vee"], _RELATION),
    **dict.fromkeys("+-", _TERM),
    **dict.fromkeys(["*", "/", r"\cdot", r"\,"], _FACTOR),
}


class _Piece(NamedTuple):
    text: str
    width: float
    cost: float  # of a break before it


def _lines(pieces: Sequence[_Piece], width: float) -> list[str]:
    """The cheapest breaks, by dynamic programming. A piece that is too wide gets a line of its own."""
    least, starts = [0.0], [0]
    for end in range(1, len(pieces) + 1):
        options, used = list[tuple[float, int]](), 0.0
        for start in range(end - 1, -1, -1):
            used, room = used + pieces[start].width, width - INDENT * bool(start)
            if used > room and options:
                break
            ragged = _RAGGED * max(0.0, 1 - used / room) ** 2 * (end < len(pieces))
            options.append((least[start] + pieces[start].cost + _LINE + ragged, start))
        cost, start = min(options)
        least.append(cost)
        starts.append(start)
    lines, end = [], len(pieces)
    while end:
        lines.append("".join(piece.text for piece in pieces[starts[end] : end]))
        end = starts[end]
    return lines[::-1]


def break_text(text: str, width: int) -> list[str]:
    """Lines of at most `width` characters, with their indents. Names, numbers and quoted labels stay whole."""
    if len(text) <= width:
        return [text]
    pieces, depth, before = [], 0, ""
    for piece in re.findall(r' *(?:"(?:[^"\\]|\\.)*"|[^ ])+', text):
        cost = _CLAUSE if before.endswith(",") else _WORDS.get(piece.strip(), _ANYWHERE)
        pieces.append(_Piece(piece, len(piece), cost + _NESTED * depth))
        before = re.sub(r'"(?:[^"\\]|\\.)*"', "", piece)
        depth += sum(map(before.count, "([{")) - sum(map(before.count, ")]}"))
    return [" " * INDENT + line.lstrip() if k else line for k, line in enumerate(_lines(pieces, width))]


def break_latex(latex: str, width: int) -> list[str]:
    """Lines about as wide as `width` digits, each a formula by itself. The caller indents all but the first.

    A fraction or a root that is wider than a line is written with / or as a power.
    """
    atoms = _Parser(latex).row()
    if sum(atom.width for atom in atoms) <= width:
        return [latex]
    return _lines(list(_joined(_pieces(atoms, 0, width - INDENT))), width)


# Rough widths, in digits, of Computer Modern in a display.
_SCRIPT, _OPERATOR, _BRACKET, _CAPITAL, _BIG = 0.75, 2.6, 1.2, 1.5, 3.2
_BIG_OPERATORS = (r"\sum", r"\prod", r"\max", r"\min")
_NAMED = re.compile(r"\\(log|exp|sin|cos|tan|sinh|cosh|tanh|arcsin|arccos|arctan|min|max)")
_WRAPPERS = (r"\mathrm", r"\mathbf", r"\mathit", r"\text", r"\operatorname")
_WIDTHS = {
    **dict.fromkeys([*"+-=<>", r"\leq", r"\geq", r"\neq", r"\in", r"\wedge", r"\vee", r"\ldots"], _OPERATOR),
    " ": 0.0, r"\,": 0.4, "\\ ": 0.7, r"\cdot": 1.5, r"\quad": 2.0, r"\qquad": 4.0, r"\sum": _BIG, r"\prod": _BIG,
}  # fmt: skip
_KEPT_WHOLE = 0.7  # of a line: a narrower bracket moves to the next line rather than break


@dataclass
class _Atom:
    """`head` is its first token, and `parts` its arguments, or what stands between its brackets."""

    head: str
    text: str
    width: float
    parts: list[list[_Atom]] = field(default_factory=list)
    brackets: tuple[str, str] = ("(", ")")
    scripts: str = ""


def _width(atoms: Sequence[_Atom]) -> float:
    return sum(atom.width for atom in atoms)


class _Parser:
    def __init__(self, latex: str) -> None:
        self._tokens, self._at = re.findall(r"\\[A-Za-z]+|\\.|[0-9.]+|.", latex, re.DOTALL), 0

    def _next(self) -> str:
        self._at += 1
        return self._tokens[self._at - 1] if self._at <= len(self._tokens) else ""

    def _peek(self) -> str:
        return self._tokens[self._at] if self._at < len(self._tokens) else ""

    def row(self) -> list[_Atom]:
        atoms = []
        while self._peek() not in ("", "}", r"\right"):
            atoms.append(self._scripted())
        return atoms

    def _scripted(self) -> _Atom:
        atom, widths = self._atom(), [0.0]
        while self._peek() in ("_", "^"):
            sign, script = self._next(), self._atom()
            atom.scripts += sign + script.text
            widths.append(_SCRIPT * script.width)
        atom.width = max(atom.width, *widths) if atom.head in _BIG_OPERATORS else atom.width + max(widths)
        atom.text += atom.scripts
        return atom

    def _atom(self) -> _Atom:
        start, atom = self._at, _Atom(self._next(), "", 0.0)
        if atom.head == "{":
            atom.parts = [self.row()]
            atom.width = _width(atom.parts[0])
            self._next()
        elif atom.head == r"\left":
            opening, atom.parts, _ = self._next(), [self.row()], self._next()
            atom.brackets, atom.width = (opening, self._next()), _width(atom.parts[0]) + 2 * _BRACKET
        elif atom.head in (r"\frac", r"\sqrt", *_WRAPPERS):
            atom.parts = [[self._atom()] for _ in range(2 if atom.head == r"\frac" else 1)]
            atom.width = max(map(_width, atom.parts)) + {r"\frac": 0.5, r"\sqrt": 2.0}.get(atom.head, 0.0)
        elif atom.head in _WIDTHS:
            atom.width = _WIDTHS[atom.head]
        elif atom.head.startswith("\\"):
            atom.width = len(atom.head) if _NAMED.fullmatch(atom.head) else _BRACKET
        else:
            atom.width = _CAPITAL if atom.head.isupper() or not atom.head.isascii() else len(atom.head)
        atom.text = "".join(self._tokens[start : self._at])
        return atom


def _pieces(atoms: Sequence[_Atom], depth: int, room: float) -> Iterator[_Piece]:
    """An infinite cost forbids the break."""
    before, inside = None, 0  # plain brackets, as of a tuple
    for atom in atoms:
        if atom.head == " ":
            yield _Piece(" ", 0.0, math.inf)
            continue
        cost = _break_cost(before, atom) + _NESTED * depth + _ANYWHERE * max(inside, 0)
        inside += (atom.head in ("(", r"\{")) - (atom.head in (")", r"\}"))
        first, *rest = _opened(atom, depth, room) or [_Piece(atom.text, atom.width, 0.0)]
        yield from (first._replace(cost=cost), *rest)
        before = atom


def _break_cost(before: _Atom | None, atom: _Atom) -> float:
    if before is None or before.head in _WORDS:
        return math.inf
    if before.text.startswith(r"\mathrm{,") and before.text.endswith(" }"):
        return _CLAUSE
    if atom.text.startswith("\\mathrm{\\ ") or (before.head in (",", ";") and atom.head not in _WORDS):
        return _RELATION
    return _ANYWHERE if before.head in _BIG_OPERATORS else _WORDS.get(atom.head, math.inf)


def _opened(atom: _Atom, depth: int, room: float) -> list[_Piece] | None:
    """A wide atom's pieces. \\left and \\right cannot span lines, so their brackets get a fixed size."""

    def bracketed(inside: Sequence[_Atom], after: str, brackets: tuple[str, str] = ("(", ")")) -> list[_Piece]:
        opening, closing = (rf"\Big{side}{sign} " for side, sign in zip("lr", brackets, strict=True))
        tail = _Piece(closing.rstrip() + after + " ", _BRACKET + bool(after), math.inf)
        return [_Piece(opening, _BRACKET, math.inf), *_pieces(inside, depth + 1, room), tail]

    if atom.width <= room * (_KEPT_WHOLE if atom.head in (r"\left", "{") else 1.0):
        return None
    if atom.head == r"\left":
        return bracketed(atom.parts[0], atom.scripts, atom.brackets)
    if atom.head == "{" and atom.parts[0] and (len(atom.parts[0]) == 1 or not atom.scripts):
        if len(atom.parts[0]) == 1 and atom.parts[0][0].scripts and atom.scripts:
            return None
        *rest, last = _pieces(atom.parts[0], depth, room)
        return [*rest, last._replace(text=last.text + atom.scripts)]
    if atom.head == r"\sqrt" and not atom.scripts:
        return bracketed(atom.parts[0], "^{1/2}")
    if atom.head == r"\frac" and not atom.scripts:
        over = _Piece("/ ", _OPERATOR, _FACTOR + _NESTED * depth)
        return [*bracketed(atom.parts[0], ""), over, *bracketed(atom.parts[1], "")]
    return None


def _joined(pieces: Iterator[_Piece]) -> Iterator[_Piece]:
    """With each piece that may not begin a line added to the one before."""
    current = next(pieces)._replace(cost=0.0)
    for piece in pieces:
        if piece.cost == math.inf:
            current = current._replace(text=current.text + piece.text, width=current.width + piece.width)
        else:
            yield current
            current = piece
    yield current
