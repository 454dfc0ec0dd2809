"""The manual's examples run: each page's Python in order, the commands of the pages that teach them, and docstrings."""

import doctest
import re
import shlex
import tomllib
from importlib import import_module
from pathlib import Path

import matplotlib
import pytest

import pfdf
from pfdf.cli import main
from pfdf.commands.arguments import build_parser

ROOT = Path(__file__).parents[1]
SOURCE = Path(pfdf.__file__).parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts)
    for path in sorted(SOURCE.rglob("*.py"))
    if b">>> " in path.read_bytes()
]
PAGES_WITH_COMMANDS = ("tutorial.md", "results.md")
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
ADD_TO_FILE = re.compile(r"# Add to the end of (\S+)\n")


def examples(page):
    """Return the language, first line number and text of each block that is run."""
    text = page.read_text(encoding="utf-8")
    languages = ("python", "sh", "toml") if page.name in PAGES_WITH_COMMANDS else ("python",)
    return [
        (block[2], text.count("\n", 0, block.start(3)), re.sub(f"(?m)^{block[1]}", "", block[3]))
        for block in BLOCK.finditer(text)
        if block[2] in languages
    ]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {"__name__": "example"}
    for language, line, text in examples(page):
        if language == "python":
            exec(compile("\n" * line + text, str(page), "exec"), names)
        elif language == "sh":
            for command in re.findall(r"(?m)^pfdf (.*)", text):
                assert main(shlex.split(command, comments=True)) == 0, f"{page.name}: pfdf {command}"
        elif target := ADD_TO_FILE.match(text):
            study = Path(target[1])
            study.write_text(study.read_text(encoding="utf-8") + text, encoding="utf-8")


def test_every_command_shown_is_accepted_and_every_toml_block_parses():
    blocks = [block for page in PAGES for block in BLOCK.finditer(page.read_text(encoding="utf-8"))]
    parser = build_parser()
    for _, language, text in (block.groups() for block in blocks):
        if language == "toml":
            tomllib.loads(text)
        elif language == "sh":
            for command in re.findall(r"(?m)^pfdf (\w.*)", text):
                assert parser.parse_args(shlex.split(command, comments=True)).handler


@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
def test_docstring_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    outcome = doctest.testmod(import_module(module), verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert outcome.attempted > 0
    assert outcome.failed == 0


def test_every_file_gives_the_same_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    cited = re.findall(r"(?m)^version: (\S+)", (ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert [project["version"], *cited] == [pfdf.__version__] * 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!\w+:|#)([^)#\s]+)[^)]*\)", re.sub(r"`[^`\n]*`|\$[^$\n]*\$", "", prose))
    paths = [(page.parent / target).resolve() for target in targets]
    # A wheel is tested with no source beside the manual, so a link to the code is followed into the installed package.
    code = (ROOT / "pfdf").resolve()
    paths = [SOURCE / path.relative_to(code) if path.is_relative_to(code) else path for path in paths]
    assert [path for path in paths if not path.exists()] == []
