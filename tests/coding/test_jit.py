"""Compiled code is cached, and runs where nothing can be written."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
from chanest.jit import kernel

@kernel()
def inverse(x):
    return 1 / x

print(inverse(0.0), sum(inverse.stats.cache_hits.values()))
"""


@pytest.mark.parametrize(
    ("writable", "outputs"),
    [pytest.param(True, ["inf 0", "inf 1"], marks=pytest.mark.slow), (False, ["inf 0"])],
)
def test_a_kernel_runs_with_or_without_a_cache(writable, outputs, tmp_path):
    script, blocked = tmp_path / "script.py", tmp_path / "__pycache__"
    script.write_text(SCRIPT)
    # A file in the place of a folder stops even a user who may write anywhere.
    blocked.mkdir() if writable else blocked.touch()
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    for expected in outputs:
        done = subprocess.run(
            [sys.executable, script], env=os.environ | folders, capture_output=True, text=True
        )
        assert done.stdout.strip() == expected, done.stderr


def test_an_edit_to_what_a_kernel_imports_compiles_it_again(tmp_path):
    """The constant lies two imports away, and the edit keeps its file's size."""
    package = tmp_path / "codec"
    package.mkdir()
    header = "from chanest.jit import kernel\n{}\n@kernel()\ndef {}(x):\n    return {}\n"
    (package / "inner.py").write_text(header.format("from .limits import TOP", "clip", "min(x, TOP)"))
    (package / "outer.py").write_text(header.format("from codec import inner", "decode", "inner.clip(x)"))
    script = "from codec.outer import decode; print(decode(9), sum(decode.stats.cache_hits.values()))"
    for top, expected in [(3, "3 0"), (5, "5 0"), (3, "3 1")]:
        (package / "limits.py").write_text(f"TOP = {top}")
        done = subprocess.run([sys.executable, "-Bc", script], cwd=tmp_path, capture_output=True, text=True)
        assert done.stdout.strip() == expected, done.stderr
