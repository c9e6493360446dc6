"""Small pieces of HTML. Plain strings are always escaped; only `Markup` passes as it is."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element

from gamec._rendering.terminal import printable
from gamec.compiler.symbolic.breaking import break_latex
from gamec.compiler.symbolic.formulas import Formula

_LONGEST_FORMULA = 6000  # characters: beyond reading, and slow to typeset
_FORMULA_WIDTH = 84  # digits: it fits the page, and a notebook's cell
_MATH_TAGS = {
    *("mfrac", "mi", "mn", "mo", "mover", "mroot", "mrow", "mspace", "msqrt", "mstyle", "msub", "msubsup", "msup"),
    *("mtext", "munder", "munderover"),
}
_MATH_ATTRIBUTES = {"fence", "form", "mathvariant", "maxsize", "minsize", "stretchy", "width"}

# The colours are translucent or inherited, so that they suit a light or a dark notebook alike.
STYLE = """
.gamec table { border-collapse: collapse; margin: 0 0 1em }
.gamec caption { caption-side: top; text-align: left; font-weight: 600; padding: 0 .7em .2em; color: inherit }
.gamec td, .gamec th { text-align: left; vertical-align: top; padding: .2em .7em; border-top: 1px solid #8884 }
.gamec th { font-weight: 400; opacity: .7 }
.gamec .numbers td + td, .gamec .numbers th + th { text-align: right; font-variant-numeric: tabular-nums }
.gamec .tables { display: flex; flex-wrap: wrap; gap: 0 2em; align-items: flex-start; overflow-x: auto }
.gamec .verdict { padding: .6em .9em; border-left: 4px solid; margin: 1em 0 }
.gamec .verdict p { margin: .2em 0 }
.gamec .good { border-color: #009e73; background: #009e7318 }
.gamec .unsure { border-color: #e69f00; background: #e69f0020 }
.gamec .bad { border-color: #d03040; background: #d0304018 }
.gamec span.good, .gamec span.unsure, .gamec span.bad { padding: 0 .4em; border-radius: 3px; white-space: nowrap }
.gamec .formula { overflow: auto hidden; padding: .5em 0 }
.gamec .formula div + div { padding: .2em 0 0 2em }
.gamec math { font-size: 1.1em;
  font-family: "Cambria Math", "STIX Two Math", "Latin Modern Math", "DejaVu Math TeX Gyre", math }
.gamec pre { padding: .8em; background: #8881; white-space: pre-wrap; font-size: .9em; line-height: 1.4 }
.gamec pre .keyword { color: #2a7fbf; font-weight: 600 }
.gamec pre .comment { color: #888; font-style: italic }
.gamec pre .literal { color: #c8641e }
"""


class Markup(str):
    """Text that is HTML already."""


def joined(parts: Iterable[str]) -> Markup:
    return Markup("".join(part if isinstance(part, Markup) else html.escape(printable(part)) for part in parts))


def tag(name: str, *children: str, kind: str = "") -> Markup:
    return Markup(f"""<{name}{f' class="{kind}"' if kind else ""}>{joined(children)}</{name}>""")


def table(rows: Iterable[Sequence[str]], caption: str = "", header: Sequence[str] = (), kind: str = "") -> Markup:
    """Nothing, if there are no rows."""
    if not (body := [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]):
        return Markup()
    top = [tag("caption", caption)] if caption else []
    top += [tag("tr", *(tag("th", cell) for cell in header))] if header else []
    return tag("table", *top, *body, kind=kind)


def source(text: str) -> Markup:
    from pygments.token import Comment, Keyword, Literal, Operator

    from gamec.grammar.highlighting import GameLexer

    kinds = {Keyword: "keyword", Operator.Word: "keyword", Comment: "comment", Literal: "literal"}
    parts = []
    for token, words in GameLexer().get_tokens(text):
        kind = next((name for family, name in kinds.items() if token in family), None)
        escaped = Markup(html.escape("".join(c if c in "\n\t" else printable(c) for c in words)))
        parts.append(tag("span", escaped, kind=kind) if kind else escaped)
    return tag("pre", *parts)


def formula(line: Formula) -> Markup:
    """MathML, which browsers draw by themselves but do not break; plain text for a formula that is too long."""
    from latex2mathml.converter import convert_to_element

    if len(line.latex) <= _LONGEST_FORMULA:
        try:
            roots = [convert_to_element(part, display="block") for part in break_latex(line.latex, _FORMULA_WIDTH)]
            parts = [Markup(f'<math displaystyle="true">{joined(map(_mathml, root))}</math>') for root in roots]
            return tag("div", *(tag("div", part) for part in parts), kind="formula")
        except Exception:  # its errors share no base class, and the text says the same
            pass
    text = line.text if len(line.text) <= _LONGEST_FORMULA else line.text[:_LONGEST_FORMULA] + " …"
    return tag("div", tag("code", text), kind="formula")


def _mathml(element: Element) -> Markup:
    """The converter's own writer does not escape text, and users' labels are in it."""
    name = element.tag if element.tag in _MATH_TAGS else "mrow"
    attributes = "".join(f' {k}="{html.escape(v)}"' for k, v in element.items() if k in _MATH_ATTRIBUTES)
    text = html.escape(html.unescape(element.text or ""))
    return Markup(f"<{name}{attributes}>{text}{joined(map(_mathml, element))}</{name}>")
