"""`lmmse` and `genie`, with slots of memory and the spatial step."""

import numpy as np
import pytest
from grids import comb, grid_with, run
from references import joint_gaussian

from chanest import backend
from chanest.arrays import abs2, gaussian
from chanest.doppler.spectrum import Spectrum
from chanest.link import ReceiverSpec
from chanest.link.ofdm.least_squares import LeastSquares
from chanest.link.ofdm.references import Genie, Lmmse
from chanest.link.ofdm.settings import OfdmScenario
from chanest.link.pusch.settings import PuschScenario
from chanest.metrics import to_db
from chanest.receivers.ofdm.genie import TrueStatistics
from chanest.receivers.ofdm.layout import GridLayout

pytestmark = pytest.mark.sionna


def error_db(link, trials, name, snr_db=10, **options):
    receiver = link.receiver(ReceiverSpec(name, name, options))
    error, power = np.sum([link.evaluate(one, snr_db, receiver).metrics["rmse"] for one in trials], axis=0)
    return to_db(error / power)


@pytest.mark.parametrize(("memory", "used"), [(1, 1), (2, 2), (9, 3)])
def test_the_genie_is_the_joint_gaussian_of_the_slots_that_it_remembers(memory, used):
    layout, rng = GridLayout.of(grid_with(comb(3, [0, 2], (4, 9)))), np.random.default_rng(0)
    truth, y = TrueStatistics(gaussian(rng, (1, 9, 2)), Spectrum.of(spread=0.1)), gaussian(rng, (3, 1, 4, 9))
    sensing = np.tile(layout.pilots[0, 0], (used, 1))[:, :, None] * np.eye(9)
    prior = np.kron(truth.time_covariance(4 * used), truth.frequency_covariance())
    mean, cov, _ = joint_gaussian(y[-used:].reshape(-1, 9), sensing, prior, 0.2)
    h_hat, err_var = Genie(layout, memory=memory)(truth, y, 0.2)
    np.testing.assert_allclose(h_hat[0, 0], mean[-4:], atol=1e-6)
    np.testing.assert_allclose(err_var[0, 0], np.einsum("tkk->tk", cov).real[-4:], atol=1e-6)


@pytest.mark.parametrize("order", ["f-t", "t-f", "t-f-s", "s-f-t", "f-s-t"])
def test_lmmse_with_memory_is_sionnas_on_one_long_grid(order):
    slot, rng = grid_with(comb(3, [0, 2], (4, 9)), powers=2.0), np.random.default_rng(0)
    long = grid_with(comb(3, [0, 2, 4, 6], (8, 9)), powers=2.0)
    paths = gaussian(rng, (1, 9, 2))
    paths /= np.sqrt(abs2(paths).sum(axis=2).mean())
    truth = TrueStatistics(paths, Spectrum.of(spread=0.05), gaussian(rng, (1, 3, 4)))
    measured = gaussian(rng, (3, 8, 9))
    covariances = truth.time_covariance(8), truth.frequency_covariance(), truth.spatial_covariance(0, 3)
    sionnas = backend.lmmse_estimator(long, *covariances, order=order)
    expected = run(sionnas, (measured * GridLayout.of(long).pilots[0, 0])[None, None], 0.1)
    layout = GridLayout.of(slot)
    ours = Lmmse(layout, LeastSquares(layout, linear=False), memory=2, order=order)
    y = measured.reshape(3, 2, 4, 9).swapaxes(0, 1) * layout.pilots[0, 0]
    for got, wanted in zip(ours(truth, y, 0.1), expected, strict=True):
        np.testing.assert_allclose(got[:, 0], wanted[0, 0, :, 0, 0, -4:], atol=2e-4)


def test_lmmse_gives_each_user_its_own_delays():
    tables = {
        "link": {"code": "none", "users": 4, "fft_size": 64, "cyclic_prefix": 16, "symbols": 2},
        "channel": {"model": "sparse", "profile": "random", "num_paths": 2, "num_taps": 16},
        "pilots": {"pattern": "kronecker", "symbols": [0]},
    }
    link = OfdmScenario.model_validate(tables).build()
    trials = [link.draw(np.random.default_rng(seed)) for seed in range(2)]
    assert error_db(link, trials, "lmmse") == pytest.approx(error_db(link, trials, "genie"), abs=0.2)


def test_the_spatial_step_gains_on_a_pusch_with_a_line_of_sight():
    tables = {"link": {"users": 2, "antennas": 8, "prbs": 2}, "channel": {"model": "cdl", "profile": "D"}}
    link = PuschScenario.model_validate(tables).build()
    trials = [link.draw(np.random.default_rng(0))]
    plain, spatial = (error_db(link, trials, "lmmse", 0, order=order) for order in ("f-t", "f-t-s"))
    assert spatial + 1 < plain < error_db(link, trials, "ls-linear", 0) - 5


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("lmmse", {"order": "f-s"}, "order must name the steps"),
        ("lmmse", {"memory": 0}, "memory must be"),
        ("genie", {"memroy": 2}, "Did you mean 'memory'"),
        ("genie", {"order": "f-t"}, "genie option"),
        ("perfect", {"memory": 2}, "takes no options"),
    ],
)
def test_bad_options_name_their_cause(name, options, message):
    link = OfdmScenario.model_validate({"link": {"code": "none"}}).build()
    with pytest.raises(ValueError, match=message):
        link.receiver(ReceiverSpec(name, name, options))
