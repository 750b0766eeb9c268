"""Least squares and the equaliser, against Sionna's."""

import numpy as np
import pytest
from llrs import sionna

from chanest import backend
from chanest.arrays import gaussian
from chanest.link import ReceiverSpec, scenario_class
from chanest.link.ofdm.equaliser import equalise

pytestmark = pytest.mark.sionna

GRID = {"kind": "ofdm", "code": "none", "fft_size": 32, "cyclic_prefix": 4, "symbols": 7, "antennas": 2}
PUSCH = {"kind": "pusch", "prbs": 2, "users": 3, "antennas": 2}


def build(link, pilots):
    tables = {"link": link, "pilots": pilots, "channel": {"model": "awgn"}}
    return scenario_class(link["kind"]).model_validate(tables).build()


@pytest.mark.parametrize(("name", "interpolation"), [("ls-linear", "lin"), ("ls-nearest", "nn")])
@pytest.mark.parametrize(
    ("link", "pilots"),
    [
        ({**GRID, "users": 2}, {"pattern": "staggered", "spacing": 6, "symbols": [1, 3, 4]}),
        ({**GRID, "subcarriers": 21, "dc_null": True}, {"pattern": "coherence", "count": 5, "effort": 0.01}),
        (GRID, {"pattern": "mse", "count": 5, "effort": 0.01, "optimise_powers": True, "symbols": [2, 4]}),
        (GRID, {"count": 1, "symbols": [3]}),
        (PUSCH, {"additional_position": 2}),
        ({**PUSCH, "users": 9}, {"config_type": 2, "length": 2}),
    ],
    ids=["staggered", "irregular", "uneven powers", "one pilot", "dmrs 1", "dmrs 2"],
)
def test_least_squares_is_sionnas(link, pilots, name, interpolation):
    ours, phy = build(link, pilots), backend.phy()
    y = gaussian(np.random.default_rng(0), (2, 2, ours.layout.num_symbols, ours.layout.fft_size))
    if link["kind"] == "ofdm":
        theirs = phy.ofdm.LSChannelEstimator(ours.grid, interpolation)
    else:
        dmrs = pilots.get("length", 1), pilots.get("additional_position", 1), pilots.get("config_type", 1) + 1
        theirs = phy.nr.PUSCHLSChannelEstimator(ours.grid, *dmrs, interpolation)
    estimate = ours.receiver(ReceiverSpec(name, name))(None, y, 0.3)
    for mine, expected in zip(estimate, sionna(theirs, y[:, None], 0.3), strict=False):
        np.testing.assert_allclose(mine, np.broadcast_to(expected[:, 0, :, :, 0], mine.shape), atol=1e-5)


@pytest.mark.parametrize(("users", "antennas"), [(1, 1), (3, 2), (4, 8)])
def test_the_equaliser_is_sionnas(users, antennas):
    link, phy, rng = build({**GRID, "users": users}, {"count": 4}), backend.phy(), np.random.default_rng(0)
    y, h_hat = gaussian(rng, (2, antennas, 7, 32)), gaussian(rng, (2, antennas, users, 7, 32))
    err_var = 0.1 * rng.random(h_hat.shape)
    theirs = phy.ofdm.LMMSEEqualizer(link.grid, phy.mimo.StreamManagement(np.ones((1, users), int), 1))
    expected = sionna(theirs, y[:, None], h_hat[:, None, :, :, None], err_var[:, None, :, :, None], 0.2)
    for ours, wanted in zip(equalise(y, h_hat, err_var, 0.2, link.data_elements), expected, strict=True):
        np.testing.assert_allclose(ours, wanted[:, :, 0].swapaxes(0, 1), rtol=1e-3)


def test_a_user_with_a_zero_estimate_is_erased_and_the_other_is_exact_at_any_snr():
    h_hat = np.zeros((1, 2, 2, 1, 1), complex)
    h_hat[0, :, 0] = 2j
    x_hat, no_eff = equalise(3 * h_hat[:, :, 0], h_hat, np.zeros(h_hat.shape), 1e-20, np.arange(1))
    assert (x_hat[0].item(), no_eff[0].item()) == pytest.approx((3, 1e-20 / 8), rel=1e-9, abs=0)
    assert no_eff[1].item() == np.inf
