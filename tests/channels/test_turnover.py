"""Paths that vanish and appear at a stated rate, and support recovery against time."""

import numpy as np
import pytest
from geometries import geometry
from scipy.special import j0

from chanest import InputError
from chanest.arrays import abs2
from chanest.channels import Panel
from chanest.channels.angular import AngularChannel
from chanest.channels.models.sparse import SparseTable
from chanest.dictionaries import angular_dictionary
from chanest.link import ReceiverSpec
from chanest.link.fdd.settings import FddScenario
from chanest.link.ofdm.settings import OfdmScenario


def test_delays_change_at_the_stated_rate_and_stay_distinct():
    link = geometry(8, step=1e-3, steps=2000, fft_size=64)
    table = SparseTable(profile="random", num_paths=5, num_taps=12, turnover=20.0, doppler=0.0)
    taps = np.array(
        [one.paths(link.times).delays for one in table.source(link).draw(np.random.default_rng(0))]
    )
    taps = (taps * link.sample_rate).round(6)
    assert (np.diff(taps, axis=1) != 0).mean() == pytest.approx(1 - np.exp(-0.02), rel=0.08)
    assert set(taps.ravel()) == set(range(12))
    assert (np.diff(np.sort(taps), axis=-1) > 0).all()


def test_the_autocorrelation_is_the_one_that_the_genie_is_told():
    link = geometry(150, Panel(columns=4), step=1e-3, steps=6, fft_size=64)
    table = SparseTable(profile="random", turnover=200.0, doppler=0.03)
    channels = table.source(link).draw(np.random.default_rng(0))
    h = np.array([one.response(link.times, link.frequencies) for one in channels]).swapaxes(0, 1)
    expected = j0(2 * np.pi * 0.03 * np.arange(6)) * np.exp(-200 * link.times)
    np.testing.assert_allclose((h * h[0].conj()).reshape(6, -1).mean(axis=1), expected, atol=0.05)
    np.testing.assert_allclose(channels[0].statistics.spectrum.autocorrelation(link.times), expected)


@pytest.mark.parametrize("shape", [32, (4, 8)])
def test_the_angular_support_is_that_of_the_channel_in_every_slot(shape):
    model = AngularChannel(shape, 30, turnover=0.05)
    cluster, h = model.draw(np.random.default_rng(0), 3000, 2)
    assert ((abs2(h @ angular_dictionary(shape).conj()) > 1e-20) == cluster.support).all()
    assert set(cluster.support.sum(axis=1)) == {len(cluster.power)}
    vanished = (cluster.support[:-1] & ~cluster.support[1:]).sum() / cluster.support[:-1].sum()
    assert vanished == pytest.approx(1 - np.exp(-0.05), rel=0.15)


def test_off_the_grid_a_new_path_appears_within_the_spread():
    model = AngularChannel(16, 20, on_grid=False, paths=1, turnover=0.5)
    h = model.draw(np.random.default_rng(0), 1000)[1][0]
    angles = np.degrees(np.arcsin(np.angle(h[:, 1] / h[:, 0]) / np.pi))
    assert np.ptp(angles) == pytest.approx(20, abs=0.5)
    assert (np.abs(np.diff(angles)) > 1e-9).mean() == pytest.approx(1 - np.exp(-0.5), rel=0.12)


def uplink(turnover, **link):
    link = {"code": "none", "fft_size": 64, "cyclic_prefix": 24, "symbols": 4, "slots": 12} | link
    channel = {"model": "sparse", "profile": "random", "num_paths": 3, "turnover": turnover}
    return OfdmScenario.model_validate({"link": link, "channel": channel, "pilots": {"count": 32}}).build()


def mean_curve(link, name, trials=4, **options):
    receiver = link.receiver(ReceiverSpec(name, name, options))
    outcomes = [link.evaluate(link.draw(np.random.default_rng(n)), 30.0, receiver) for n in range(trials)]
    return np.divide(*sum(one.curves["support_f1"] for one in outcomes))


@pytest.mark.sionna
def test_an_uplink_scores_each_slot_against_that_slots_support():
    link = uplink(300.0)
    reception = link.draw(np.random.default_rng(0)).reception
    for response, paths in zip(reception.response[:, 0, 0], reception.paths, strict=True):
        atoms = np.exp(-2j * np.pi * np.outer(paths.delays, link.layout.frequencies))
        np.testing.assert_allclose(paths.gains @ atoms, response, atol=1e-5)
    assert set(reception.paths[0].delays) != set(reception.paths[-1].delays)
    curve = mean_curve(link, "m-sbl", stateful=False)
    assert len(curve) == 12 and curve.min() > 0.7


@pytest.mark.sionna
def test_the_genie_is_told_the_delays_of_the_slots_that_it_remembers():
    link = uplink(300.0)
    reception = link.draw(np.random.default_rng(0)).reception
    assert reception.told(range(5, 6)).paths.shape[-1] == len(reception.paths[5].delays)
    assert reception.statistics.paths.shape[-1] > len(reception.paths[5].delays)


@pytest.mark.sionna
def test_the_time_domain_follows_the_changes():
    link = uplink(300.0, domain="time")
    reception = link.draw(np.random.default_rng(1)).reception
    assert len({tuple(paths.delays) for paths in reception.paths}) > 2
    for response, paths in zip(reception.response[:, 0, 0], reception.paths, strict=True):
        atoms = np.exp(-2j * np.pi * np.outer(paths.delays, link.layout.frequencies))
        # A path fades out over the last sixteenth of a symbol.
        assert abs2(paths.gains @ atoms - response).mean() < 0.003 * abs2(response).mean()
    assert abs2(reception.interference).mean() < 0.01 * abs2(reception.y).mean()


def test_on_the_fdd_link_a_changing_support_is_harder_to_recover():
    def link(turnover):
        tables = {"link": {"antennas": 32, "slots": 60, "precoder": "off"}, "pilots": {"count": 16}}
        channel = {"model": "angular", "angle_spread": 20, "turnover": turnover}
        return FddScenario.model_validate(
            tables | {"channel": channel, "feedback": {"p0": 0, "p1": 1}}
        ).build()

    still, changing = (mean_curve(link(turnover), "km-sbl", 2) for turnover in (0, 100))
    assert len(still) == 60 and still[30:].mean() > 0.9 > changing[30:].mean() > 0.3
    with pytest.raises(InputError, match="paths that stay"):
        link(100).receiver(ReceiverSpec("genie", "genie"))


def test_a_new_path_needs_a_free_place():
    with pytest.raises(InputError, match="num_taps must exceed 6"):
        SparseTable(turnover=1.0, num_taps=6).source(geometry())
    with pytest.raises(InputError, match="free beam"):
        AngularChannel(8, 180, turnover=0.1)
