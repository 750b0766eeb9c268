"""Online trackers over many steps."""

import io
import pickle

import numpy as np
import pytest
from references import sparse_problem

import chanest
from chanest.metrics import rmse
from chanest.plugins import option_names
from chanest.trackers.registry import tracker_class

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::chanest.ChanestWarning")

ONLINE = [name for name in chanest.tracker_names() if issubclass(tracker_class(name), chanest.OnlineTracker)]


def causal(name, noise_var):
    wanted = {"lag": 1, "rho": 0.99, "members": 100, "window": 32}
    options = {key: value for key, value in wanted.items() if key in option_names(tracker_class(name))}
    return chanest.make_tracker(name, noise_var=noise_var, **options)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "dar-sbl" else pytest.mark.slow) for name in ONLINE]
)
def test_ten_thousand_steps_at_80_db_keep_the_variances_non_negative(name):
    y, A, x, noise_var = sparse_problem(0, N=8, m=10, k=2, T=10_000, rho=0.99, snr_db=80)
    estimate = causal(name, noise_var).track(y, A)
    assert (estimate.var >= 0).all()
    assert estimate.var[-1].sum() > 0
    assert rmse(estimate.mean[5000:], x[5000:]) < 1e-6


class WideArrays(pickle.Pickler):
    """Stores real arrays as complex ones. A learnt Doppler shift makes a kernel complex, not larger."""

    def reducer_override(self, value):
        is_real = isinstance(value, np.ndarray) and value.dtype == float
        return value.astype(complex).__reduce__() if is_real else NotImplemented


def stored_size(tracker):
    WideArrays(file := io.BytesIO()).dump(tracker)
    return file.tell()


@pytest.mark.parametrize("name", ONLINE)
def test_the_state_does_not_grow(name):
    y, A, _, noise_var = sparse_problem(0, N=8, m=10, k=2, T=160, rho=0.99)
    tracker, sizes = causal(name, noise_var), []
    for stretch in np.split(y, [100]):
        for snapshot in stretch:
            tracker.step(snapshot, A)
        sizes.append(stored_size(tracker))
    assert sizes[1] < 1.05 * sizes[0] + 500
