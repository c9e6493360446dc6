"""Prints expressions in the part of LaTeX that TeX, MathJax and the converter to MathML all render."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from gamec.compiler.symbolic.printing import ATOM, POWER, PRODUCT, SUM, Printed, Printer
from gamec.dsl import terms as t
from gamec.dsl.functions import FUNCTIONS

_GREEK = {
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa", "lambda", "mu", "nu"),
    *("xi", "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi", "psi", "omega"),
    *("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"),
}
_ESCAPES = {
    **{sign: "\\" + sign for sign in "_{}$%#& "},
    "\\": r"\backslash{}", "^": r"\wedge{}", "~": r"\sim{}", "'": r"\prime{}", '"': r"\prime\prime{}",
    "<": r"\langle{}", ">": r"\rangle{}", "`": r"\prime{}",
}  # fmt: skip


def greek_command(letter: str) -> str | None:
    found = (
        re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, "")) if len(letter) == 1 else None
    )
    name = found and (found[2].lower() if found[1] == "SMALL" else found[2].title()).replace("amda", "ambda")
    return f"\\{name}" if name in _GREEK else None


def upright(text: str) -> str:
    """Any text as itself. A sign that the renderers escape differently gets a look-alike."""
    signs = (_ESCAPES.get(sign, sign if sign.isprintable() else r"\ ") for sign in text or " ")
    return r"\mathrm{" + "".join(signs).replace("{}", " ") + "}"


class LatexPrinter(Printer):
    times, infinity, pi = r" \cdot ", r"\infty", r"\pi"
    operators = {"==": "=", "!=": r"\neq", "<=": r"\leq", ">=": r"\geq"}
    words = {"and": r" \wedge ", "or": r" \vee ", "in": r" \in "}

    def bracket(self, text: str) -> str:
        return rf"\left({text}\right)"

    def number(self, value: float) -> Printed:
        digits, _, exponent = f"{value:.15g}".partition("e")
        if not exponent:
            return Printed(digits)
        return Printed(("" if digits == "1" else rf"{digits} \cdot ") + f"10^{{{int(exponent)}}}", POWER)

    def label(self, text: str) -> str:
        return upright(text)

    def name(self, name: str) -> str:
        if command := f"\\{name}" if name in _GREEK else greek_command(name):
            return f"{{{command}}}"
        if numbered := re.fullmatch(r"([A-Za-z])([0-9]+)", name):
            return f"{{{numbered[1]}_{{{numbered[2]}}}}}"
        return name if len(name) == 1 and name.isalpha() and name.isascii() else upright(name)

    def factors(self, factors: Sequence[t.Expr]) -> str:
        # A big operator takes all that follows it, so only the last factor may be one without brackets.
        texts = [self(factor, POWER if k < len(factors) - 1 else PRODUCT) for k, factor in enumerate(factors)]
        # Names have several letters, so only a leading number does without a dot.
        if len(texts) > 1 and factors[0].is_Number and not re.match(r"[0-9]|\{?[0-9]|\\frac|\\mathbf", texts[1]):
            texts[:2] = [rf"{texts[0]} \, {texts[1]}"]
        return self.times.join(texts)

    def quotient(self, above: Sequence[t.Expr], below: Sequence[t.Expr]) -> Printed:
        top, bottom = (self(side[0]) if len(side) == 1 else self.factors(side) for side in (above, below))
        return Printed(rf"\frac{{{top}}}{{{bottom}}}", POWER)

    def power(self, base: t.Expr, exponent: t.Expr) -> Printed:
        return Printed(f"{{{self(base, ATOM)}}}^{{{self(exponent)}}}", POWER)

    def function(self, name: str, arguments: Sequence[t.Expr]) -> Printed:
        inside = ", ".join(map(self, arguments))
        if name == "floor":
            return Printed(rf"\left\lfloor {inside}\right\rfloor ")
        if name in ("sqrt", "abs"):
            return Printed(rf"\sqrt{{{inside}}}" if name == "sqrt" else rf"\left|{inside}\right|")
        head = FUNCTIONS[name].latex if name in FUNCTIONS else f"\\{name}" if name in ("min", "max") else None
        return Printed((head or upright(name)) + self.bracket(inside))

    def subscripted(self, head: str, subscripts: Sequence[t.Expr]) -> str:
        return f"{head}_{{{', '.join(map(self, subscripts))}}}" if subscripts else head

    def trial(self, name: str, subscripts: Sequence[t.Expr], player: str) -> str:
        return self.subscripted(self.name(name) + (f"^{{({player})}}" if player else r"^{\prime}"), subscripts)

    def multiplier(self, name: str, subscripts: Sequence[t.Expr]) -> str:
        return self.subscripted(rf"\lambda^{{{upright(name)}}}", subscripts)

    def lagrangian(self, player: str) -> str:
        return f"L_{{{player}}}"

    def derivative(self, top: str, bottom: str) -> str:
        return rf"\frac{{\partial {top}}}{{\partial {bottom}}}"

    def listed(self, items: Sequence[str]) -> str:
        return rf"\left[{', '.join(items)}\right]"

    def choice(self, condition: t.Condition, then: t.Expr, otherwise: t.Expr) -> Printed:
        test = self.condition(condition)
        if otherwise == 0:
            indicator = rf"\mathbf{{1}}_{{{test}}}"
            return Printed(indicator if then == 1 else indicator + self.times + self(then, PRODUCT), PRODUCT)
        parts = [self(then, SUM), self.prose(" if "), test, self.prose(", else "), self(otherwise, SUM)]
        return Printed(self.bracket("".join(parts)))

    def reduction(self, expr: t.Reduction) -> Printed:
        with self.binding(expr.clauses):
            limits = self.clauses(expr.clauses)
            if expr.kind in ("norm", "array"):
                inside = f"{self.bracket(self(expr.body))}_{{{limits}}}"
                return Printed(rf"\left\Vert {inside}\right\Vert " if expr.kind == "norm" else inside)
            return Printed(f"\\{expr.kind}_{{{limits}}} {self(expr.body, PRODUCT)}", PRODUCT)

    def clauses(self, clauses: Sequence[t.Clause]) -> str:
        return r",\, ".join(self.condition(c.args[0]) if isinstance(c, t.Where) else self.clause(c) for c in clauses)

    def span(self, first: str, last: str) -> str:
        return self.braces(rf"{first}, \ldots, {last}")

    def braces(self, text: str) -> str:
        return rf"\{{{text}\}}"

    def negation(self, text: str) -> str:
        return rf"\neg {self.bracket(text)}"

    def prose(self, words: str) -> str:
        return upright(words)

    def quantified(self, text: str, clauses: Sequence[t.Clause]) -> str:
        return rf"{text}, \quad {self.clauses(clauses)}" if clauses else text

    def symbol(self, name: str) -> str:
        return f"\\{name}"
