"""An install outside the checkout runs a study."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.slow


def run(*command, cwd):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    return subprocess.run(
        command, cwd=cwd, env=environment, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as a repository of its own, without what earlier builds left behind."""
    copy = tmp_path_factory.mktemp("repository")
    for name in run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    for step in (["init"], ["add", "."], ["commit", "--message", "Snapshot"]):
        run("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", *step, cwd=copy)
    return copy


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    out = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--outdir", out, repository, cwd=out)
    return next(out.glob("*.whl"))


def test_the_wheel_holds_every_module_preset_and_sample(repository, wheel):
    tracked = run(
        "git", "ls-files", "chanest", "channels", "receivers", "link", "studies", cwd=repository
    ).split()
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if name.startswith("chanest/")}
    assert packed == {name if name.startswith("chanest/") else f"chanest/{name}" for name in tracked}


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_runs_a_study_from_another_folder(source, repository, wheel, tmp_path):
    venv.create(tmp_path / "env", with_pip=True)
    python = tmp_path / "env/bin/python"
    # Borrow the dependencies, which spares a second TensorFlow, but not the editable chanest among them.
    packages = Path(
        run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))", cwd=tmp_path).strip()
    )
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    # Older releases of pip refuse a git address without a host.
    address = wheel.as_uri() if source == "wheel" else f"git+file://localhost{repository}"
    run(python, "-m", "pip", "install", f"chanest[tf] @ {address}", cwd=tmp_path)
    assert run(python, "-c", "import chanest.link as m; print(m.__file__)", cwd=tmp_path).startswith(
        str(packages)
    )
    changes = ["--set", "trials=1", "--set", "snr_db=[10]", "--set", "link.code=none"]
    assert "doppler-sbl" in run(tmp_path / "env/bin/chanest", "run", "ofdm-raytraced", *changes, cwd=tmp_path)
    assert (tmp_path / "results/ofdm-raytraced/figures/rmse.pdf").stat().st_size > 1000
