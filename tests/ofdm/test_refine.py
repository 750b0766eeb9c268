"""`refine`, and the weighted posterior under it."""

import warnings

import numpy as np
import pytest
from grids import comb, error_db, grid_with, multipath, run
from references import joint_gaussian

import chanest
from chanest import backend
from chanest.arrays import abs2, gaussian
from chanest.doppler.spectrum import Spectrum
from chanest.doppler.weighted import WeightedSolve, modes_of, modes_of_covariance
from chanest.metrics import to_db
from chanest.receivers.ofdm.grid_estimator import GridEstimator
from chanest.receivers.ofdm.layout import GridLayout

pytestmark = pytest.mark.filterwarnings("error::chanest.ChanestWarning")

QPSK, QAM = 1j ** np.arange(4), np.add.outer([-3, -1, 1, 3], [-3j, -1j, 1j, 3j]).ravel() / np.sqrt(10)
NO = np.array(0.05)


def test_the_weighted_posterior_is_the_joint_gaussians():
    rng, steps = np.random.default_rng(0), np.arange(5)
    kernel, paths = (
        Spectrum.of([0.7, 0.3], [0.1, -0.2], decay=0.3).kernel(steps, steps),
        gaussian(rng, (6, 3)),
    )
    x, y, levels = (
        gaussian(rng, (5, 6)) * (rng.random((5, 6)) < 0.7),
        gaussian(rng, (2, 5, 6)),
        np.array([1, 0.2]),
    )
    solve = WeightedSolve(modes_of_covariance(kernel), modes_of(paths), abs2(x) / 0.1, levels)
    variances = []
    for own, level, found in zip(y, levels, solve.mean(x.conj() * y / 0.1), strict=True):
        prior = level * np.kron(kernel, np.eye(3))
        mean, covariance, _ = joint_gaussian(own, x[..., None] * paths, prior, 0.1, np.ones(5, bool))
        np.testing.assert_allclose(found, mean @ paths.T, atol=1e-9)
        variances.append(np.einsum("kn,tnl,kl->tk", paths, covariance, paths.conj()).real)
    np.testing.assert_allclose(
        solve.variance(slice(None), np.arange(6), [0, 1]), np.mean(variances, axis=0), atol=1e-9
    )


def layout_of(streams=1, *, null=False):
    """Combs of 4 on two symbols. Streams 0 and 1 share one under a cover code."""
    pilots = np.zeros((streams, 1, 14, 96), complex)
    for stream, own in enumerate(pilots):
        own[0, [2, 11], stream // 2 :: 4] = (-1) ** (stream * np.arange(24))
    return GridLayout(96 + null, 30e3, 7, np.delete(np.arange(96 + null), [48] * null), pilots)


def slots_of(layout, points=QPSK, links=(3, 1, 2), *, seed=0, no=NO, **channel):
    """The channel, the sent grid and y, each with the slots first."""
    rng = np.random.default_rng(seed)
    h = multipath(rng, layout, links, **{"doppler": 0.01, **channel})
    data = rng.choice(points, (len(h), links[0], *layout.pilots.shape))
    x = np.where(layout.pilots.any(axis=(0, 1, 3))[:, None], layout.pilots, data)
    y = np.sqrt(no) * gaussian(rng, (len(h), *links, 14, layout.fft_size))
    y[..., layout.used] += (h * x[:, :, None, None]).sum(axis=(4, 5))
    return h, x, y


def refined(estimator, layout, y, x, x_var=0.0, no=NO):
    mask = np.broadcast_to(layout.pilots.any(axis=(0, 1, 3))[:, None], layout.pilots.shape)
    return estimator.refine(y, no, x, np.asarray(x_var), mask=mask)


@pytest.mark.parametrize(("null", "options"), [(False, {}), (True, {}), (False, {"bundle_size": 36})])
def test_with_every_symbol_known_it_is_the_estimate_from_a_grid_full_of_pilots(null, options):
    layout = layout_of(null=null)
    layout.pilots[..., [2, 11], :] = 1
    (h,), (x,), (y,) = slots_of(layout, links=(1, 1, 2))
    full = GridEstimator(GridLayout(layout.fft_size, 30e3, 7, layout.used, x[0]), **options)(y, NO)
    h_hat, err_var = refined(GridEstimator(layout, **options), layout, y, x)
    assert abs2(h_hat - full[0]).mean() < 0.01 * abs2(full[0] - h).mean()
    assert to_db(err_var.mean() / full[1].mean()) == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize("options", [{}, {"array_shape": 2}, {"stateful": True}])
def test_with_no_symbol_known_it_is_the_plain_call(options):
    layout = layout_of(2)
    _, x, y = slots_of(layout, slots=2)
    plain, refining = GridEstimator(layout, **options), GridEstimator(layout, **options)
    for slot in y:
        np.testing.assert_allclose(
            refined(refining, layout, slot, 0 * x[0], 1.0), plain(slot, NO), atol=1e-12
        )


@pytest.mark.parametrize("share", [1.0, 0.3])
@pytest.mark.parametrize(
    ("streams", "links", "options"),
    [(1, (4, 2, 1), {}), (3, (2, 1, 4), {"array_shape": 4}), (2, (2, 1, 2), {})],
)
def test_known_symbols_gain_with_a_true_err_var(streams, links, options, share):
    layout = layout_of(streams)
    (h,), (x,), (y,) = slots_of(layout, QAM, links)
    known = (np.random.default_rng(1).random((14, 96)) < share) + 0.0
    estimator = GridEstimator(layout, **options)
    plain = estimator(y, NO)[0]
    h_hat, err_var = refined(estimator, layout, y, x * known, 1 - known)
    assert error_db(h_hat, h) < error_db(plain, h) - (9 if share == 1 else 5)
    assert abs(to_db(err_var.mean() / abs2(h_hat - h).mean())) < 3


def test_known_symbols_on_a_part_of_the_slot_do_no_harm_elsewhere():
    layout = layout_of()
    (h,), (x,), (y,) = slots_of(layout, doppler=0.025, links=(8, 1, 1))
    known, estimator = (np.arange(14) < 2)[:, None] + 0.0, GridEstimator(layout)
    plain, h_hat = estimator(y, NO)[0], refined(estimator, layout, y, x * known, 1 - known)[0]
    assert error_db(h_hat[..., :2, :], h[..., :2, :]) < error_db(plain[..., :2, :], h[..., :2, :]) - 6
    assert error_db(h_hat[..., 7:, :], h[..., 7:, :]) < error_db(plain[..., 7:, :], h[..., 7:, :]) + 0.5


def test_posterior_moments_give_no_bias():
    layout, no = layout_of(), np.array(0.3)
    (h,), _, (y,) = slots_of(layout, QAM, (8, 1, 1), no=no)
    chances = np.exp(-abs2(y[:, :, :, None, ..., None] - h[:, :, 0, ..., None] * QAM) / no)[:, 0]
    chances = chances.reshape(8, 1, 1, 14, 96, 16) / chances.sum(axis=-1).reshape(8, 1, 1, 14, 96, 1)
    mean = chances @ QAM
    h_hat = refined(GridEstimator(layout), layout, y, mean, chances @ abs2(QAM) - abs2(mean), no)[0]
    assert np.vdot(h, h_hat).real / abs2(h).sum() == pytest.approx(1, abs=0.03)


def test_antennas_may_differ_in_noise():
    layout, no = layout_of(), np.array([[[0.005, 0.5]]])
    (h,), (x,), (y,) = slots_of(layout, no=no[..., None, None], links=(6, 1, 2))
    h_hat, err_var = refined(GridEstimator(layout), layout, y, x, no=no)
    for antenna in (0, 1):
        assert abs(to_db(err_var[:, 0, antenna].mean() / abs2(h_hat - h)[:, 0, antenna].mean())) < 3


def carried(h, x, y, layout):
    """The errors of each slot's plain call, with the symbols of the slots before it and without."""
    aided, plain, errors = GridEstimator(layout, stateful=True), GridEstimator(layout, stateful=True), []
    for truth, sent, received in zip(h, x, y, strict=True):
        errors.append([error_db(estimator(received, NO)[0], truth) for estimator in (aided, plain)])
        refined(aided, layout, received, sent)
    return np.transpose(errors)


def test_a_stateful_estimator_carries_the_symbols_forward():
    layout = layout_of()
    aided, plain = carried(*slots_of(layout, doppler=0.001, slots=5), layout)
    assert aided[0] == plain[0]
    assert np.mean(plain[1:] - aided[1:]) > 3


def test_carried_symbols_do_no_harm_when_the_channel_jumps():
    layout = layout_of()
    old, new = slots_of(layout, doppler=0.001, slots=3), slots_of(layout, slots=2, seed=1, delays=(0.5, 6.0))
    aided, plain = carried(*map(np.concatenate, zip(old, new, strict=True)), layout)
    assert (aided < plain + 0.5).all()


def test_wrong_symbols_are_left_out_with_a_warning():
    layout = layout_of()
    _, (x,), (y,) = slots_of(layout)
    estimator = GridEstimator(layout)
    with pytest.warns(chanest.ChanestWarning, match="pilots contradict"):
        h_hat = refined(estimator, layout, y, x[..., ::-1])[0]
    np.testing.assert_allclose(h_hat, estimator(y, NO)[0])


@pytest.mark.parametrize(("scale", "no"), [(0, 0.1), (0, 0), (1, 0), (1e-9, 1e-20)])
def test_any_scale_gives_finite_results(scale, no):
    layout = layout_of()
    (h,), (x,), (y,) = slots_of(layout, no=0.0)
    with warnings.catch_warnings(action="ignore", category=chanest.ChanestWarning):
        h_hat, err_var = refined(GridEstimator(layout), layout, scale * y, x, no=np.array(no))
    assert np.isfinite(err_var).all()
    assert abs2(h_hat - scale * h).mean() < 1e-3 * (scale**2 or 1)


def test_bad_input_is_refused():
    layout = layout_of()
    _, (x,), (y,) = slots_of(layout)
    for x_mean, x_var, cause in [
        (x[..., :5], 0, r"needs \[3, 1, 1, 1152\] for the data"),
        (x, np.ones(5), "x_var has shape"),
        (x, -1, "x_var"),
        (x * np.nan, 0, "x_mean"),
    ]:
        with pytest.raises(chanest.InputError, match=cause):
            refined(GridEstimator(layout), layout, y, x_mean, x_var)
    for options in ({"tracker": "km-sbl"}, {"lag": 0}):
        with pytest.raises(chanest.InputError, match="doppler-sbl without a lag"):
            refined(GridEstimator(layout, **options), layout, y, x)


@pytest.mark.sionna
def test_the_block_takes_data_symbols_or_a_grid_also_in_a_graph():
    from chanest.receivers import SBLChannelEstimator

    grid = grid_with(comb(), fft_size=112, num_guard_carriers=(8, 7), dc_null=True)
    layout, rng = GridLayout.of(grid), np.random.default_rng(0)
    data = rng.choice(QAM, (2, 1, 1, int(grid.num_data_symbols)))
    x = backend.to_numpy(backend.phy().ofdm.ResourceGridMapper(grid)(backend.to_tensor(data)))
    h, y = multipath(rng, layout, (2, 1, 1))[0], 0.1 * gaussian(rng, x.shape)
    y[..., layout.used] += h[:, :, :, 0, 0] * x[..., layout.used]
    block = SBLChannelEstimator(grid)
    plain = run(block, y, 0.01)[0]
    from_data = backend.to_numpy(block.refine(*map(backend.to_tensor, (y, 0.01, data, 0.0)))[0])
    from_grid = backend.compiled(block.refine, xla=False)(y, 0.01, x, np.zeros(x.shape))[0]
    np.testing.assert_allclose(from_grid, from_data, atol=1e-6)
    assert error_db(from_data, h) < error_db(plain, h) - 9
