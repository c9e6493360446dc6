"""Writes formulas in the .game language and in LaTeX."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import sympy

from gamec.compiler.closed_form.atoms import (
    ONE,
    ZERO,
    Expr,
    Group,
    Key,
    Name,
    Power,
    Total,
    groups,
    is_log,
    names,
)
from gamec.compiler.closed_form.game import Condition, Label, ScalarGame
from gamec.compiler.closed_form.induction import Equation
from gamec.compiler.closed_form.nesting import Arrangements, Product, Sum, has_moves, rank
from gamec.compiler.closed_form.points import Values
from gamec.compiler.closed_form.polynomials import Ring, factored, normal
from gamec.compiler.symbolic.formulas import Formula
from gamec.compiler.symbolic.latex import LatexPrinter
from gamec.compiler.symbolic.printing import ATOM, POWER, PRODUCT, SUM, Printed, Printer, index_names
from gamec.dsl.array_types import Floats
from gamec.dsl.functions import FUNCTIONS, Apply, apply
from gamec.dsl.model import Assumption, Table

_LISTED = 12
_MIRRORED = {">": "<", ">=": "<=", "!=": "!="}


class _Factor(NamedTuple):
    base: Printed
    exponent: Expr
    place: tuple[object, ...]  # among the factors: numbers, names, brackets, functions, sums


class _Text:
    """One of these and one of its subclass write each formula."""

    def __init__(self, game: ScalarGame, point: Values, printer: Printer, arranged: Arrangements) -> None:
        self.printer, self._game, self._point = printer, game, point
        self.indices: dict[Group, str] = {}
        self._sizes = game.sizes
        self._taken = {*game.model.params, *(table.name for table in (*game.model.variables, *game.model.values))}
        self._taken |= {group.members.name for group in game.groups}
        self.arranged = arranged
        self._written: dict[tuple[object, ...], Printed] = {}

    def __call__(self, expr: Expr) -> Printed:
        product, ring = self.arranged(expr)
        if (whole := product.as_sum) and product.number in (1, -1):
            return self.sum([term.times(product.number) for term in whole.terms], ring)
        if whole and product.number < 0 and any(term.number < 0 for term in whole.terms):
            return self.sum([Product(-product.number, ((-whole, 1),))], ring)
        return self.sum([product], ring)

    def spread(self, expr: Expr) -> Printed:
        """Term by term, as a derivative is first written: v * y / (x + y)^2 - 1."""
        terms = [self.arranged(term) for term in self.arranged.terms(expr)]
        if len(terms) == 1:
            return self(expr)
        first, *rest = sorted((self.sum([term], ring).text for term, ring in terms), key=lambda text: text[0] == "-")
        return Printed(first + "".join(f" - {text[1:]}" if text[0] == "-" else f" + {text}" for text in rest), SUM)

    def within(self, printed: Printed, binding: int) -> str:
        return printed.text if printed.binding >= binding else self.printer.bracket(printed.text)

    def sum(self, terms: Sequence[Product], ring: Ring) -> Printed:
        """Params before unknowns, and plus before minus. A number is first, as in 1 + d, but not in n + 1."""
        terms = _with_logs_joined(terms)
        counted = {term.number > 0 for term in terms for factor, _ in term.factors if factor in self._sizes}

        def degree(term: Product) -> int:
            """Rising in a param, as in 4 - d - d^2, but falling in a size."""
            return sum(-count if factor in self._sizes else count for factor, count in term.factors)

        def place(term: Product) -> tuple[object, ...]:
            is_last = not term.factors and (term.number > 0) in counted
            return (
                has_moves(term),
                bool(term.number < 0),
                is_last,
                self._among_terms(term),
                degree(term),
            )

        ordered = sorted(terms, key=place)
        first = next((term for term in ordered if term.number > 0), ordered[0])
        ordered = [first, *(term for term in ordered if term is not first)]
        parts = [self._product(abs(term.number), term, ring) for term in ordered]
        if len(parts) == 1 and ordered[0].number >= 0:
            return parts[0]
        signed = zip(ordered, parts, strict=True)
        text = "".join(f" {'-' if term.number < 0 else '+'} {self.within(part, PRODUCT)}" for term, part in signed)
        return Printed(text[3:] if text[1] == "+" else "-" + text[3:], SUM)

    def _among_terms(self, term: Product) -> list[tuple[int, ...]]:
        """By its other names, if it has more than sizes."""
        sizes, places = [place for size in self._sizes for place in rank(size)], rank(term)
        return [place for place in places if place not in sizes] or places

    def _factors(self, product: Product, ring: Ring) -> list[_Factor]:
        """With x * x^p as one."""
        exponents: dict[Sum | Expr, Expr] = {}
        bases = {factor.radix for factor, _ in product.factors if isinstance(factor, Power)}
        for factor, count in product.factors:
            if isinstance(factor, Sum) and bases and ring.expr(factor.poly) in bases:
                factor = ring.expr(factor.poly)
            base, power = (
                (factor.radix, count * factor.exponent) if isinstance(factor, Power) else (factor, sympy.Integer(count))
            )
            exponents[base] = normal(exponents[base] + power) if base in exponents else power
        exponents = _with_numbers_joined(exponents)
        found = [
            _Factor(self.function("exp", self(e)), ONE, (3,))
            if base is sympy.E
            else _Factor(self._base(base, ring), e, _place(base))
            for base, e in exponents.items()
        ]
        return sorted(found, key=lambda factor: factor.place)

    def _base(self, base: Sum | Expr, ring: Ring) -> Printed:
        if (key := (base, *self.indices.items())) not in self._written:
            if isinstance(base, Sum):
                self._written[key] = self.sum(base.terms, ring)
            else:
                self._written[key] = self(base) if base.is_Add or base.is_Number else self._atom(base)
        return self._written[key]

    def _product(self, number: Expr, product: Product, ring: Ring) -> Printed:
        above, below = ([Printed(str(whole))] * (whole != 1) for whole in (number.p, number.q))
        shared: dict[Expr, tuple[list[Printed], list[Printed]]] = {}  # the bases under each exponent that is not whole
        for base, exponent, _ in self._factors(product, ring):
            is_below = self._point.sign(exponent) == -1 if not exponent.is_Number else exponent < 0
            exponent = normal(-exponent if is_below else exponent)
            if exponent.is_Integer:
                (below if is_below else above).append(self._raised(base, exponent))
            else:
                shared.setdefault(exponent, ([], []))[bool(is_below)].append(base)
        for exponent, (top, bottom) in shared.items():
            base = self._quotient(top, bottom) if top else self._quotient(bottom, [])
            (above if top else below).append(self._raised(base, exponent))
        return self._quotient(above, below)

    def _quotient(self, above: Sequence[Printed], below: Sequence[Printed]) -> Printed:
        top, bottom = (
            side[0] if len(side) == 1 else self.times(side) if side else Printed("1") for side in (above, below)
        )
        return self.over(top, bottom) if below else top

    def _raised(self, base: Printed, exponent: Expr) -> Printed:
        if exponent == 1:
            return base
        return (
            self.function("sqrt", base)
            if exponent == ONE / 2
            else self.power(base, Printed(str(exponent)) if exponent.is_Integer else self(exponent))
        )

    def _atom(self, atom: Expr) -> Printed:
        if isinstance(atom, Name):
            if atom.meaning is not None:
                return self(atom.meaning)
            if atom.table is None:
                return Printed(self._subscripts(atom.key))
            return Printed(self.entry(atom.table.name, atom.key, is_dual=atom.role == "dual"))
        if isinstance(atom, Apply):
            return self.function(atom.name, self(atom.argument))
        if not isinstance(atom, Total):
            return Printed(self.printer.pi)
        outer, used = dict(self.indices), {*self._taken, *self.indices.values(), *(g.index for g in self._game.groups)}
        self.indices[atom.group] = next(name for name in index_names(atom.group.index) if name not in used)
        try:
            return self.total(self(atom.body), atom.group)
        finally:
            self.indices = outer

    def _subscripts(self, key: Key) -> str:
        printer = self.printer
        labels = (printer.name(self.indices.get(k, k.index)) if isinstance(k, Group) else printer.value(k) for k in key)
        return ", ".join(labels)

    def membership(self, group: Group) -> str:
        printer, members = self.printer, group.members
        if members.name.isidentifier():
            whole = printer.name(members.name)
        elif group.ends:
            whole = printer.span(*(self(end).text for end in group.ends))
        else:
            whole = printer.braces(", ".join(map(printer.value, members.columns[0].tolist())))
        return self._subscripts((group,)) + printer.words["in"] + whole

    def entry(self, name: str, key: Key, *, is_dual: bool = False) -> str:
        text = f"{name}[{self._subscripts(key)}]" if key else name
        return f"dual({text})" if is_dual else text

    def times(self, factors: Sequence[Printed]) -> Printed:
        return Printed(" * ".join(self.within(factor, POWER) for factor in factors), PRODUCT)

    def over(self, top: Printed, bottom: Printed) -> Printed:
        return Printed(f"{self.within(top, PRODUCT)} / {self.within(bottom, POWER)}", PRODUCT)

    def power(self, base: Printed, exponent: Printed) -> Printed:
        return Printed(f"{self.within(base, ATOM)}^{self.within(exponent, ATOM)}", POWER)

    def function(self, name: str, argument: Printed) -> Printed:
        return Printed(f"{name}({argument.text})")

    def total(self, body: Printed, group: Group) -> Printed:
        return Printed(f"sum({body.text} for {self.membership(group)})")

    def for_all(self, text: str, limits: str) -> str:
        return f"{text} {limits if limits.startswith('for ') else 'for ' + limits}"

    def condition(self, condition: Condition) -> str:
        """Negative terms change sides."""
        (product, ring), relation = self.arranged(condition.expr), str(condition.relation)
        whole = product.as_sum
        terms = [term.times(ONE if product.number > 0 else -ONE) for term in whole.terms] if whole else [product]
        if not any(term.number < 0 for term in terms) and len(terms) == 2 and not all(term.factors for term in terms):
            left, right = [t for t in terms if t.factors], [t.times(-ONE) for t in terms if not t.factors]
        else:
            left, right = [t for t in terms if t.number > 0], [t.times(-ONE) for t in terms if t.number < 0]
        if not any(term.factors for term in left):
            left, right, relation = right, left, _MIRRORED[relation]
        sides = (self.sum(side, ring).text if side else "0" for side in (left, right))
        text = self.printer.relation(next(sides), relation, next(sides))
        return (
            self.for_all(text, ", ".join(map(self.membership, typical)))
            if (typical := groups(condition.expr))
            else text
        )

    def assumption(self, assumption: Assumption) -> str:
        with self.printer.binding(assumption.clauses):
            text = self.printer.condition(assumption.condition)
            return self.for_all(text, self.printer.clauses(assumption.clauses)) if assumption.clauses else text


def _with_numbers_joined(exponents: dict[Sum | Expr, Expr]) -> dict[Sum | Expr, Expr]:
    """2^(3 p) * 5^p as 40^p."""
    joined, numbers = dict[Sum | Expr, Expr](), dict[Expr, Expr]()
    for base, exponent in exponents.items():
        if isinstance(base, Sum) or not base.is_Integer:
            joined[base] = exponent
            continue
        number = factored(exponent).number
        whole = 1 if exponent.is_Number or abs(number.p) > _LISTED else abs(number.p)
        numbers[normal(exponent / whole)] = numbers.get(normal(exponent / whole), ONE) * base**whole
    for exponent, base in numbers.items():
        joined[base] = normal(joined.get(base, ZERO) + exponent)
    return joined


def _with_logs_joined(terms: Sequence[Product]) -> Sequence[Product]:
    """log(a) - log(b) as log(a / b)."""
    logs = [
        (t, f) for t in terms for f, k in t.factors if len(t.factors) == k == 1 and not isinstance(f, Sum) and is_log(f)
    ]
    if len(logs) < 2 or not all(term.number.is_Integer for term, _ in logs):
        return terms
    sign = ONE if any(term.number > 0 for term, _ in logs) else -ONE
    joined = apply("log", sympy.Mul(*(log.args[1] ** (sign * term.number) for term, log in logs)))
    return [*(term for term in terms if all(term is not own for own, _ in logs)), Product(sign, ((joined, 1),))]


def _place(part: Sum | Expr) -> tuple[object, ...]:
    is_bracket = isinstance(part, Sum) or part.is_Add
    places = rank(part) if isinstance(part, Sum) or names(part) else []
    if places and has_moves(part):  # unknowns follow their coefficients
        return 5, is_bracket, places
    atom = part.meaning if isinstance(part, Name) and part.meaning is not None else part
    return 2 if is_bracket else 4 if isinstance(atom, Total) else 3 if isinstance(atom, Apply) else int(
        bool(places)
    ), places


class _Latex(_Text):
    def entry(self, name: str, key: Key, *, is_dual: bool = False) -> str:
        head = self.printer.multiplier(name, ()) if is_dual else self.printer.name(name)
        return f"{head}_{{{self._subscripts(key)}}}" if key else head

    def times(self, factors: Sequence[Printed]) -> Printed:
        """A sum takes all that follows it. Words and digits need a dot between them, and letters only a space."""
        texts = [self.within(f, POWER if k < len(factors) - 1 else PRODUCT) for k, f in enumerate(factors)]
        text = texts[0]
        for before, after in zip(texts, texts[1:], strict=False):
            are_words = any(re.match(r"\{*\\mathrm", side) for side in (before, after)) and not before.isdigit()
            needs_dot = re.match(r"\{*[0-9]", after) or (are_words and "\\left(" not in before[:7] + after[:7])
            text += (r" \cdot " if needs_dot else r" \, ") + after
        return Printed(text, PRODUCT)

    def over(self, top: Printed, bottom: Printed) -> Printed:
        return Printed(rf"\frac{{{top.text}}}{{{bottom.text}}}", POWER)

    def power(self, base: Printed, exponent: Printed) -> Printed:
        return Printed(f"{{{self.within(base, ATOM)}}}^{{{exponent.text}}}", POWER)

    def function(self, name: str, argument: Printed) -> Printed:
        if name == "sqrt":
            return Printed(rf"\sqrt{{{argument.text}}}")
        return Printed((FUNCTIONS[name].latex or self.printer.label(name)) + self.printer.bracket(argument.text))

    def total(self, body: Printed, group: Group) -> Printed:
        limits = f"_{{{self.membership(group)}}}"
        if group.ends and not group.name.isidentifier():
            first, last = (self(end).text for end in group.ends)
            limits = f"_{{{self._subscripts((group,))} = {first}}}^{{{last}}}"
        return Printed(rf"\sum{limits} {self.within(body, PRODUCT)}", PRODUCT)

    def for_all(self, text: str, limits: str) -> str:
        return rf"{text}, \quad {limits}"


class Writer:
    def __init__(self, game: ScalarGame, point: Values) -> None:
        arranged = Arrangements(game.params, point)
        self._both = (
            _Text(game, point, Printer(game.model), arranged),
            _Latex(game, point, LatexPrinter(game.model), arranged),
        )

    def _for(self, label: Label | None) -> tuple[_Text, _Text]:
        for writer in self._both:
            writer.indices = {label.group: label.letter} if label and label.group else {}
        return self._both

    def formula(self, expr: Expr, label: Label | None = None) -> Formula:
        """With the index that the label uses."""
        text, latex = (writer(expr).text for writer in self._for(label))
        return Formula(text, latex)

    def label(self, label: Label, *, is_dual: bool = False) -> Formula:
        return Formula(str(label), self._for(label)[1].entry(label.name, label.key, is_dual=is_dual))

    def equation(self, equation: Equation) -> Formula:
        left, right = equation
        if right == 0 and not isinstance(left, Label):
            text, latex = (f"{writer.spread(left).text} = 0" for writer in self._for(None))
            return Formula(text, latex)
        label = left if isinstance(left, Label) else None
        head, value = self.label(left) if isinstance(left, Label) else self.formula(left), self.formula(right, label)
        return Formula(f"{head.text} = {value.text}", f"{head.latex} = {value.latex}")

    def condition(self, condition: Condition) -> Formula:
        text, latex = (writer.condition(condition) for writer in self._for(None))
        return Formula(text, latex)

    def value(self, table: Table, values: Floats) -> Formula:
        """A param that stands at its value. Of a long array, the first entries."""
        shown = values[:_LISTED].tolist()
        sides = []
        for printer in (writer.printer for writer in self._both):
            items = [*map(printer.value, shown), *["..."] * (len(values) > len(shown))]
            sides.append(
                printer.relation(
                    printer.name(table.name), "==", printer.listed(items) if table.layout.axes else items[0]
                )
            )
        return Formula(sides[0], sides[1])

    def assumption(self, assumption: Assumption) -> Formula:
        text, latex = (writer.assumption(assumption) for writer in self._both)
        return Formula(text, latex)
