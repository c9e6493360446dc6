"""Runs each page's `sh` and `python` blocks in order, in a scratch copy of the repository."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, run_cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
STATEMENT = re.compile(r"[^\n]*<<-? ?['\"]?(\w+)['\"]?[^\n]*\n.*?\n\1$|(?:[^\n\\]|\\.)+", re.MULTILINE | re.DOTALL)
INSTALLS = re.compile(r"\s*(\S*/)?(make|pip|python3? -m (pip|venv)|git clone)\b")
NEEDS_ONE_SHELL = re.compile(r"^(cd|for|while|if|export|source|\.)\s|^\w+=", re.MULTILINE)
QUOTED = re.compile(r"'[^']*'|\"[^\"$`]*\"")


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return [(kind, re.sub(f"(?m)^{indent}", "", body)) for indent, kind, body in BLOCK.findall(text)]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", BLOCK.sub("", page.read_text(encoding="utf-8")))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def named(pages):
    return pytest.mark.parametrize("page", pages, ids=[page.relative_to(ROOT).as_posix() for page in pages])


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    for folder in ("examples", "benchmarks", "docs", "grammar"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / ".venv").symlink_to(sys.prefix)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    monkeypatch.chdir(tmp_path)


def run_statement(capsys, statement):
    """A plain gamec command runs in this process, which saves its start-up. Anything else goes to the shell."""
    joined = statement.replace("\\\n", " ")
    is_plain = not re.search(r"[|<>&;$`*(\n]", QUOTED.sub("", joined).partition(" #")[0])
    if is_plain and (words := shlex.split(joined, comments=True)) and Path(words[0]).name == "gamec":
        status, _, errors = run_cli(capsys, *words[1:])
    else:
        done = subprocess.run(["bash", "-e", "-o", "pipefail", "-c", statement], capture_output=True, text=True)
        status, errors = done.returncode, done.stderr
    assert not status, f"exit status {status} from\n{statement}\n{errors}"


def run_shell(capsys, body):
    statements = [found[0] for found in STATEMENT.finditer(body) if not INSTALLS.match(found[0])]
    needs_one_shell = any(NEEDS_ONE_SHELL.match(statement) for statement in statements)
    for statement in ["\n".join(statements)] if needs_one_shell else statements:
        run_statement(capsys, statement)


@named([page for page in PAGES if any(kind in ("sh", "python") for kind, _ in blocks(page))])
def test_the_commands_run(capsys, scratch, page):
    names = {"__name__": "__docs__"}
    for kind, body in blocks(page):
        if kind == "sh":
            run_shell(capsys, body)
        elif kind == "python":
            exec(compile(body, page.name, "exec"), names)


@pytest.mark.parametrize("body", ["gamec solve nothing.game", "cat > a <<'END'\nx\nEND\nfalse | cat\ntrue"])
def test_a_command_that_fails_is_noticed(capsys, scratch, body):
    with pytest.raises(AssertionError, match="exit status"):
        run_shell(capsys, body)


@named(PAGES)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    targets = re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    sections = re.findall(r"\]\(([\w./-]*)#([^)\s]+)\)", prose)
    assert [(name, part) for name, part in sections if part not in anchors(page.parent / name if name else page)] == []


def test_the_gallery_lists_every_example():
    listed = set(re.findall(r"\(\.\./examples/(.*?)\)", (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")))
    models = [path for ending in ("game", "nfg") for path in (ROOT / "examples").rglob(f"*.{ending}")]
    assert {path.relative_to(ROOT / "examples").as_posix() for path in models} <= listed
