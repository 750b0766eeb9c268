"""A result folder never returns the counts of files that have since changed."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from rayleigh_link import RayleighLink

from chanest import ChanestWarning, InputError
from chanest.studies import load_results, load_study, run_study
from chanest.studies.storage import named_files
from chanest.studies.storage.named_files import NamedFiles

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def trained(study, monkeypatch):
    """A study whose receiver `net` scales the true gain by the number in a file, and warns if that is 0."""
    built_in = RayleighLink.receiver

    def receiver(link, spec):
        if spec.name != "net":
            return built_in(link, spec)
        scale = float(Path("model/scale.txt").read_text())

        def estimate(gain, pilots):
            if not scale:
                warnings.warn("Untrained.", ChanestWarning, stacklevel=1)
            return scale * gain

        return estimate

    monkeypatch.setattr(RayleighLink, "receiver", receiver)
    train(0.9)
    return lambda weights="model/scale.txt": study(
        receivers=["ls", {"name": "net", "weights": weights}], snr_db=[10], trials=3
    )


def train(scale):
    Path("model").mkdir(exist_ok=True)
    Path("model/scale.txt").write_text(str(scale))


def nmse(results):
    return results.table.query("metric == 'rmse' and receiver == 'net'")["value"].item()


def digests(study):
    return NamedFiles(study)(study.points[0], study.points[0].receivers[-1])


@pytest.mark.parametrize("weights", ["model/scale.txt", "model", ".", {"stages": ["model/scale.txt"]}])
def test_retrained_weights_give_new_counts_and_the_old_ones_are_kept(trained, weights):
    study = trained(weights)
    assert nmse(run_study(study, "out")) == pytest.approx(0.01)
    train(0.5)
    results = run_study(study, "out")
    assert nmse(results) == nmse(load_results("out")) == pytest.approx(0.25)
    assert "has changed since the last run, so that run's trials of net are left out" in results.notes[0]
    train(0.9)
    draws = RayleighLink.draws
    assert nmse(run_study(study, "out")) == pytest.approx(0.01)
    assert RayleighLink.draws == draws


def test_the_warnings_of_the_old_weights_go_with_them(trained):
    train(0)
    with pytest.warns(ChanestWarning, match="Untrained"):
        run_study(trained(), "out")
    train(0.9)
    assert run_study(trained(), "out").warnings == []


def test_a_folder_that_did_not_record_the_weights_runs_that_receiver_again(trained):
    run_study(trained(), "out")
    stored = json.loads(Path("out/run.json").read_text())
    del stored["files"]
    Path("out/run.json").write_text(json.dumps(stored))
    train(0.5)
    results = run_study(trained(), "out")
    assert nmse(results) == pytest.approx(0.25)
    assert results.notes[0].startswith("model/scale.txt was not recorded")


def test_weights_that_change_during_a_run_are_reported_and_their_counts_never_return(trained, monkeypatch):
    draw = RayleighLink.draw
    with monkeypatch.context() as patch, pytest.warns(ChanestWarning, match="changed while the study ran"):
        patch.setattr(RayleighLink, "draw", lambda link, rng: (train(0.5), draw(link, rng))[1])
        run_study(trained(), "out")
    train(0.9)
    draws = RayleighLink.draws
    assert run_study(trained(), "out").warnings == []
    assert RayleighLink.draws > draws


def test_an_input_file_that_changes_after_loading_is_noticed(study):
    Path("gains.txt").write_text("1\n0.5")
    loaded = study(channel={"model": "replayed", "path": "gains.txt"})
    run_study(loaded, "out")
    Path("gains.txt").write_text("1\n0.6")
    with pytest.raises(InputError, match="had other content"):
        run_study(loaded, "out")


@pytest.mark.parametrize(
    ("stated", "written"),
    [
        ("net.npy", "net.npy"),
        ("net.npy", "project/net.npy"),
        ("~/net.npy", "home/net.npy"),
        ("saved/step-9", "saved/step-9.data-00000-of-00001"),
        ("saved", "saved/variables/new.bin"),
    ],
)
def test_a_path_is_found_wherever_the_users_code_may_look(stated, written, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(Path("home").absolute()))
    for folder in ("project", "home", "saved/variables"):
        Path(folder).mkdir(parents=True)
    Path("saved/step-9.index").touch()
    Path("project/study.toml").write_text(f'receivers = [{{ name = "mine:Net", weights = "{stated}" }}]')
    study = load_study("project/study.toml")
    seen = [digests(study)]
    for content in ("first", "second"):
        Path(written).write_text(content)
        seen.append(digests(study))
    assert seen[0] != seen[1] != seen[2] and list(seen[2]) == [stated]


def test_the_arguments_of_a_users_channel_are_watched():
    np.save("rays.npy", 1.0)
    channel = {"model": "sionna", "factory": "mine:replay", "arguments": {"file": "rays.npy"}}
    assert list(digests(load_study({"receivers": ["perfect"], "channel": channel}))) == ["rays.npy"]


@pytest.mark.parametrize("text", ["", "out", "x" * 5000, "a\0b", "~nobody-here/x", "model/scale.txt/x"])
def test_text_that_names_nothing_of_the_users_is_not_watched(trained, text):
    for _ in range(2):
        assert run_study(trained(text), "out").notes == ["200 symbols in a trial."]
    assert json.loads(Path("out/run.json").read_text())["files"] == {}


def test_the_limits_on_a_folder(trained, monkeypatch):
    monkeypatch.setattr(named_files, "MAX_READ_BYTES", 1)
    before = digests(trained("model"))
    train(0.55)
    assert digests(trained("model")) != before
    monkeypatch.setattr(named_files, "MAX_ENTRIES", 1)
    with pytest.warns(ChanestWarning, match="a change in it will not be noticed"):
        run_study(trained("model"), "out")
