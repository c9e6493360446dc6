"""Each model in the manual has the solution that its last comment gives."""

import re

import pytest
from helpers import ROOT

import gamec

MODELS = re.findall(r"```game\n(.*?)```", (ROOT / "docs" / "language.md").read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("text", MODELS, ids=range(len(MODELS)))
def test_the_manuals_examples(text):
    expected = {name: float(value) for name, value in re.findall(r"(\S+) = ([-\d.]+)", text.partition("# gives")[2])}
    game = gamec.loads(text)
    result = game.solve()
    found = {**result.variables, **result.values, **result.multipliers}
    assert expected and result.certificate and not game.warnings
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-3)
