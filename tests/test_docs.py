"""The manual's snippets and commands run."""

import re
import shlex
from pathlib import Path

import pytest

import torchpatch as tp
from torchpatch.cli.arguments import parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_snippets_run(page):
    namespace = {}
    exec("\n".join(blocks(page, "python")), namespace)
    assert "tp" in namespace


def test_the_readmes_commands_run(cli):
    lines = [line for block in blocks(PAGES[0], "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True) for line in lines]
    assert ["scripts/test"] in commands  # It is what runs this test.
    for program, *words in (command for command in commands if command != ["scripts/test"]):
        assert program == "scripts/run"
        assert cli(*words)[0] == 0, words
    assert Path("torchpatch-demo.png").is_file()


@every_page
def test_links_lead_somewhere_and_commands_parse(page):
    text = page.read_text().replace("\\\n", "")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for line in re.findall(r"(?m)^    torchpatch (.*)", text):
        assert parse(shlex.split(line)).command == line.split()[0]


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"::: torchpatch\.(\S+)", (ROOT / "docs/api.md").read_text()))
    for name in (*tp.__all__, "transforms"):
        members = getattr(getattr(tp, name), "__all__", None)
        assert ({f"{name}.{member}" for member in members} if members else {name}) <= listed
