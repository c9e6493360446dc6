"""Syntax highlighting of .game files for Pygments. game.tmLanguage.json does the same for editors."""

from __future__ import annotations

import re

from pygments.lexer import RegexLexer, bygroups, words
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Text, Whitespace

DECLARATIONS = ("game", "set", "param", "let", "extern", "player", "system", "leader", "clear", "var", "shared")
KEYWORDS = ("maximize", "maximise", "minimize", "minimise", "for", "if", "then", "else")
WORD_OPERATORS = ("in", "and", "or", "not")
_NAME = r"[^\W\d]\w*"


class GameLexer(RegexLexer):  # type: ignore[misc]
    name = "gamec"
    aliases = ["game", "gamec"]
    filenames = ["*.game"]
    mimetypes = ["text/x-game"]
    flags = re.IGNORECASE | re.MULTILINE

    tokens = {
        "root": [
            # These words are free for users, so they are keywords only where they read as such.
            (r"^([ \t]*)(weight|stage|assume)\b(?=[ \t]+[\w(.])", bygroups(Whitespace, Keyword)),
            (r"(?<=[\w\]){])([ \t]+)(start|stage|default)\b"
             r"(?=[ \t]+(?!(?:in|for|if|then|else|and|or)\b)(?:[\w(\[.]|-\S))",
             bygroups(Whitespace, Keyword)),
            (r"(?<=[\w\])}])(?<!\bvar)([ \t]+)(integer|binary)\b(?=[ \t]*(?:$|[,;#]|var|m[ai][xn]imi|sta[rg]))",
             bygroups(Whitespace, Keyword)),
            (r"\n|[^\S\n]+", Whitespace),
            (r"#.*", Comment.Single),
            (r'"(?:[^"\\\n]|\\.)*"?|[“„][^“”\n]*[“”]?|‘[^’\n]*’?', String),
            (r"subject\b(?:\s+to\b)?|s\.t\.", Keyword),
            (rf"(player|leader|system)([ \t]+)({_NAME})", bygroups(Keyword.Declaration, Whitespace, Name.Class)),
            (words(DECLARATIONS, suffix=r"\b"), Keyword.Declaration),
            (words(KEYWORDS, suffix=r"\b"), Keyword),
            (words(WORD_OPERATORS, suffix=r"\b"), Operator.Word),
            (rf"{_NAME}(?=[ \t]*\()|simplex\b", Name.Builtin),  # any call, so that no list of functions is kept here
            (r"(?:pi|inf)\b|∞", Name.Constant),
            (_NAME, Name),
            (r"\.\.", Operator),
            (r"(?:\d+(?:\.(?!\.)\d*)?|\.\d+)(?:e[-+]?\d+)?", Number),
            (r"\*\*|[<>=!]=|[-+*/^@<>=≤≥≠−×·∈]", Operator),
            (r"[()\[\]{},:;]", Punctuation),
            (r".", Text),
        ]
    }  # fmt: skip
