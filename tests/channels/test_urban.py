"""The urban model's users: their places, speeds and losses, against the formulas of TR 38.901."""

import numpy as np
import pytest
from geometries import downlink

from chanest import ChanestWarning, InputError
from chanest.arrays import abs2
from chanest.channels.base import SPEED_OF_LIGHT
from chanest.link.nr.channels import NrUrbanTable
from chanest.link.nr.export import export_channels
from chanest.link.nr.settings import NrScenario
from chanest.studies import load_study

sionna = pytest.mark.sionna


def users(trials=1, **keys):
    """The channels, and their labels as arrays."""
    source = NrUrbanTable(**keys).source(downlink(1, users=16))
    channels = [one for seed in range(trials) for one in source.draw(np.random.default_rng(seed))]
    return channels, {name: np.array([one.labels[name] for one in channels]) for name in channels[0].labels}


@sionna
def test_users_move_at_the_speeds_that_their_labels_give():
    channels, labels = users(4, indoor_share=0.5)
    assert 0.3 < labels["indoors"].mean() < 0.7
    np.testing.assert_allclose(labels["speed"], np.where(labels["indoors"], 3, 30) / 3.6)
    fastest = np.array([np.abs(one.shifts).max() for one in channels]) * SPEED_OF_LIGHT / 2e9
    assert (fastest <= labels["speed"] * 1.0001).all() and np.median(fastest / labels["speed"]) > 0.95
    assert set(users(speed=5.0)[1]["speed"]) == {5}
    assert set(users(2, max_doppler=0, outdoor_speed=9)[1]["speed"]) == {0, 9}


@sionna
def test_the_losses_are_those_of_the_macrocell():
    _, labels = users(60, indoor_share=0.5, floors=True)
    indoors, direct, height = labels["indoors"], labels["line_of_sight"], labels["height"]
    assert set(height[~indoors]) == {1.5} and set(height[indoors]) == set(1.5 + 3 * np.arange(8))
    assert height[indoors].mean() == pytest.approx(9, abs=0.7)
    # Table 7.4.1-1 at 2 GHz. All of this sector lies before the breakpoint.
    log_distance, carrier = np.log10(np.hypot(labels["distance"], 25 - height)), 20 * np.log10(2)
    clear = 28 + 22 * log_distance + carrier
    blocked = np.maximum(clear, 13.54 + 39.08 * log_distance + carrier - 0.6 * (height - 1.5))
    assert direct.any() and not direct[~indoors].all()
    np.testing.assert_allclose(
        labels["path_loss_db"][~indoors], np.where(direct, clear, blocked)[~indoors], atol=0.01
    )
    # Table 7.4.3-2: the wall, and half a dB for each of up to 25 m.
    wall = 5 - 10 * np.log10(0.3 * 10**-0.24 + 0.7 * 10**-1.3)
    assert wall - 8 < (labels["path_loss_db"] - blocked)[indoors].mean() < wall + 7
    assert (labels["path_loss_db"] - clear)[indoors].mean() > wall + 3
    for chosen, deviation in ((direct & ~indoors, 4), (~direct & ~indoors, 6)):
        assert labels["shadowing_db"][chosen].std() == pytest.approx(deviation, rel=0.2)


@sionna
def test_a_building_with_a_high_loss_has_the_thicker_wall():
    low, high = (users(10, indoor_share=1.0, path_loss=True, indoor_loss=kind)[1] for kind in ("low", "high"))
    walls = 0.3 * 10**-0.24 + 0.7 * 10**-1.3, 0.7 * 10**-2.36 + 0.3 * 10**-1.3
    more = high["path_loss_db"] - low["path_loss_db"]
    assert more.mean() == pytest.approx(10 * np.log10(walls[0] / walls[1]), abs=0.6)


@sionna
@pytest.mark.parametrize("keys", [{}, {"normalise": False, "spatial_consistency": True}])
def test_the_losses_scale_the_same_channel(keys):
    plain, labels = users(**keys)
    assert set(labels["height"]) == {1.5}
    lossy, _ = users(**keys, path_loss=True, shadowing=True, reference_loss_db=90)
    ratios = [
        b.response([0.01], [1e5]) / a.response([0.01], [1e5]) for a, b in zip(plain, lossy, strict=True)
    ]
    expected = 10 ** ((90 - labels["path_loss_db"] - labels["shadowing_db"]) / 20)
    np.testing.assert_allclose(np.reshape(ratios, (16, -1)), np.tile(expected[:, None], 8), rtol=2e-3)


@sionna
def test_a_link_normalises_before_the_loss_and_the_export_labels_its_users():
    link = {"ports": [2, 1], "prbs": 24, "users": 16, "precoder": "off", "slots": 10}
    channel = {"model": "urban", "path_loss": True, "normalise": True, "indoor_share": 0.4}
    arrays = export_channels(NrScenario.model_validate({"link": link, "channel": channel}), 30)
    assert arrays["indoors"].dtype == arrays["line_of_sight"].dtype == bool
    assert arrays["line_of_sight"].any()
    np.testing.assert_allclose(arrays["speed"], np.where(arrays["indoors"], 3, 30) / 3.6)
    gain_db = 10 * np.log10(abs2(arrays["h"]).mean(axis=(1, 2, 3, 4)))
    np.testing.assert_allclose(gain_db, 100 - arrays["path_loss_db"], atol=1e-3)


def test_a_sweep_of_models_on_the_nr_downlink_keeps_its_speed_for_cdl():
    channel = {"model": ["urban", "cdl"], "speed": 10}
    study = load_study({"receivers": ["perfect"], "link.kind": "nr-downlink", "channel": channel})
    urban, cdl = (point.setup.scenario.channel for point in study.points)
    assert (urban, cdl.speed) == (NrUrbanTable(), 10)


@sionna
@pytest.mark.parametrize("keys", [{"reference_loss_db": 80}, {"scatterer_distance": 10}])
def test_a_key_without_effect_gets_a_warning(keys):
    with pytest.warns(ChanestWarning, match=f"{next(iter(keys))} has no effect"):
        users(**keys)


def test_a_speed_that_no_user_would_get_is_refused():
    channel = {"model": "urban", "indoor_speed": 1, "outdoor_speed": 9}
    assert (
        load_study({"receivers": ["perfect"], "channel": channel}).points[0].setup.scenario.channel.speed
        is None
    )
    with pytest.raises(InputError, match="not all three"):
        load_study({"receivers": ["perfect"], "channel": channel | {"speed": 5}})
