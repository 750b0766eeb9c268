"""The examples in the source's docstrings give what they show."""

import doctest
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
NEED_SIONNA = ("chanest.channels.sparse_delay", "chanest.link.coding.block", "chanest.receivers.ofdm.block")


def modules_with_examples():
    """By their installed names, which pytest's own collection would not give to four of the five folders."""
    for folder in ("chanest", "channels", "receivers", "link", "studies"):
        for path in sorted((ROOT / folder).rglob("*.py")):
            if ">>> " in path.read_text(encoding="utf-8"):
                name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
                name = name if folder == "chanest" else f"chanest.{name}"
                yield pytest.param(name, marks=pytest.mark.sionna if name in NEED_SIONNA else [])


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_a_modules_examples_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(import_module(name))
    assert attempted > 0
    assert failed == 0
