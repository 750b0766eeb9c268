import numpy as np
import pytest
from geometries import fdd_channels
from scipy.special import j0

from chanest import InputError
from chanest.arrays import abs2
from chanest.channels.angular import AngularChannel
from chanest.dictionaries import angular_dictionary
from chanest.link.fdd.channels import FddCdlTable


@pytest.mark.parametrize(("shape", "spread", "beams"), [(128, 10, 8), ((8, 16), 30, 6), (16, 0, 1)])
def test_on_the_grid_the_support_is_the_channels_beams_on_every_subcarrier(shape, spread, beams):
    model, rng = AngularChannel(shape, spread), np.random.default_rng(0)
    cluster = model.cluster(rng)
    x = model.response(cluster, rng, 5, subcarriers=3) @ angular_dictionary(shape).conj()
    assert cluster.support.sum() == beams
    assert ((abs2(x) > 1e-20) == cluster.support).all()


def test_off_the_grid_the_paths_fill_the_angle_spread():
    cluster = AngularChannel(32, 20, on_grid=False, paths=500).cluster(np.random.default_rng(0))
    angles = np.degrees(np.arcsin(np.angle(cluster.steering[1] / cluster.steering[0]) / np.pi))
    assert np.ptp(angles) == pytest.approx(20, abs=0.3)
    assert cluster.support is None


@pytest.mark.parametrize(("fading", "expected"), [("jakes", j0(np.pi / 2)), ("ar1", j0(np.pi / 10) ** 5)])
def test_unit_power_and_the_stated_autocorrelation(fading, expected):
    model, rng = AngularChannel(32, 40, 0.05, on_grid=False, fading=fading), np.random.default_rng(0)
    h = model.response(model.cluster(rng), rng, 6, subcarriers=600)
    assert abs2(h).mean() == pytest.approx(1, abs=0.05)
    assert (h[:, 5] * h[:, 0].conj()).mean() == pytest.approx(expected, abs=0.05)
    assert model.autocorrelation(6)[5] == pytest.approx(expected)


def test_more_paths_than_beams_are_refused():
    with pytest.raises(InputError, match="holds 8 DFT beams"):
        AngularChannel(128, 10, paths=9)


@pytest.mark.sionna
def test_cdl_is_seeded_normalised_and_numbered_row_by_row():
    link = {"antennas": 32, "rows": 4, "subcarriers": 2, "slots": 3}
    (h,), (again,) = (
        fdd_channels(FddCdlTable(profile="D"), np.random.default_rng(0), **link) for _ in range(2)
    )
    assert h.shape == (2, 3, 32)
    assert np.array_equal(h, again)
    assert abs2(h).mean() == pytest.approx(1)
    # The line of sight of CDL-D leaves at a zenith angle of 98.5 degrees, and rows run downwards.
    panel = h.reshape(-1, 4, 8)
    step = (panel[:, 1:] * panel[:, :-1].conj()).mean()
    assert step == pytest.approx(np.exp(-1j * np.pi * np.cos(np.radians(98.5))), abs=0.12)
