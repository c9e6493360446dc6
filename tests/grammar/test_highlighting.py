import json
import re
from importlib.resources import files
from pathlib import Path

import pytest
from pygments.lexers import get_lexer_for_filename
from pygments.token import Comment, Keyword, Name, Number, Operator, String, Text

LEXER = get_lexer_for_filename("model.game")
PATTERNS = json.loads(files("gamec.grammar").joinpath("game.tmLanguage.json").read_text("utf-8"))["patterns"]
EXAMPLES = sorted((Path(__file__).parents[2] / "examples").rglob("*.game"))


def scopes(line):
    """Scan as a TextMate editor does: the leftmost match wins, then the earliest rule."""
    position, found = 0, []
    while matches := [(m, rule) for rule in PATTERNS if (m := re.compile(rule["match"]).search(line, position))]:
        match, rule = min(matches, key=lambda pair: pair[0].start())
        groups = rule.get("captures", {"0": rule})
        found += [(match[int(group)], scope["name"]) for group, scope in groups.items()]
        position = match.end()
    return found


@pytest.mark.parametrize(
    ("line", "text", "token", "scope"),
    [
        ("PARAM a = 1", "PARAM", Keyword.Declaration, "storage"),
        ("player firm[i in F] {", "firm", Name.Class, "entity"),
        ("set F = 1..3", "1", Number, "constant.numeric"),
        ("set F = 1..3", "..", Operator, "keyword.operator"),
        ('game "a # b" # title', '"a # b"', String, "string"),
        ('game "a # b" # title', "# title", Comment.Single, "comment"),
        ("s.t. x ≤ 1e-3", "s.t.", Keyword, "keyword.control"),
        ("s.t. x ≤ 1e-3", "1e-3", Number, "constant.numeric"),
        ("maximize log(цена)", "log", Name.Builtin, "support"),
        ("maximize log(цена)", "цена", Name, "variable"),
        ("let settings = size", "settings", Name, "variable"),
        ("let settings = size", "size", Name, "variable"),
        ("var x in [0, 1] start 0.5", "start", Keyword, "keyword.control"),
        ("var on[i] binary  maximize on", "binary", Keyword, "keyword.control"),
        ("var integer, x", "integer", Name, "variable"),
        ('param t = read("t.csv") default 0', "default", Keyword, "keyword.control"),
        ("param start = 2", "start", Name, "variable"),
        ("    weight 2", "weight", Keyword, "keyword.control"),
        ("    weight * x", "weight", Name, "variable"),
    ],
)
def test_both_highlighters_agree(line, text, token, scope):
    assert (token, text) in LEXER.get_tokens(line)
    assert dict(scopes(line))[text].startswith(scope)


def test_every_character_of_the_examples_is_recognised():
    assert EXAMPLES
    for path in EXAMPLES:
        text = path.read_text("utf-8")
        tokens = [(token, part) for _, token, part in LEXER.get_tokens_unprocessed(text)]
        assert "".join(part for _, part in tokens) == text
        assert [part for token, part in tokens if token is Text] == [], path.name
