"""The blocks of each page of the manual run, in their order and in one folder. Studies get one trial."""

import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from project.manual import PAGES, ROOT, blocks, name_of
from scipy.io import savemat

from chanest.arrays import gaussian
from chanest.channels import JakesFading
from chanest.dictionaries import delay_dictionary
from chanest.studies import load_study, run_study
from chanest.studies.metrics import FAILURE_RATE

# `make` only looks its target up, since this test runs in what `make install` made.
PRELUDE = f"""set -e
PYTHON={shlex.quote(sys.executable)}
make() {{ command make --dry-run -C {shlex.quote(str(ROOT))} "$@" > /dev/null; }}
dask() {{ "$PYTHON" -m dask "$@"; }}
chanest() {{
    case $1 in
        run) set -- "$@" --set trials=1 ;;
        export) set -- "$@" --users 4 ;;
    esac
    "$PYTHON" -m chanest.studies "$@"
}}
"""


def run_shell(text, namespace):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        script = text.replace("8786", str(probe.getsockname()[1]))
    shell = subprocess.Popen(["bash", "-c", PRELUDE + script], start_new_session=True)
    try:
        assert shell.wait(timeout=900) == 0, text
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    for table in Path().rglob("results.csv"):
        assert FAILURE_RATE not in table.read_text("utf-8")


def run_python(text, namespace):
    exec(compile(text, "example", "exec"), namespace)


def run_toml(text, namespace):
    """A block may be only a part of a study."""
    study = load_study({"receivers": ["perfect"]} | tomllib.loads(text), {"trials": 1})
    metrics = set(run_study(study).table["metric"])
    assert metrics
    assert FAILURE_RATE not in metrics


RUNNERS = {"sh": run_shell, "python": run_python, "toml": run_toml}


def pages_with_examples():
    for page in PAGES:
        if languages := {language for language, _ in blocks(page)} & RUNNERS.keys():
            yield pytest.param(
                page, id=name_of(page), marks=[] if languages == {"python"} else pytest.mark.slow
            )


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """It has what the pages take for granted: an environment, and a reader's own recording."""
    monkeypatch.chdir(tmp_path)
    Path(".venv/bin").mkdir(parents=True)
    Path(".venv/bin/activate").touch()
    rng = np.random.default_rng(0)
    h = delay_dictionary(np.arange(-128, 128) / 256, [0.5, 3, 7]) @ JakesFading(0.002, (3,), rng)(160).T
    savemat("csi.mat", {"H": h + 0.01 * gaussian(rng, h.shape)})


@pytest.mark.sionna
@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("page", list(pages_with_examples()))
def test_a_pages_examples_run(page):
    namespace = {"__name__": __name__}
    for language, text in blocks(page):
        if file := re.match(r"# (\w+\.(?:toml|py))\n", text):
            Path(file[1]).write_text(text, encoding="utf-8")
        elif language in RUNNERS:
            RUNNERS[language](text, namespace)


def test_only_the_slurm_example_is_left_out():
    others = [
        (language, text)
        for page in PAGES
        for language, text in blocks(page)
        if language not in (*RUNNERS, "text", "{toctree}", "{eval-rst}")
    ]
    assert [(language, "SLURMCluster" in text) for language, text in others] == [("py", True)]
