"""No output replaces an input, and one that cannot be written is refused before the work."""

import errno
import os
from pathlib import Path

import pytest
from helpers import run_cli

from gamec._commands import sweep
from gamec.grammar.errors import GameError

MODEL = """param a = 10
param file = "costs.csv"
set F = 1..2
param c[F] = read(file, "firm", "cost")
player firm[i in F] { var q[i] >= 0  maximize (a - sum(q) - c[i]) * q[i] }
"""
FILES = {
    "m.game": MODEL,
    "costs.csv": "firm,cost\n1,1\n2,2\n",
    "other.csv": "firm,cost\n1,2\n2,3\n",
    "point.json": '{"q": [1, 2]}',
    "boxes.py": "import neighbour_of_boxes\n",
    "neighbour_of_boxes.py": "RATE = 2\n",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)
    os.mkdir("sub")
    os.symlink("costs.csv", "soft.csv")
    os.symlink("costs.csv", "soft.png")
    os.link("costs.csv", "hard.csv")
    yield
    assert {name: Path(name).read_text() for name in FILES} == FILES
    assert not list(tmp_path.glob("*.part"))


@pytest.mark.parametrize(
    "command",
    [
        *(f"solve m.game -o {name}" for name in ("costs.csv", "sub/../costs.csv", "soft.csv", "hard.csv")),
        "solve m.game --set c=[1,1] -o costs.csv",
        "solve m.game --trace costs.csv",
        "solve m.game --plot soft.png",
        "solve m.game --all -o costs.csv",
        "solve m.game --start point.json -o point.json",
        "solve m.game --start point.json --trace ./point.json",
        "verify m.game point.json -o point.json",
        "verify m.game point.json -o costs.csv",
        "compare m.game -o costs.csv",
        "compare m.game --start point.json -o point.json",
        "sweep m.game --over a=5,6 -o hard.csv",
        'sweep m.game --over file="costs.csv","other.csv" -o other.csv',
        "check m.game --latex -o costs.csv",
        "check m.game -o m.game",
        "emit m.game --externs boxes.py -o boxes.py",
        "emit m.game --externs boxes.py -o neighbour_of_boxes.py",
    ],
)
def test_no_output_replaces_an_input(capsys, command):
    status, out, errors = run_cli(capsys, *command.split())
    assert (status, out) == (2, "") and "would overwrite an input" in errors


def test_two_outputs_cannot_share_a_file(capsys):
    status, _, errors = run_cli(capsys, "solve", "m.game", "-o", "out.csv", "--trace", "./out.csv")
    assert status == 2 and "-o and --trace name the same file" in errors


@pytest.mark.parametrize("command", ["solve m.game -o", "solve m.game --trace", "sweep m.game --over a=5,6 -o"])
def test_a_read_only_file_is_kept(capsys, command):
    os.chmod("other.csv", 0o444)
    status, out, errors = run_cli(capsys, *command.split(), "other.csv")
    assert (status, out) == (2, "") and "read-only" in errors


def test_a_folder_that_takes_no_files_is_refused_before_the_work(capsys, monkeypatch):
    def refuse(*_):  # as permissions would, which do not bind an administrator
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(Path, "touch", refuse)
    status, out, errors = run_cli(capsys, "sweep", "m.game", "--over", "a=5,6", "--json", "-o", "sub/rows.json")
    assert (status, out) == (2, "") and "Permission denied" in errors


def test_rows_that_cannot_be_saved_after_all_are_printed(capsys, monkeypatch):
    def refuse(*_):
        raise GameError("cannot write here: No space left on device")

    monkeypatch.setattr(sweep, "write_text", refuse)
    status, out, _ = run_cli(capsys, "sweep", "m.game", "--over", "a=5,6", "-o", "rows.json")
    assert status == 2 and out.count('"equilibrium"') == 2


def test_the_longest_name_can_be_written(capsys):
    name = "r" * 250 + ".json"
    assert run_cli(capsys, "solve", "m.game", "-o", name)[0] == 0 and Path(name).exists()
