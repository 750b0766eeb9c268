"""Run a function of a benchmark on an earlier release, which is taken from the history of this clone."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

RELEASE = "3c60d00"


def in_release(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function must be importable from this folder, and its arguments and result must pickle."""
    here = Path(__file__).parent
    archive = subprocess.run(["git", "archive", RELEASE], cwd=here.parent, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")
        for layer in ("channels", "receivers", "link", "studies"):
            Path(folder, layer).rename(Path(folder, "chanest", layer))
        job = Path(folder, "job")
        job.write_bytes(pickle.dumps((function, arguments)))
        subprocess.run([sys.executable, __file__, job], env=os.environ | {"PYTHONPATH": folder}, check=True)
        return pickle.loads(job.read_bytes())


if __name__ == "__main__":
    path = Path(sys.argv[1])
    called, given = pickle.loads(path.read_bytes())
    path.write_bytes(pickle.dumps(called(*given)))
