"""The channels of 3GPP's receiver tests, against closed forms and Sionna's tables."""

import numpy as np
import pytest
from geometries import geometry
from scipy.special import j0

from chanest import ChanestWarning, InputError, backend
from chanest.arrays import abs2, adjoint, gaussian
from chanest.channels import PROFILES, Panel
from chanest.channels.models.tdl import TdlTable
from chanest.doppler.spectrum import Spectrum
from chanest.link import ReceiverSpec
from chanest.link.pusch.settings import PuschScenario
from chanest.receivers.ofdm.genie import TrueStatistics, wiener
from chanest.receivers.ofdm.layout import GridLayout
from chanest.studies import load_study

MIXED = [{"profile": "B100", "max_doppler_range": [0, 400]}, {"profile": "c300", "max_doppler": 100}]


def draw(link, **keys):
    return TdlTable(**keys).source(link).draw(np.random.default_rng(0))


@pytest.mark.parametrize("name", ["A30", "B100", "C300"])
def test_a_profile_has_the_delay_spread_in_its_name(name):
    delays, powers = PROFILES[name].delays, PROFILES[name].powers
    assert np.sqrt(powers @ (delays - powers @ delays) ** 2) == pytest.approx(int(name[1:]) * 1e-9, rel=0.01)


@pytest.mark.sionna
@pytest.mark.parametrize("name", ["A", "D", "A30", "B100", "C300"])
def test_the_taps_are_sionnas(name):
    spread = int(name[1:] or 70) / 1e9
    model = backend.phy().channel.tr38901.TDL(name, spread, 3.5e9)
    channels = draw(geometry(600), profile=name, delay_spread=spread)
    powers = backend.to_numpy(model.mean_powers).real
    np.testing.assert_allclose(channels[0].delays, backend.to_numpy(model.delays), rtol=1e-6)
    np.testing.assert_allclose(channels[0].statistics.powers, powers, rtol=1e-5)
    drawn = np.mean([abs2(one.paths(np.arange(8.0)).gains[..., 0, 0]) for one in channels], axis=(0, 1))
    np.testing.assert_allclose(drawn, powers, rtol=0.07)


@pytest.mark.parametrize("carrier", [7e8, 28e9])
def test_max_doppler_is_in_hertz_on_any_carrier(carrier):
    times = np.arange(6) * 5e-4
    channels = draw(geometry(400), profile="B100", max_doppler=400, carrier_frequency=carrier)
    gains = np.array([one.paths(times).gains[..., 0, 0] for one in channels])
    found = (gains * gains[:, :1].conj()).sum(axis=-1).mean(axis=0)
    np.testing.assert_allclose(found, j0(2 * np.pi * 400 * times), atol=0.04)


@pytest.mark.parametrize(
    ("correlation", "uplink", "station", "user"),
    [("low", True, 0, 0), ("medium", True, 0.9, 0.3), ("medium", False, 0.3, 0.9), ("high", True, 0.9, 0.9)],
)
def test_the_antennas_have_the_specifications_correlation(correlation, uplink, station, user):
    link = geometry(300, Panel(columns=4), Panel(columns=2), uplink=uplink)
    channels = draw(link, profile="B100", correlation=correlation)
    gains = np.array([one.paths(np.arange(5.0)).gains for one in channels]).reshape(-1, 8)
    a, b = station ** (1 / 9), station ** (4 / 9)
    at_station = [[1, a, b, station], [a, 1, a, b], [b, a, 1, a], [station, b, a, 1]]
    expected = np.kron([[1, user], [user, 1]], at_station)
    np.testing.assert_allclose(gains.T @ gains.conj() / 1500, expected, atol=0.04)


def test_users_have_their_own_profiles_and_draw_their_speeds():
    channels = draw(geometry(400), per_user=MIXED)
    assert {one.delays.max().round(12) for one in channels[::2]} == {480e-9}
    assert {one.delays.max().round(12) for one in channels[1::2]} == {2595e-9}
    fastest = np.array([np.abs(one.shifts).max() for one in channels])
    np.testing.assert_allclose(fastest[1::2], 100, rtol=0.01)
    np.testing.assert_allclose(np.quantile(fastest[::2], [0, 0.25, 0.75, 1]), [0, 100, 300, 400], atol=30)


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        ({"speed": 3, "max_doppler": 10}, "Give channel.speed or channel.max_doppler"),
        ({"speed": "none"}, "no other key gives every user a speed"),
        ({"speed_range": [5, 1]}, r"\[low, high\]"),
        ({"per_user": [{"speed": 1}, {"sped": 3}]}, "Entry 2 of channel.per_user.*Did you mean 'speed'"),
        ({"per_user": [{"profile": "F"}]}, "Entry 1 of channel.per_user: profile must be"),
        ({"per_user": [{"speed": 1, "max_doppler": 3}]}, "Entry 1.*not both"),
        ({"per_user": {"speed": 1}}, "must be a list in square brackets"),
        ({"per_user": [1, 2]}, "must be a list of tables"),
        ({"model": "cdl", "normalise": "always"}, 'true, false or "long-run"'),
        ({"model": "tdla30"}, 'channel.profile = "A30"'),
    ],
)
def test_bad_keys_are_refused_on_loading(channel, message):
    with pytest.raises(InputError, match=message):
        load_study({"receivers": ["perfect"], "channel": {"model": "tdl"} | channel})


def test_a_delay_spread_that_has_no_effect_gets_a_warning():
    with pytest.warns(ChanestWarning, match="has fixed delays"):
        draw(geometry(), profile="A30", delay_spread=3e-7)


def test_a_list_of_speeds_is_still_a_sweep_and_the_new_keys_are_stored(tmp_path):
    swept = load_study({"receivers": ["perfect"], "channel": {"model": "tdl", "speed": [3, 30]}})
    assert [point.setup.scenario.channel.speeds for point in swept.points] == [(3, 3), (30, 30)]
    study = load_study(
        {"receivers": ["perfect"], "channel": {"model": "tdl", "max_doppler": 5, "per_user": MIXED}}
    )
    (tmp_path / "study.toml").write_text(study.to_toml())
    assert load_study(tmp_path / "study.toml").points[0].setup.identity == study.points[0].setup.identity


@pytest.mark.parametrize("shifts", [None, np.array([0.01, -0.02])])
def test_the_genie_is_the_dense_wiener_filter_of_users_who_share_pilots_and_differ_in_speed(shifts):
    rng, (antennas, symbols, tones) = np.random.default_rng(0), (3, 5, 8)
    pilots = np.zeros((2, 1, symbols, tones), complex)
    pilots[:, 0, 1, ::2], pilots[:, 0, 3, 1::2] = (
        [[1, 1, 1, 1], [1, -1, 1, -1]],
        [[1j, 1, 1, 1], [1j, -1, 1, -1]],
    )
    layout = GridLayout(tones, 15e3, 2, np.arange(tones), pilots)
    correlation, spreads = 0.9 ** (np.subtract.outer(np.arange(3), np.arange(3)) / 2) ** 2, [0.02, 0.15]
    spectrum = Spectrum.of(spread=np.array(spreads)[:, None])
    truth = TrueStatistics(gaussian(rng, (2, tones, 2)), spectrum, None, shifts, correlation)
    y = gaussian(rng, (antennas, symbols, tones))
    h_hat, err_var = wiener(layout, truth, y, 0.1)

    lags = np.subtract.outer(np.arange(symbols), np.arange(symbols))
    turns = np.exp(2j * np.pi * np.multiply.outer(np.zeros(2) if shifts is None else shifts, lags))
    priors = [
        np.kron(correlation, np.kron(j0(2 * np.pi * spread * lags) * turn, paths @ adjoint(paths)))
        for spread, turn, paths in zip(spreads, turns, truth.paths, strict=True)
    ]
    sent = [np.diag(np.tile(own.ravel(), antennas)) for own in pilots]
    total = sum(x @ prior @ adjoint(x) for x, prior in zip(sent, priors, strict=True)) + 0.1 * np.eye(y.size)
    for user, (x, prior) in enumerate(zip(sent, priors, strict=True)):
        gain = prior @ adjoint(x) @ np.linalg.inv(total)
        np.testing.assert_allclose(h_hat[:, user].ravel(), gain @ y.ravel(), atol=1e-7)
        np.testing.assert_allclose(
            err_var[:, user].ravel(), (prior - gain @ x @ prior).diagonal().real, atol=1e-7
        )


@pytest.mark.sionna
@pytest.mark.parametrize(
    ("link", "channel"),
    [
        ({"users": 2}, {"per_user": MIXED, "correlation": "medium"}),
        ({"user_antennas": 2, "tpmi": 3}, {"profile": "A30", "max_doppler": 10, "correlation": "high"}),
        ({"user_antennas": 2, "tpmi": 2}, {"profile": "D"}),
    ],
)
def test_the_references_are_told_the_truth(link, channel):
    tables = {"link": {"prbs": 4, "antennas": 4} | link, "channel": {"model": "tdl"} | channel}
    built = PuschScenario.model_validate(tables).build()
    trials = [built.draw(np.random.default_rng(seed)) for seed in range(60)]
    found = {}
    for name, options in (("genie", {}), ("lmmse", {"order": "s-f-t"}), ("ls-linear", {})):
        receiver = built.receiver(ReceiverSpec(name, name, options))
        estimates = [receiver(trial.reception, *built._received(trial, 5.0)) for trial in trials]
        errors = [
            abs2(one.h_hat - trial.reception.response).mean()
            for one, trial in zip(estimates, trials, strict=True)
        ]
        found[name] = np.mean(errors), np.mean([one.err_var.mean() for one in estimates])
    assert found["genie"][0] == pytest.approx(found["genie"][1], rel=0.2)
    assert found["lmmse"][0] < found["ls-linear"][0] / 2
    power = np.mean(
        [abs2(built.draw(np.random.default_rng(n)).reception.response).mean() for n in range(500)]
    )
    assert abs2(trials[0].reception.statistics.paths).sum(axis=-1).mean() == pytest.approx(power, rel=0.15)


@pytest.mark.parametrize("name", ["A30", "b100", "C300"])
def test_the_pilot_designer_knows_the_profiles(name, tmp_path):
    from release.interface import run_command

    from chanest.pilots import load_pattern

    pilots = {"pattern": "mse", "profile": name, "count": 4, "effort": 0.01}
    study = load_study({"receivers": ["perfect"], "pilots": pilots})
    assert study.points[0].setup.scenario.pilots._paths(64, 15e3)[-1][0] == pytest.approx(
        PROFILES[name.upper()].delays[-1] * 64 * 15e3
    )
    flags = "--fft-size", "64", "--num-pilots", "4", "--effort", "0.01", "--profile", name
    run_command("pilots", *flags, "--out", tmp_path / "pilots.json")
    assert load_pattern(tmp_path / "pilots.json").num_streams == 1
