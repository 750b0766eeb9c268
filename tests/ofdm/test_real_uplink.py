"""PUSCH layers, DMRS and cross-polarised arrays, and the users' timing and frequency offsets."""

import numpy as np
import pytest

import chanest
from chanest import backend
from chanest.arrays import abs2
from chanest.link import ReceiverSpec
from chanest.link.ofdm.settings import OfdmScenario
from chanest.link.pusch.chain import _config
from chanest.link.pusch.settings import PuschScenario
from chanest.link.pusch.tables import CODEBOOK_SIZES, Dmrs, PuschSettings
from chanest.metrics import to_db
from chanest.studies import load_study

pytestmark = pytest.mark.sionna


def pusch(channel=None, **link):
    return PuschScenario.model_validate({"link": {"prbs": 2, **link}, "channel": channel or {"model": "cdl"}})


def ofdm(channel, **link):
    grid = {"fft_size": 64, "cyclic_prefix": 20, "code": "none", **link}
    tables = {"link": grid, "channel": channel, "pilots": {"spacing": 2, "symbols": [2, 7, 11]}}
    return OfdmScenario.model_validate(tables).build()


def metrics(link, trial, snr_db, name, **options):
    outcome = link.evaluate(trial, snr_db, link.receiver(ReceiverSpec(name, name, options)))
    return {key: ratio.numerator / ratio.denominator for key, ratio in outcome.metrics.items()}


@pytest.mark.parametrize(
    "link",
    [{"users": 2}, {"users": 2, "layers": 2, "tpmi": 2}, {"layers": 3, "tpmi": 4}, {"user_antennas": 2}],
)
def test_each_slot_is_what_sionnas_transmitter_sends(link):
    scenario = pusch(slots=22, **link)
    bits, x = scenario.build().transmit(np.random.default_rng(0))
    configs = [_config(scenario.link, scenario.pilots, user) for user in range(scenario.link.users)]
    precoder = np.eye(1) if scenario.link.antennas_per_user == 1 else configs[0].precoding_matrix
    # A frame has 20 slots at this spacing.
    for slot in (3, 21):
        for config in configs:
            config.carrier.slot_number = slot % 20
        expected = backend.phy().nr.PUSCHTransmitter(configs, return_bits=False)(
            backend.to_tensor(bits[[slot]] + 0.0)
        )
        ours = np.einsum("pl,ultk->uptk", precoder, x[slot].reshape(len(configs), -1, *x.shape[2:]))
        np.testing.assert_allclose(ours, backend.to_numpy(expected)[0], atol=1e-5)


def test_the_codebook_sizes_are_sionnas():
    for ports in (2, 4):
        for layers, size in enumerate(CODEBOOK_SIZES[ports], 1):
            config = _config(PuschSettings(user_antennas=ports, layers=layers, tpmi=size - 1), Dmrs(), 0)
            assert config.precoding_matrix.shape == (ports, layers)
            config.tpmi = min(size, 27)
            if size < 28:
                with pytest.raises((AssertionError, ValueError)):
                    config.check_config()


@pytest.mark.parametrize(
    "channel",
    [
        {"model": "cdl"},
        {"model": "tdl", "profile": "D"},
        {"model": "sparse", "profile": "random", "num_taps": 2, "num_paths": 2},
        pytest.param({"model": "urban"}, marks=pytest.mark.slow),
    ],
    ids=lambda channel: channel["model"],
)
def test_layers_decode_in_later_slots_with_every_receiver(channel):
    link = pusch(channel, users=2, layers=2, tpmi=1, antennas=8, polarisation="cross", slots=3, mcs=5).build()
    trial = link.draw(np.random.default_rng(0))
    for name in ("perfect", "ls-linear", "lmmse", "genie", "doppler-sbl"):
        found = metrics(link, trial, 30, name)
        assert found["bler"] == 0
        assert found.get("rmse", 0) < 0.1


@pytest.mark.parametrize(
    "link", [{"layers": 2}, {"user_antennas": 4}, {"layers": 2, "user_antennas": 4, "tpmi": 15}]
)
def test_the_snr_is_the_received_one_with_any_precoder(link):
    link = pusch({"model": "rayleigh"}, antennas=32, **link).build()
    assert abs2(link.draw(np.random.default_rng(0)).reception.y).mean() == pytest.approx(
        link.noise_variance(0), rel=0.15
    )


def test_beams_gain_on_a_cross_polarised_array():
    link = pusch(prbs=8, antennas=32, rows=2, polarisation="cross").build()
    trial = link.draw(np.random.default_rng(0))
    beams, none = (
        metrics(link, trial, -5, "doppler-sbl", **one)["rmse"] for one in ({}, {"array_shape": None})
    )
    assert to_db(beams / none) < -0.5


@pytest.mark.parametrize("domain", ["frequency", "time"])
@pytest.mark.parametrize(("timing", "frequency"), [(3, 0.0), (-2, 0.04), (0, -0.2)])
def test_the_truth_and_the_leakage_are_the_closed_forms(domain, timing, frequency):
    """The offsets are in samples and in subcarriers here."""
    offsets = {"timing_offset": timing / 960e3, "frequency_offset": frequency * 15e3}
    link = ofdm({"model": "awgn"}, domain=domain, slots=2, **offsets)
    reception = link.draw(np.random.default_rng(0)).reception
    middles = 84 * np.arange(28)[:, None] + 20 + 31.5
    phases = (frequency * middles - timing * np.arange(-32, 32)) / 64
    expected = np.sinc(frequency) * np.exp(2j * np.pi * phases)
    np.testing.assert_allclose(reception.response.reshape(28, 64), expected, atol=2e-3)
    energy = link.noise_variance(0)
    leaked = 0.0 if reception.interference is None else abs2(reception.interference).mean()
    assert leaked == pytest.approx(energy * (1 - np.sinc(frequency) ** 2), rel=0.2, abs=1e-9)


def test_each_user_draws_its_own_offsets_on_the_same_channel():
    offsets = {"timing_offset": [-1e-6, 2e-6], "frequency_offset": [-100, 300]}
    plain, moved = (
        ofdm({"model": "sparse"}, users=2, **link).draw(np.random.default_rng(0)).reception.response[0, 0]
        for link in ({}, offsets)
    )
    ratio = moved / plain
    timing = -np.angle(ratio[..., 1:] / ratio[..., :-1]) / (2 * np.pi * 15e3)
    frequency = np.angle(ratio[:, 1:] / ratio[:, :-1]) / (2 * np.pi * 84 / 960e3)
    for found, (low, high) in zip((timing, frequency), offsets.values(), strict=True):
        assert np.ptp(found, axis=(1, 2)).max() < 0.01 * (high - low) < np.ptp(found)
        assert low < found.min() < found.max() < high


@pytest.mark.parametrize("name", ["genie", "lmmse", "doppler-sbl"])
def test_estimators_follow_the_offsets(name):
    def error(**offsets):
        link = pusch({"model": "tdl"}, prbs=6, users=2, antennas=4, **offsets).build()
        return np.mean(
            [metrics(link, link.draw(np.random.default_rng(n)), 10, name)["rmse"] for n in range(3)]
        )

    assert to_db(error(timing_offset=[-3e-7, 3e-7], frequency_offset=[-400, 400]) / error()) < 3


@pytest.mark.parametrize(
    ("link", "cause"),
    [
        ({"layers": 2, "user_antennas": 1}, "at most link.user_antennas"),
        ({"layers": 2, "tpmi": 3}, "tpmi must be below 3"),
        ({"layers": 2, "users": 3}, "3 users of 2 layers"),
        ({"antennas": 3, "rows": 1, "polarisation": "cross"}, "even link.antennas"),
        ({"antennas": 4, "rows": 4, "polarisation": "cross"}, "2 pairs"),
        ({"timing_offset": [1e-6, 0]}, r"\[low, high\]"),
        ({"timing_offset": [0, 1e-7, 2e-7]}, "timing_offset"),
        ({"timing_offset": 1}, "in seconds"),
        ({"frequency_offset": [0, 2e4]}, "half a subcarrier"),
    ],
)
def test_bad_settings_are_refused(link, cause):
    with pytest.raises(chanest.InputError, match=cause):
        load_study({"snr_db": [0], "receivers": ["perfect"], "link": {"kind": "pusch", **link}}).points[
            0
        ].setup.scenario.build()


def test_an_offset_beyond_the_prefix_warns_in_the_frequency_domain():
    with pytest.warns(chanest.ChanestWarning, match="beyond the cyclic prefix"):
        pusch(timing_offset=5e-6).build()
