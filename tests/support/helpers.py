import json
from pathlib import Path

from gamec._cli import main
from gamec._loading.compiled import CompiledGame
from gamec._records.recipe import Recipe
from gamec.grammar.errors import Source

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples"
EXPECTED = json.loads((ROOT / "tests" / "expected.json").read_text(encoding="utf-8"))


def example(name):
    return str(EXAMPLES / f"{name}.game")


def compiled(text, **params):
    return CompiledGame(Recipe(Source("model.game", text), ROOT, params, {}))


def run_cli(capsys, *words):
    """The exit status, stdout and stderr of one command."""
    try:
        status = main([str(word) for word in words])
    except SystemExit as stop:
        status = stop.code
    return status, *capsys.readouterr()
