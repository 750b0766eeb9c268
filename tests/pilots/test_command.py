import json

import numpy as np
import pytest

from chanest import pilots
from chanest.channels.files import read_pilot_matrix
from chanest.channels.replay import SAMPLES
from chanest.studies.cli import main


@pytest.fixture
def design(tmp_path, monkeypatch, capsys):
    """`chanest pilots` in an empty folder. Returns the exit status and all that was printed."""
    monkeypatch.chdir(tmp_path)

    def command(line, *more):
        with pytest.raises(SystemExit) as stop:
            main(["pilots", "--no-figure", *line.split(), *more])
        return stop.value.code, "".join(capsys.readouterr())

    return command


def test_the_printed_coherence_is_that_of_the_saved_subcarriers(design, tmp_path):
    status, printed = design(
        "--fft-size 256 --subcarriers 200 --num-pilots 20 --num-taps 59 --effort 0.02 --figure"
    )
    positions = json.loads((tmp_path / "pilots.json").read_text())["subcarriers"]
    lobes = np.abs(np.fft.fft(np.isin(range(256), positions)))[1:59] / 20
    rows = {line.split()[0]: line.split()[1:] for line in printed.splitlines() if line}
    assert status == 0 and (tmp_path / "pilots.png").exists()
    assert (rows["designed"][0], rows["uniform"][0], rows["Welch"][1]) == (
        f"{lobes.max():.3f}",
        "0.960",
        "0.183",
    )


def test_streams_symbols_and_powers_for_a_profile(design):
    design(
        "--fft-size 64 --guards 6 5 --dc-null --forbid 0-9,30 --num-pilots 4 --profile vehicular-a "
        "--spacing 6e4 --streams 2 --powers --doppler 900 --num-pilot-symbols 2 --effort 0.02"
    )
    energies = pilots.load_pattern("pilots.json", pilots.Band.centred(64, 52, dc_null=True)).energies(14, 52)
    assert np.count_nonzero(energies) == 16 and energies.sum() == pytest.approx(32)
    assert not energies[..., [*range(10), 30]].any() and np.ptp(energies[energies > 0]) > 0


def test_a_matrix_from_a_recording_captures_its_power(design):
    assert (
        design("--antennas 128 --num-pilots 12 --out p.mat --figure --recording", str(SAMPLES["array"]))[0]
        == 0
    )
    h, matrix = np.load(SAMPLES["array"])["h"], read_pilot_matrix("p.mat")
    assert np.linalg.norm(h @ (np.linalg.pinv(matrix) @ matrix).T) > 0.99 * np.linalg.norm(h)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "--num-taps"),
        ("--num-taps 300", "--num-taps"),
        ("--num-taps 20 --subcarriers 300", "used subcarriers"),
        ("--num-taps 20 --num-pilots 300", "do not fit"),
        ("--num-taps 20 --forbid 256", "forbidden"),
        ("--num-taps 20 --pattern difference-set", "No known"),
        ("--num-taps 20 --out p.npz", ".json"),
        ("--num-taps 20 --azimuth 0 10", "needs --antennas"),
        ("--profile pedestrian", "Did you mean"),
        ("--antennas 16 --num-taps 8", "OFDM"),
        ("--antennas 16 --num-pilots 17", "num_pilots"),
        ("--antennas 4by4", "4x8"),
    ],
)
def test_bad_arguments_write_nothing(design, tmp_path, line, cause):
    status, printed = design(line)
    assert status == 2 and cause in printed
    assert not list(tmp_path.iterdir())
