"""Says what is wrong at the token where parsing stopped, and what to write instead."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

from lark import Token

from gamec.grammar.errors import Place, did_you_mean
from gamec.grammar.tokens import RESERVED

STATEMENTS = ("game", "set", "param", "let", "extern", "player", "leader", "system", "shared", "clear", "assume")
MEMBERS = ("var", "maximize", "minimize", "maximise", "minimise", "subject", "s.t.", "weight", "let")
DECIMAL_COMMA = "a number is written with a decimal point and no commas, as in 1.5 or 1500"

_EXPECTED = {
    "NUMBER": "an expression", "NAME": "a name", "STRING": "a quoted text", "_TO": "'to'", "_THEN": "'then'",
    "_ELSE": "'else'", "EQUALS": "'='", "LBRACE": "'{'", "COLON": "':'", "IN": "'in'", "COMMA": "','",
}  # fmt: skip
_COMMENT = "a comment starts with '#'"
_SUM = "write sum(e for j in F)"
_STRAYS = {
    "|": "write abs(x) or norm(x), or 'if' for a condition", "||": "write norm(x), or 'or'", "‖": "write norm(x)",
    "&": "write 'and'", "&&": "write 'and'", "!": "write 'not'", "∧": "write 'and'", "∨": "write 'or'",
    "%": f"write mod(a, b) for a remainder and 0.05 for 5%; {_COMMENT}", "//": _COMMENT, "/*": _COMMENT,
    "=<": "write <=", "=>": "write >=", "<>": "write !=", ":=": "write =", "∉": "write 'not in'",
    "...": "a range is written 1..n", "…": "a range is written 1..n", "∑": _SUM, "∏": "write prod(e for j in F)",
    "√": "write sqrt(x)", "∀": "write 'for'", "\\": "a statement goes on to the next line without it",
    "'": "a label is written in double quotes, a transpose as transpose(A)",
    **dict.fromkeys("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "a power is written x^2"),
    **dict.fromkeys('"“„”‘', "this quote is not closed on its line"),
}  # fmt: skip
_OTHER_WORDS = {"max": "maximize", "min": "minimize", "st": "subject to", "constraint": "subject to", "const": "param"}
_HOW_TO_INDEX = {
    "var": "var x[k in K]", "let": "let y[k in K] = ...", "param": "param c[k in K] = ...",
    "clear": "clear p[m in M]: ...", "player": "player firm[i in F]", "set": "set G = {j for j in F if ...}",
}  # fmt: skip


def decimal_comma_hint(place: Place) -> str:
    """For a message about a wrong count of items, if the brackets at this place hold something like 1,5."""
    inside = re.split(r"[)\]]", place.line_text()[place.column - 1 :], maxsplit=1)[0]
    return f"; {DECIMAL_COMMA}" if re.search(r"[0-9],[0-9]", inside) else ""


def explain(statement: Sequence[Token], at: int, expected: Collection[str], in_block: bool) -> str:
    """`statement` runs from the keyword of the statement that fails at position `at` to the next token or two."""
    wanted = next((text for kind, text in _EXPECTED.items() if kind in expected), "a statement")
    if at == len(statement):
        return f"the model ends too early: expected {wanted} after '{statement[-1]}'"
    token = statement[at]
    if token.type == "STRAY":
        shown = f"'{token}'" if token.isprintable() else f"character U+{ord(token[0]):04X}"
        shown = f'"{token}"' if token == "'" else shown
        return f"unexpected {shown}" + (f"; {_STRAYS[token]}" if token in _STRAYS else "")
    hint = _punctuation_hint(statement, at) or _construct_hint(statement, at)
    if hint:
        return f"unexpected '{token}'; {hint}"
    return _word_hint(statement, at, expected, wanted, in_block) or (
        f"unexpected '{token[:40]}'" + ("" if "TIMES" in expected else f"; expected {wanted}")
    )


def _punctuation_hint(statement: Sequence[Token], at: int) -> str:
    token, kinds = statement[at], [token.type for token in statement]
    for comma in (at, at - 1):
        if comma > 0 and kinds[comma - 1 : comma + 2] == ["NUMBER", "COMMA", "NUMBER"]:
            return DECIMAL_COMMA
    if token == ";" and _innermost(statement, at) in ("[", "("):
        return "items are separated by commas, as in [0, 1.5] or [[1, 2], [3, 4]]"
    if token == ":" and _innermost(statement, at) == "[" or at > 1 and statement[at - 2 : at] == ["[", ":"]:
        return "a range of subscripts is written 1..3"
    if token == "," and not _innermost(statement, at) and statement[0].lower() in (*STATEMENTS, "subject", "s.t."):
        return "each definition or constraint is a statement with its own keyword"
    return ""


def _construct_hint(statement: Sequence[Token], at: int) -> str:
    word, keyword = statement[at].lower(), statement[0].lower()
    kinds = [token.type for token in statement[:at]]
    is_objective = kinds[:1] in (["MAXIMIZE"], ["MINIMIZE"])
    if "_THEN" not in kinds and (word == "else" or (word == "if" and keyword not in ("var", "player", "clear"))):
        return "a choice is written: if condition then a else b"
    if word in ("for", "if") and not _innermost(statement, at) and keyword in _HOW_TO_INDEX:
        return f"indices and their conditions go in the brackets, as in {_HOW_TO_INDEX[keyword]}"
    if (word == "for" and is_objective) or (word == "{" and at and statement[at - 1].lower() in ("sum", "prod")):
        return _SUM
    if word in (":", "=") and is_objective:
        return f"an objective has no name: write {keyword} and then the expression"
    if keyword == "var" and at and (statement[at].type in ("AND", "RELATION") or at == 1 and word not in RESERVED):
        return "write var x in [low, high], var x >= low or var x <= high"
    if keyword in ("player", "leader") and at == 1 and statement[at].type in ("NUMBER", "STRING"):
        return "a player's name is one word that starts with a letter, as in firm1"
    if keyword == "set" and word == "[" and at == 2:
        return "a set takes no subscripts; use a set of pairs, and filter it with 'if'"
    return ""


def _word_hint(statement: Sequence[Token], at: int, expected: Collection[str], wanted: str, in_block: bool) -> str:
    token, before = statement[at], statement[max(at - 1, 0)]
    same_line, word = at > 0 and before.line == token.line, token.lower()
    may_start = "_LET" in expected and not _innermost(statement, at)
    if may_start and word == "stage":
        return "'stage' follows a variable, as in var q >= 0 stage 2, or comes first in a player's braces"
    if may_start and word in MEMBERS and not in_block:
        return f"'{token}' belongs inside a player's braces; a constraint on several players starts with 'shared'"
    if may_start and word in STATEMENTS and in_block:
        return f"'{token}' belongs outside a player's braces; inside, name a value with 'let'"
    if token.type in ("NAME", "NUMBER", "LPAR") and "TIMES" in expected and same_line:
        if before.type == token.type == "NUMBER":
            return f"an operator or a comma is missing between {before} and {token}"
        example = f"{before}*{token}" if {before.type, token.type} <= {"NAME", "NUMBER"} else "a * b"
        return f"an operator is missing before '{token}'; a product needs '*', as in {example}"
    if token.type in ("NAME", "DOTTED", "NUMBER") and may_start and not (same_line and "EQUALS" in expected):
        close = f"; did you mean '{_OTHER_WORDS[word]}'?" if word in _OTHER_WORDS else ""
        usual = "var, let or subject to" if in_block else "param, let or shared"
        hint = close or did_you_mean(token, MEMBERS + STATEMENTS) or f"; each starts with a keyword such as {usual}"
        return f"'{token}' does not start a statement{hint}"
    if token in RESERVED and "NAME" in expected and same_line:
        label = f'; as a label, write "{token}"' if _innermost(statement, at) == "{" else ""
        return f"expected {wanted}, but '{token}' is a reserved word{label}"
    if "_ELSE" in expected and "_THEN" in (token.type for token in statement[:at]):
        return f"unexpected '{token}'; this 'if' needs its 'else'"
    return ""


def _innermost(statement: Sequence[Token], at: int) -> str:
    """The bracket that is open at this position, if any."""
    opened: list[str] = []
    for token in statement[:at]:
        if token.type in ("LPAR", "LSQB", "LBRACE"):
            opened.append(token)
        elif token.type in ("RPAR", "RSQB", "RBRACE") and opened:
            opened.pop()
    return opened[-1] if opened else ""
