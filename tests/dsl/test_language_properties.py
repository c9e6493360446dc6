"""Seeded properties of the language. GAMEC_FUZZ=100 runs a hundred times as many cases."""

import itertools
import os
import random
import re
from pathlib import Path

import pytest
from helpers import EXAMPLES, EXPECTED, example
from random_models import PARAMS, POINT, PRELUDE, SETS, Expressions, damaged

import gamec
from gamec._loading.points import read_point
from gamec.grammar.tokens import RESERVED

SCALE = int(os.environ.get("GAMEC_FUZZ", "1"))
UNIQUE = ["market", "harker", "electricity_3node", "fishery", "price_takers", "rosen_weights"]


@pytest.mark.parametrize("batch", range(4 * SCALE))
def test_random_expressions_agree_with_plain_python(batch):
    chance = random.Random(batch)
    for _ in range(15):
        axes = tuple(chance.choices("FPRQAT", k=chance.choice([0, 0, 1, 1, 2])))
        text, value = Expressions(chance).any(axes, {}, 3)
        problem = gamec.loads(f"{PRELUDE} let v = {text}", PARAMS)._problem
        (found,) = problem.values(read_point(problem, POINT, whole=True)[0])
        expected = [value({}, key) for key in itertools.product(*(SETS[axis] for axis in axes))]
        assert list(found) == pytest.approx(expected, rel=1e-9, abs=1e-9), text


@pytest.mark.parametrize("batch", range(4 * SCALE))
def test_a_damaged_model_loads_or_is_refused_with_its_place(batch):
    chance = random.Random(batch)
    for path in chance.choices(sorted(EXAMPLES.glob("*.game")), k=60):
        text = damaged(path.read_text(encoding="utf-8"), chance)
        try:
            assert gamec.loads(text)._problem.size > 0
        except gamec.GameError as error:
            assert error.line or "no player" in error.message, text


@pytest.mark.parametrize("batch", range(SCALE))
def test_a_damaged_model_that_loads_gives_a_result(batch):
    chance = random.Random(batch)
    for name in chance.choices(["market", "harker", "duopoly", "price_takers"], k=60):
        try:
            result = gamec.loads(damaged(text_of(name), chance)).solve(max_iter=3, time_limit=1)
        except gamec.GameError:
            continue
        assert (result.certificate is not None) == (result.status in ("equilibrium", "feasible"))


def text_of(name):
    return re.sub("#.*", "", Path(example(name)).read_text(encoding="utf-8"))


def renamed(text, chance):
    """Every declared name and index, exchanged for one that SymPy, Python or the language itself uses."""
    names = set(re.findall(r"\b(?:set|param|let|var|player|clear|for) (\w+)|(\w+) in\b", text))
    names = sorted({name for pair in names for name in pair if name.isidentifier()} - set(RESERVED))
    spare = "lambda gamma E I N S O oo zoo nan to weight start beta None np __class__ цена λ Sum Pi re im def"
    new = dict(zip(names, chance.sample(spare.split(), len(names)), strict=True))
    return re.sub(r'"[^"]*"|\w+', lambda word: new.get(word[0], word[0]), text), new


def reordered(text, chance):
    statements = re.split(r"\n(?=\w)", text)
    for k, statement in enumerate(statements):
        if statement.startswith("player"):
            head, *members = re.split(r"\s(?=var |m..imize |subject |weight |let )", statement.rstrip()[:-1])
            statements[k] = "\n".join([head, *chance.sample(members, len(members)), "}"])
    return "\n".join(chance.sample(statements, len(statements))), {}


def negated(text, chance):
    def turned(objective):
        return f"{'minimize' if objective[1] == 'max' else 'maximize'} -({objective[2]})"

    return re.sub(r"(max|min)imize (.*?)(?=subject to|weight |\})", turned, text, flags=re.DOTALL), {}


@pytest.mark.parametrize("change", [renamed, reordered, negated])
@pytest.mark.parametrize("name", UNIQUE)
def test_the_answer_does_not_depend_on_how_the_model_is_written(name, change):
    for seed in range(SCALE):
        text, new = change(text_of(name), random.Random(seed))
        assert text != text_of(name)
        result = gamec.loads(text).solve()
        expected = EXPECTED[f"{name}.game"]["variables"]
        expected = {re.sub(r"^\w+", lambda w, new=new: new.get(w[0], w[0]), key): v for key, v in expected.items()}
        assert result.status == "equilibrium"
        assert {key: result.variables[key] for key in expected} == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_the_market_from_csv_files_is_the_written_one():
    result = gamec.load(EXAMPLES / "electricity_csv" / "market.game").solve()
    assert result.variables == pytest.approx(EXPECTED["electricity_3node.game"]["variables"], rel=1e-6)
