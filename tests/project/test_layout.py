"""The layers, and what an import costs."""

import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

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


def run_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_run_one_way_and_only_the_backend_meets_sionna(folder):
    banned = {f"chanest.{layer}" for layer in MAY_IMPORT.keys() - MAY_IMPORT[folder] - {folder}}
    banned |= {"sionna", "tensorflow", "torch"} | (set() if folder == "studies" else {"matplotlib"})
    found = list(imports(folder))
    assert found
    assert [(path, name) for path, name in found if any(f"{name}.".startswith(f"{b}.") for b in banned)] == []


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


def test_without_sionna_a_link_command_gives_the_line_that_installs_it(tmp_path):
    arguments = ["chanest", "run", "ofdm-pedb", "--out", str(tmp_path / "out")]
    done = run_python(
        f"import sys; sys.modules['sionna'] = None; sys.argv = {arguments}\n"
        "from chanest.studies.cli import main; sys.exit(main())"
    )
    assert done.returncode == 2
    assert "pip install" in done.stderr
    assert "Traceback" not in done.stderr
