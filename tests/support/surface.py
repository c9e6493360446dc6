"""Lists what a program may rely on in the gamec that is imported. Run as a script, it records that for a release."""

import contextlib
import inspect
import io
import json
import re
import sys
from pathlib import Path

import gamec
from gamec._cli import main

_PROTOCOLS = ("__getitem__", "__iter__", "__len__")


def callables():
    """Every public function and method, by its dotted name."""
    found = {}
    for name in gamec.__all__:
        item = getattr(gamec, name)
        if name not in ("Game", "Result", "Report", "Derivation"):  # only gamec makes these
            found[name] = item
        for key, member in vars(item).items():
            if inspect.isfunction(member) and (key in _PROTOCOLS or not key.startswith("_")):
                found[f"{name}.{key}"] = member
    return found


def parameters(function):
    return [parameter for name, parameter in inspect.signature(function).parameters.items() if name != "self"]


def _printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main([str(word) for word in words])
    return out.getvalue()


def _keys(value, path):
    """Paths into a JSON value, such as `solve.evaluations.gap`."""
    if isinstance(value, list):
        for item in value:
            yield from _keys(item, path)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from _keys(item, f"{path}.{key}")


def surface(folder):
    """One line for each fact, so that a later surface must be a superset."""
    facts = {f"name {name}" for name in gamec.__all__}
    for name, function in callables().items():
        facts.add(f"name {name}")
        for k, p in enumerate(parameters(function)):
            place = k if p.kind is p.POSITIONAL_OR_KEYWORD else p.kind.name.lower()
            facts.add(f"parameter {name} {place} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}"))
    model, leader = folder / "duopoly.game", folder / "stackelberg.game"
    game = gamec.load(model)
    for item in (game, game.solve(), game.check(), game.solve_all(), gamec.GameError("")):
        names = set(dir(item)) - set(dir(Exception))
        facts |= {f"name {type(item).__name__}.{name}" for name in names if not name.startswith("_")}
    for command in re.findall(r"(?m)^    (\w+) ", _printed("--help")):
        flags = re.findall(r"(?m)(?:^  |, )(--?[a-z][\w-]*)", _printed(command, "--help"))
        facts |= {f"flag {command} {flag}" for flag in flags}
    runs = {
        "solve": ("solve", model, "--sensitivity"),
        "solve-leader": ("solve", leader),
        "solve-all": ("solve", model, "--all"),
        "verify": ("verify", model, folder / "duopoly.scan.json"),
        "check": ("check", model),
        "compare": ("compare", model, "--method", "newton"),
        "sweep": ("sweep", folder / "model.game", "--over", "stage=20"),
        "emit": ("emit", model),
        "methods": ("methods",),
    }
    for name, words in runs.items():
        facts |= {f"json {key}" for key in _keys(json.loads(_printed(*words, "--json")), name)}
    return facts


if __name__ == "__main__":
    print("\n".join(sorted(surface(Path(sys.argv[1])))))
