"""The layers, and what an import costs."""

import ast
import subprocess
import sys
import tomllib
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import chanest

ROOT = Path(__file__).parents[2]
MAY_IMPORT = {
    "chanest": set(),
    "channels": set(),
    "receivers": set(),
    "link": {"channels", "receivers"},
    "studies": {"channels", "receivers", "link"},
}


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from ((path, f"{node.module}.{alias.name}") for alias in node.names)


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return parts if parts[0] == "chanest" else ("chanest", *parts)


@pytest.fixture(scope="module")
def edges():
    """(importer, imported) for all of chanest's modules, with late imports and those for type checking."""
    known = {module_name(path) for folder in MAY_IMPORT for path in (ROOT / folder).rglob("*.py")}
    found = set()
    for path, name in (pair for folder in MAY_IMPORT for pair in imports(folder)):
        parts = tuple(name.split("."))
        candidates = [parts, (*parts, "__init__"), parts[:-1], (*parts[:-1], "__init__")]
        if target := next(filter(known.__contains__, candidates), None):
            found.add((module_name(path), target))
    return found


def circle(edges):
    """A circle among the modules and sub-packages of one package, each taken with all that it holds."""
    graph = defaultdict(set)
    for importer, imported in edges - {(module, module) for module, _ in edges}:
        depth = next(n for n, (a, b) in enumerate(zip(importer, imported, strict=False), 1) if a != b)
        graph[".".join(importer[:depth])].add(".".join(imported[:depth]))
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return set(error.args[1])
    return None


def run_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_run_one_way_and_only_the_backend_imports_sionna(folder):
    banned = {f"chanest.{layer}" for layer in MAY_IMPORT.keys() - MAY_IMPORT[folder] - {folder}}
    banned |= {"sionna", "tensorflow", "torch"} | (set() if folder == "studies" else {"matplotlib"})
    found = list(imports(folder))
    assert found
    assert [(path, name) for path, name in found if any(f"{name}.".startswith(f"{b}.") for b in banned)] == []


def test_only_the_backend_asks_for_the_generation_of_sionna():
    files = [path for folder in MAY_IMPORT for path in (ROOT / folder).rglob("*.py")]
    assert [path.name for path in files if "uses_torch" in path.read_text("utf-8")] == ["backend.py"]


def test_the_package_and_its_metadata_state_one_version():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == chanest.__version__


def test_no_modules_or_sub_packages_import_each_other(edges):
    assert circle(edges) is None


@pytest.mark.parametrize(
    ("importer", "imported", "among"),
    [
        ("link.fdd.chain", "link.fdd.settings", "link.fdd.settings"),
        ("studies.figures.style", "studies.reporting.sheets", "studies.reporting"),
    ],
)
def test_one_import_the_wrong_way_makes_a_circle(edges, importer, imported, among):
    wrong = tuple(("chanest", *name.split(".")) for name in (importer, imported))
    assert f"chanest.{among}" in circle(edges | {wrong})


@pytest.mark.parametrize("folder", ["chanest/inference", "chanest/doppler"])
def test_the_numerical_core_imports_no_tracker(edges, folder):
    used = {imported[1] for importer, imported in edges if importer[:2] == tuple(folder.split("/"))}
    assert used
    # The package's own __init__ hands out the trackers.
    assert used.isdisjoint({"trackers", "__init__"})


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent.relative_to(ROOT) for top in MAY_IMPORT for path in (ROOT / top).rglob("*.py")}
    names = {".".join(folder.parts) for folder in folders}
    assert set(listed) == {name if name.startswith("chanest") else f"chanest.{name}" for name in names}


@pytest.mark.parametrize(
    "module", ["chanest", "chanest.studies.cli", "chanest.channels", "chanest.receivers"]
)
def test_an_import_loads_no_framework(module):
    heavy = {"sionna", "tensorflow", "torch", "matplotlib", "numba", "pandas"}
    assert run_python(f"import sys, {module}; print(set(sys.modules) & {heavy})").stdout == "set()\n"


def test_sub_packages_and_modules_load_on_first_use():
    names = ["metrics", "bounds", "pilots", "recordings", "trackers.doppler", "channels"]
    names += ["channels.feedback", "channels.innovations", "receivers", "link", "studies"]
    code = (
        "import sys, operator, chanest\n"
        f"print([name for name in {names} if 'chanest.' + name in sys.modules])\n"
        f"print([operator.attrgetter(name)(chanest).__name__.partition('.')[2] for name in {names}])\n"
        "print(hasattr(chanest, 'chanels'), hasattr(chanest.studies, '__main__'))"
    )
    assert run_python(code).stdout == f"[]\n{names}\nFalse False\n"


def test_loading_a_study_imports_no_framework():
    code = (
        "import sys; from chanest.studies import load_study, preset_names\n"
        "for name in preset_names(): load_study(name)\n"
        "print(set(sys.modules) & {'sionna', 'tensorflow', 'torch'})"
    )
    assert run_python(code).stdout == "set()\n"


def test_without_sionna_a_link_command_gives_the_line_that_installs_it(tmp_path):
    arguments = ["chanest", "run", "ofdm-pedb", "--out", str(tmp_path / "out")]
    done = run_python(
        f"import sys; sys.modules['sionna'] = None; sys.argv = {arguments}\n"
        "from chanest.studies.cli import main; sys.exit(main())"
    )
    assert done.returncode == 2
    assert "pip install" in done.stderr
    assert "Traceback" not in done.stderr
