"""The import order of docs/architecture.md, function-level imports included."""

import ast
import tomllib
from pathlib import Path

import pytest
from helpers import ROOT

import gamec

# A module may import only from its own package and from those listed before it.
ORDER = [
    "grammar",
    "dsl",
    *(f"compiler.{name}" for name in ("graph", "problem", "intervals", "symbolic")),
    *(f"compiler.{name}" for name in ("convexity", "classify", "cvx", "emit", "closed_form")),
    *(f"backends.{name}" for name in ("core", "mcp", "subproblems", "exact", "derivative_free", "semi_infinite")),
    *(f"backends.{name}" for name in ("best_response", "certify", "driver", "methods")),
    *(f"backends.{name}" for name in ("stages", "solve", "verify", "all_equilibria")),
    "_records", "_rendering", "_plots", "_loading", "_derive", "_analyses", "_batch", "_api", "_commands", "_cli",
]  # fmt: skip
FOLDERS = ("grammar", "dsl", "compiler", "backends")
SOURCES = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]
SOURCES += [*(ROOT / "gamec").glob("_[a-z]*/**/*.py"), ROOT / "gamec" / "_cli.py"]


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removeprefix("gamec.")


def rank(module):
    return next((k for k, package in enumerate(ORDER) if module.startswith(package)), None)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    backwards = []
    for path in SOURCES:
        module = module_of(path)
        own = [name.removeprefix("gamec.") for name in imports(path) if name.startswith("gamec.")]
        assert rank(module) is not None or (path.name == "__init__.py" and not own), f"{module} has no place in ORDER"
        backwards += [(module, name) for name in own if name != "__version__" and rank(name) > rank(module)]
    assert not backwards


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]["packages"]
    assert set(listed) == {f"gamec.{module_of(path)}".rpartition(".")[0] for path in SOURCES}


@pytest.mark.parametrize("folder", FOLDERS)
def test_the_checkout_is_what_is_tested(folder):
    package = __import__(f"gamec.{folder}", fromlist=["_"])
    assert Path(gamec.__file__).resolve().parent == ROOT / "gamec"
    assert Path(package.__file__).resolve().parent == ROOT / folder


def test_only_the_command_line_knows_argparse():
    users = {module_of(path).partition(".")[0] for path in SOURCES if "argparse" in imports(path)}
    assert users == {"_cli", "_commands"}
