"""Whole studies: a scheme of one's own, the export command, and the presets."""

import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

from chanest.feedback import eigenvectors, register_scheme, sgcs
from chanest.link.nr.export import export_channels
from chanest.studies import load_study, run_study
from chanest.studies.cli import main
from chanest.studies.figures.overhead import overhead_figures

SCHEME = '''
from dataclasses import dataclass
import numpy as np
from chanest.feedback import Codebook

@dataclass(kw_only=True)
class Port(Codebook):
    """Names the strongest port."""

    def encode(self, h):
        return np.arange(self.num_ports) == np.abs(h).sum(axis=(0, 1)).argmax()

    def decode(self, bits):
        return np.tile(bits[:, None], (self.subbands, 1, 1))
'''
STUDY = """
snr_db = [10]
trials = 2
receivers = ["own_port:Port", "nr-type1"]
link = { kind = "nr-downlink", ports = [4, 1], user_antennas = 1, prbs = 24, slots = 10, precoder = "off" }
channel = { model = "recorded" }
"""


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own_port.py").write_text(SCHEME)
    Path("study.toml").write_text(STUDY)
    yield "study.toml"
    sys.modules.pop("own_port", None)


def values(results, metric):
    return results.table[results.table["metric"] == metric]["value"].tolist()


def command(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main(list(arguments))
    return stopped.value.code


def test_a_scheme_in_a_file_runs_on_the_ray_traced_sample(study):
    results = run_study(study)
    assert values(results, "feedback_bits")[0] == 8
    port, type1 = values(results, "sgcs")
    assert 1 / 8 <= port < 0.25 < type1


def test_a_schemes_budgets_share_a_line_against_the_bit_rate(study):
    receivers = [{"name": "nr-type1", "period": period} for period in (5, 10)]
    receivers += [{"name": "tracked", "bits": bits} for bits in (20, 30, 40)]
    results = run_study(load_study(study, {"receivers": receivers, "trials": 1}))
    figures = overhead_figures(results)
    assert list(figures) == ["sgcs_against_bit_rate"]
    figure = figures["sgcs_against_bit_rate"]
    assert [text.get_text() for text in figure.legends[0].get_texts()][:2] == ["nr-type1", "tracked"]
    drawn = np.concatenate([line.get_xydata() for line in figure.axes[0].lines])
    assert sorted(map(tuple, drawn)) == sorted(
        zip(values(results, "feedback_rate"), values(results, "sgcs"), strict=True)
    )


@pytest.mark.slow
def test_a_registered_scheme_reaches_the_workers(study, monkeypatch):
    monkeypatch.syspath_prepend(".")
    register_scheme("Mine", __import__("own_port").Port)
    results = run_study(load_study(study, {"receivers": ["Mine", "own_port:Port"]}), "out", workers=2)
    registered, by_path = values(results, "sgcs")
    assert registered == by_path
    assert Path("out/figures/sgcs_against_bit_rate.png").exists()


def test_an_export_holds_channels_with_their_eigenvectors_and_plays_as_a_recording(study):
    assert (
        command("export", study, "--out", "h.npz", "--users", "3", "--snr-db", "20", "--set", "link.slots=40")
        == 0
    )
    saved = np.load("h.npz")
    assert saved["h"].shape == (3, 8, 24, 1, 8)
    assert sgcs(saved["eigenvectors"], eigenvectors(saved["h"], 6)) == pytest.approx(np.ones((3, 8)))
    assert np.mean(np.abs(saved["h_estimated"] - saved["h"]) ** 2) == pytest.approx(0.01, rel=0.2)
    replayed = run_study(load_study(study, {"channel.file": "h.npz", "link.users": 2}))
    assert values(replayed, "sgcs")[1] > 0.25


@pytest.mark.sionna
@pytest.mark.parametrize(("speed", "warns"), [(8.3, False), (30.0, True)])
def test_a_replayed_export_warns_only_if_it_misses_the_true_channel(tmp_path, speed, warns):
    link = {"kind": "nr-downlink", "ports": [2, 1], "prbs": 24, "precoder": "off"}
    study = {"snr_db": [10], "trials": 1, "receivers": ["nr-type1"], "link": link | {"slots": 60}}
    drawn = load_study(study | {"channel": {"model": "cdl", "speed": speed}})
    np.savez(tmp_path / "h.npz", **export_channels(drawn.points[0].setup.scenario, 4))
    recorded = {
        "link": link | {"slots": 20},
        "channel": {"model": "recorded", "file": str(tmp_path / "h.npz")},
    }
    with warnings.catch_warnings(record=True, action="always"):
        results = run_study(load_study(study | recorded))
    assert any("a shorter pilots.period" in text for text in results.warnings) == warns
    assert bool(results.warnings) == warns


def test_an_export_has_none_of_the_studys_users(small):
    link, _ = small()
    scenario = (
        load_study({"receivers": ["perfect"], "link": link.cell.link.model_dump()}).points[0].setup.scenario
    )
    (exported,) = export_channels(scenario, 1)["h"]
    scored = link.draw(np.random.default_rng([0, 0])).users[0].csi
    assert exported.shape == scored.shape
    assert not np.allclose(exported, scored, atol=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ofdm-pedb", "--out", "h.npz"], "nr-downlink"),
        (["nr-csi", "--out", "h.csv"], "must end in .npz or .mat"),
        (["nr-feedback-loss", "--out", "h.npz"], "sweeps feedback.loss_rate"),
        (["nr-csi", "--out", "h.npz", "--users", "1000000"], "The export's users"),
    ],
)
def test_a_bad_export_is_refused_at_once(study, capsys, arguments, message):
    assert command("export", *arguments) == 2
    assert message in capsys.readouterr().err


@pytest.mark.sionna
@pytest.mark.slow
@pytest.mark.parametrize(
    ("indoor_share", "least"), [(1.0, [0.52, 0.68, 0.78, 0.83, 0.86]), (0.0, [0.66, 0.75, 0.82, 0.85, 0.88])]
)
def test_the_codebooks_keep_their_sgcs_in_the_urban_macrocell(indoor_share, least):
    # Type I outdoors is the mean of 2400 users. Its search tries every precoder, so it cannot be higher.
    keys = {"channel.indoor_share": indoor_share, "receivers.combination": [1, 3, 4, 6]}
    table = run_study(load_study("nr-csi", keys)).table
    found = np.unique(table[table["metric"] == "sgcs"]["value"])
    assert (found > np.array(least) - 0.015).all()


@pytest.mark.sionna
@pytest.mark.slow
def test_the_manuals_examples_run(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "nr-downlink.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    for number, block in enumerate(re.findall(r"^```toml\n(.*?)^```", page, re.S | re.M)):
        Path(f"{number}.toml").write_text(block)
        results = run_study(load_study(f"{number}.toml", {"trials": 1}))
        assert not any(values(results, "failure_rate"))
        assert all(0 < value <= 1.001 for value in values(results, "sgcs"))
    assert number >= 1
