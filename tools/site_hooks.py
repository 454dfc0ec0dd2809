"""What MkDocs needs to make a site of pages that are written to be read in the repository.

It adds the pages that live outside docs/, shows each worked study's script, and typesets formulas as MathML, which
browsers draw without a script. A line that links to a file and ends in ``<!-- in full on the site -->`` gives way to
the reference that is made from that file.
"""

import ast
import html
import os
import re
from argparse import HelpFormatter
from collections import Counter
from itertools import groupby, takewhile
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

import pfdf
from pfdf.commands.arguments import build_parser
from pfdf.operation.outputs.registry import KINDS

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
OUTSIDE = {
    ROOT / "README.md": "index.md",
    ROOT / "CONTRIBUTING.md": "contributing.md",
    ROOT / "cases" / "README.md": "data.md",
    ROOT / "LICENSE": "licence.md",
}
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+(?=(#[^)\s]*)?\))")
IN_FULL = re.compile(r"^.*\]\(([^)]+)\).*<!-- in full on the site -->$", re.MULTILINE)
MATH_FENCE = re.compile(r"^```math\n(.*?)^```", re.MULTILINE | re.DOTALL)
FORMULA = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</(?:span|div)>)', re.DOTALL)


class SharedDescriptions(griffe.Extension):
    """Keep names that share a description on one line. Left alone, each repeats it, with the first name's type."""

    def on_object(self, *, obj, **_):
        for section in obj.docstring.parsed if obj.docstring else ():
            if section.kind.value in ("parameters", "attributes"):
                groups = [list(group) for _, group in groupby(section.value, lambda entry: entry.description)]
                section.value = [group[0] for group in groups]
                for entry, group in zip(section.value, groups, strict=True):
                    entry.name, entry.annotation, entry.value = ", ".join(one.name for one in group), None, None


def public_names():
    """Return the docstring of every public name, functions first."""
    names = sorted(pfdf.__all__, key=lambda name: (name[0].isupper(), name))
    return "\n\n".join(f"::: {getattr(pfdf, name).__module__}.{name}" for name in names)


def commands():
    """Return a section for each command. Options that many of them share are explained once, at the end."""
    parsers = build_parser()._subparsers._group_actions[0].choices
    options = {name: [option(action) for action in parser._actions[1:]] for name, parser in parsers.items()}
    counts = Counter(row for rows in options.values() for row in rows)
    shared = [row for row, count in counts.items() if count > 3 and row[0].startswith("`-")]
    sections = []
    for name, parser in parsers.items():
        own = [row for row in options[name] if row not in shared]
        common = ", ".join(row[0] for row in options[name] if row in shared)
        sections += [f"## {name}", parser.description, table(["Argument", "Meaning"], own)]
        sections += [common and f"It also takes [the shared options](#shared-options) {common}.", parser.epilog]
    return "\n\n".join(filter(None, [*sections, "## Shared options", table(["Option", "Meaning"], shared)]))


def option(action):
    """Return how an argument is written, and its help."""
    formatter = HelpFormatter("pfdf")
    return f"`{formatter._format_action_invocation(action)}`", formatter._expand_help(action) if action.help else ""


def outputs():
    """Return the table of the kinds of output."""
    words = {"Buses": "BUS", "Branches": "BRANCH", "Generators": "GENERATOR"}
    rows = []
    for kind in KINDS.values():
        owners = [words.get(type(kind.elements).__name__, "NAME")] if kind.elements else []
        owners += ["system"] if kind.of_system else []
        meaning = " ".join((type(kind).__doc__ or f"The {kind.quantity}.").split())
        needs = [f'`mode = "{kind.balance_mode}"`'] if kind.balance_mode else []
        needs += ["[a remedy](remedy.md)"] if kind.of_remedy else []
        rows.append((", ".join(f"`{kind.name}:{owner}`" for owner in owners), meaning, kind.unit, " or ".join(needs)))
    return table(["Name", "Meaning", "Unit", "Needs"], rows)


def table(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def made_from(path):
    """Return the reference for a file: its own table, or a module's docstring, or a study's opening comment."""
    makers = {"__init__.py": public_names, "commands/arguments.py": commands, "operation/outputs/registry.py": outputs}
    for name, make in makers.items():
        if path == ROOT / "pfdf" / name:
            return make()
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".py":
        found = ast.get_docstring(ast.parse(text)).partition("\n\n")[2]  # The first line is for the reader of the code.
    else:
        found = "\n".join(line[2:] for line in takewhile(lambda line: line.startswith("#"), text.splitlines()))
    if not found:
        raise PluginError(f"{path} opens with no text for the site to show")
    return found


def on_files(files, config):
    for path, name in OUTSIDE.items():
        files.append(File.generated(config, name, content=path.read_text(encoding="utf-8")))


def on_page_markdown(markdown, page, **_):
    on_site = DOCS / page.file.src_uri
    source = next((path for path, name in OUTSIDE.items() if name == page.file.src_uri), on_site)

    def moved(link):
        target = (source.parent / link[0]).resolve()
        target = DOCS / OUTSIDE[target] if target in OUTSIDE else target
        return Path(os.path.relpath(target, on_site.parent)).as_posix()

    markdown = IN_FULL.sub(lambda line: made_from((source.parent / line[1]).resolve()), markdown)
    markdown = MATH_FENCE.sub(r"$$\n\1$$", RELATIVE_LINK.sub(moved, markdown))
    if (script := source.with_suffix(".py")).exists():
        markdown += f"\n\n## The script\n\n```python\n{script.read_text(encoding='utf-8')}```\n"
    return markdown


def on_page_content(content, page, **_):
    def typeset(formula):
        mathml = convert(html.unescape(formula[2]), display="block" if formula[1] == "[" else "inline")
        if unknown := re.search(r"<mi>(\\[a-zA-Z]+)</mi>", mathml):
            raise PluginError(f"{page.file.src_uri}: a formula uses {unknown[1]}, which cannot be typeset")
        return mathml

    return FORMULA.sub(typeset, content)
