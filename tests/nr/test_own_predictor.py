"""A user's predictor is built and called as the manual says."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest

from chanest import InputError


@pytest.fixture
def with_predictor(small, monkeypatch):
    def build(kind, **options):
        monkeypatch.setitem(sys.modules, "own_predictor", SimpleNamespace(Own=kind))
        feedback = {"predictor": "own_predictor:Own", "predictor_options": options, "period": 10}
        return small(link={"users": 2, "slots": 20}, feedback=feedback)

    return build


class Holding:
    def __init__(self, ports):
        pass

    def step(self, h, noise_var):
        self.h = h

    def predict(self, periods):
        return self.h


def test_each_user_has_its_own_which_sees_every_csi_rs_and_predicts_for_each_report(with_predictor, run):
    built = []

    class Own(Holding):
        def __init__(self, *arguments, **keywords):
            self.calls = [(arguments, keywords)]
            built.append(self)

        def step(self, h, noise_var):
            self.calls.append((h.shape, noise_var))
            super().step(h, noise_var)

        def predict(self, periods):
            self.calls.append(periods)
            return super().predict(periods)

    run(*with_predictor(Own, gain=0.5), snr_db=10)
    checked, first, second = (one.calls for one in built)
    constructor, step = ((), {"ports": (4, 1), "gain": 0.5}), ((24, 2, 8), 0.1)
    assert checked == [constructor]
    # A report acts in slots 4 to 13 after its CSI-RS, whose middle is 8.5 slots or 1.7 periods ahead.
    assert first == second == [constructor, step, 1.7, step, step, 1.7, step]


def test_a_constructor_without_ports_is_told_what_it_is_called_with(with_predictor):
    class Own(Holding):
        def __init__(self):
            pass

    with pytest.raises(InputError, match=r"built as Class\(ports=\(N1, N2\), \*\*predictor_options\)"):
        with_predictor(Own)


@pytest.mark.parametrize(
    ("spoil", "message"), [(lambda h: h[:, :1], "must have the shape of h"), (lambda h: np.nan * h, "NaN")]
)
def test_a_bad_prediction_names_its_predictor(with_predictor, run, spoil, message):
    class Own(Holding):
        def predict(self, periods):
            return spoil(self.h)

    with pytest.raises(InputError, match=f"prediction of Own.* {message}"):
        run(*with_predictor(Own))
