"""The manual's links lead somewhere, and its API reference holds all that is public."""

import ast
import doctest
import inspect
import json
import pkgutil
import re
from importlib import import_module

import pytest
from project.manual import PAGES, ROOT, blocks, name_of

API = [name for page in PAGES for name in re.findall(r"^\.\. auto\w+:: (\S+)", page.read_text("utf-8"), re.M)]
API_INDEX = (ROOT / "docs/api/index.md").read_text("utf-8")
PACKAGES = ["channels", "channels.files", "doppler", "feedback", "link", "link.coding", "pilots", "receivers"]
PACKAGES += ["recordings", "studies"]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_a_file_and_a_heading(page):
    for image in re.findall(r'<img src="([^"]*)"', page.read_text(encoding="utf-8")):
        assert (page.parent / image).exists(), image
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_modules_that_the_manual_names_exist():
    pattern = r"\b((?:chanest|channels|receivers|link|studies|benchmarks|tests)/[\w/]+\.py)"
    named = {path for page in PAGES for path in re.findall(pattern, page.read_text("utf-8"))}
    assert len(named) > 40
    assert [path for path in named if not (ROOT / path).exists()] == []


def released_names():
    for record in ROOT.glob("tests/release/*/interface.json"):
        yield from (name.replace(":", ".") for name in json.loads(record.read_text("utf-8"))["names"])


def exported_names():
    for package in ["chanest", *(f"chanest.{name}" for name in PACKAGES)]:
        yield from (f"{package}.{name}" for name in import_module(package).__all__)


def imported_names():
    examples = [text for page in PAGES for language, text in blocks(page) if language in ("python", "py")]
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        cells = json.loads(notebook.read_text("utf-8"))["cells"]
        examples += ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    for node in (node for text in examples for node in ast.walk(ast.parse(re.sub(r"(?m)^%.*", "", text)))):
        if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "chanest":
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.sionna
@pytest.mark.parametrize("names", [released_names, exported_names, imported_names])
def test_the_reference_holds_every_public_name(names):
    tables = re.findall(r"^\| `(chanest[\w.]+[A-Z])` \|", API_INDEX, re.M)
    listed = {id(pkgutil.resolve_name(name)) for name in [*API, *tables]}
    found = {name: pkgutil.resolve_name(name) for name in names()}
    assert len(found) > 20
    assert [name for name, one in found.items() if id(one) not in listed and not inspect.ismodule(one)] == []


@pytest.mark.sionna
@pytest.mark.parametrize("name", [name for name in API if name.rpartition(".")[2][0].isupper()])
def test_a_public_class_has_an_example_that_runs_as_it_stands(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = pkgutil.resolve_name(name).__doc__
    example = doctest.DocTestParser().get_doctest(text, {"__name__": __name__}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0
    assert failed == 0
