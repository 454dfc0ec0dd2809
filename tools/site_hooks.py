"""What MkDocs needs to make a site of pages that are written to be read in the repository.

It adds the pages that live outside docs/, writes the reference from the docstrings, shows each worked study's script,
and typesets formulas as MathML, which browsers draw without a script.
"""

import html
import os
import re
from itertools import groupby
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
OUTSIDE = {
    ROOT / "README.md": "index.md",
    ROOT / "CONTRIBUTING.md": "contributing.md",
    ROOT / "cases" / "README.md": "data.md",
    ROOT / "LICENSE": "licence.md",
}
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+(?=(#[^)\s]*)?\))")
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


def reference():
    """Return a page with the docstring of every public name, functions first."""
    exported = griffe.load("pfdf", search_paths=[ROOT], submodules=False).imports
    homes = {name: home for name, home in exported.items() if home.startswith("pfdf.")}
    names = sorted(homes, key=lambda name: (name[0].isupper(), name))
    opening = "# Functions and classes\n\nAll are in `pfdf`. [The Python interface](api.md) sorts them by task."
    return "\n\n".join([opening, *(f"::: {homes[name]}" for name in names)])


def on_files(files, config):
    pages = {name: path.read_text(encoding="utf-8") for path, name in OUTSIDE.items()}
    for name, text in (pages | {"reference.md": reference()}).items():
        files.append(File.generated(config, name, content=text))


def on_page_markdown(markdown, page, **_):
    on_site = DOCS / page.file.src_uri
    source = next((path for path, name in OUTSIDE.items() if name == page.file.src_uri), on_site)

    def moved(link):
        target = (source.parent / link[0]).resolve()
        target = DOCS / OUTSIDE[target] if target in OUTSIDE else target
        return Path(os.path.relpath(target, on_site.parent)).as_posix()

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
