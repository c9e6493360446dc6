"""Pieces of a LaTeX document that compiles with any engine and the standard packages, whatever the model's names."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

from gamec._rendering.terminal import printable
from gamec.compiler.emit.source import latin_letter
from gamec.compiler.symbolic.breaking import break_latex
from gamec.compiler.symbolic.latex import greek_command

_WIDTH = 84  # digits across the text, less a margin for the error of the estimate
_NARROWEST = 12  # digits, for a formula beside a remark
_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=1in]{geometry}
\usepackage{amsmath,amssymb,graphicx}
\sloppy
\setlength{\parindent}{0pt}
% \formulaline{indent}{formula}, scaled down if it could not be broken to fit.
\newcommand{\formulaline}[2]{\par\sbox0{\hspace*{#1}$\displaystyle #2$}%
  \ifdim\wd0>\linewidth\resizebox{\linewidth}{!}{\usebox0}\else\usebox0\fi\par\smallskip}
% \spelled{letters}{in Latin letters}: the first needs XeLaTeX or LuaLaTeX, and a main font that has them.
\def\ifinfont#1#2\relax#3#4{\iffontchar\font`#1 #3\else#4\fi}
\ifdefined\Umathchar
  \DeclareRobustCommand{\spelled}[2]{\ifinfont#1\relax{#1}{\textsf{#2}}}
\else
  \DeclareRobustCommand{\spelled}[2]{\textsf{#2}}
\fi"""
_ESCAPES = {
    **{sign: "\\" + sign for sign in "_$%#&"},
    **{sign: f"${sign}$" for sign in "<>|"},
    "{": r"$\{$", "}": r"$\}$", "\\": r"$\backslash$", "^": r"\^{}", "~": r"\~{}", '"': r"\texttt{\char34}",
    "`": r"\`{}",
}  # fmt: skip
_SIGNS = {
    "·": r"$\cdot$", "–": "--", "—": "---", "−": "$-$", "≤": r"$\leq$", "≥": r"$\geq$", "≠": r"$\neq$", "…": r"\dots{}",
    "×": r"$\times$", "∞": r"$\infty$", "°": r"$^\circ$", "’": "'", "‘": "`", "“": "``", "”": "''", "ß": r"\ss{}",
    "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "ł": r"\l{}", "Ł": r"\L{}", "ı": r"\i{}",
}  # fmt: skip
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
_NOT_ASCII = re.compile(r"[^\x00-\x7f]+")


def _typeset_letter(letter: str) -> str | None:
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"${command}$" if (command := greek_command(letter)) else _SIGNS.get(letter)


def _foreign(run: str) -> str:
    """Text that is not ASCII. pdfLaTeX has no font for most of it."""
    letters = list(map(_typeset_letter, run))
    if None not in letters:
        return "".join(filter(None, letters))
    latin = "".join(map(latin_letter, unicodedata.normalize("NFKD", run))).replace("_", "-")
    return rf"\spelled{{{run}}}{{{latin}}}"


def prose(text: str) -> str:
    escaped = "".join(_ESCAPES.get(sign, sign) for sign in printable(text))
    return _NOT_ASCII.sub(lambda run: _foreign(run[0]), escaped)


def unbroken(latex: str, indent: int = 1) -> str:
    typeset = _NOT_ASCII.sub(lambda run: rf"\text{{{_foreign(run[0])}}}", latex)
    return rf"\formulaline{{{indent}em}}{{{typeset}}}"


def display(latex: str, note: str = "") -> str:
    """A formula on as many lines as it needs, with a remark after it."""
    first, *rest = break_latex(latex, _WIDTH)
    remark = rf"\text{{\small({prose(note)})}}" if note else ""
    if remark and not rest and len(break_latex(latex, max(_WIDTH - len(note), _NARROWEST))) == 1:
        return f"{unbroken(first).removesuffix('}')} \\qquad {remark}}}\n\\smallskip"
    boxes = [unbroken(first), *(unbroken("{}" + line, 3) for line in rest)]
    return "\n".join([*boxes, *[rf"\formulaline{{3em}}{{{remark}}}"] * bool(note), r"\smallskip"])


def document(title: str | None, body: Iterable[str]) -> str:
    heading = [rf"\section*{{{prose(title)}}}"] if title else []
    return "\n".join([_PREAMBLE, r"\begin{document}", *heading, *body, r"\end{document}"])
