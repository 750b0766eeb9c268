"""The parts of doppler-sbl that a user can replace, and its plan."""

import warnings
from dataclasses import FrozenInstanceError, dataclass

import numpy as np
import pytest
from streams import channel, dmrs, estimator_for, received, scores

import chanest
from chanest.doppler import ClusterPrior, DopplerLearner, Schedule, SparsePrior
from chanest.doppler.spectrum import Spectrum
from chanest.studies import load_study, run_study
from chanest.trackers.doppler import DopplerSBL

PILOTS = dmrs(8)
H = channel(np.random.default_rng(0), (8, 1, 1), 96, 100.0)(0)
Y = received(np.random.default_rng(1), H, PILOTS, 0.03)


def error(**options):
    return scores(estimator_for(PILOTS, **options), Y, H, 0.03)[0]


def test_a_subclass_gets_the_same_engine_unless_it_overrides_how_it_estimates():
    class Renamed(DopplerSBL):
        pass

    @dataclass(kw_only=True)
    class Sparse(DopplerSBL):
        prior: object = "sparse"

    class Own(DopplerSBL):
        def fit(self, data):
            return super().fit(data)

    assert error(tracker=Renamed) == error()
    assert error(tracker=Sparse) == error(prior=SparsePrior()) > error() + 0.5
    with pytest.warns(chanest.ChanestWarning, match="Own overrides"):
        estimator_for(PILOTS, tracker=Own)


def test_a_part_may_be_an_object_a_class_a_table_or_a_name():
    assert error(prior=ClusterPrior, learner=DopplerLearner(), schedule="default") == error()
    named = {"name": "chanest.doppler:ClusterPrior", "ends": 0.4}
    assert error(prior=ClusterPrior(ends=0.4)) == error(prior={"ends": 0.4}) == error(prior=named) != error()
    with pytest.raises(FrozenInstanceError):
        Schedule().passes = 1


def test_a_learner_of_ones_own_sets_the_spectrum():
    def static(series, prior, final):
        return Spectrum.of(np.ones((len(series.y), 1)))

    with warnings.catch_warnings(action="ignore"):
        h_hat, _ = estimator_for(PILOTS, learner=static)(Y, np.array(0.03))
    np.testing.assert_allclose(h_hat[..., 0, :], h_hat[..., 13, :])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "cluster"}, "Did you mean 'clusters'"),
        ({"prior": {"start": 0.1}}, "Did you mean 'starts'"),
        ({"prior": {"ends": 2}}, "ends must"),
        ({"prior": 3}, "must be callable"),
        ({"schedule": {"passes": 0}}, "passes must"),
        ({"schedule": ClusterPrior()}, "must be a Schedule"),
        ({"learner": "nowhere:Learner"}, "Cannot import"),
        ({"learner": lambda series, prior, final: 0.1}, "must return a Spectrum"),
        ({"prior": lambda evidence: evidence.power[0]}, "in the shape"),
        ({"prior": lambda evidence: evidence.power * np.nan}, "at least 0"),
    ],
)
def test_a_bad_part_is_refused_with_its_cause(options, message):
    with pytest.raises(chanest.InputError, match=message):
        error(**options)


@pytest.mark.parametrize(
    ("pilots", "options", "stages"),
    [
        (PILOTS, {}, ["Levinson's recursion, since 48 pilots lie 2"]),
        (dmrs(8, 4, 1, 2), {"stateful": True}, ["Streams 0, 1, 2, 3", "pairs of symbols", "16 slots"]),
        (dmrs(8, 2) * (np.arange(96) != 40), {}, ["Joint fit"]),
        (PILOTS * (np.arange(96) % 10 < 6), {"bundle_size": 96}, ["Bundles", "eigendecomposition"]),
        (np.random.default_rng(0).random((1, 14, 96)) < 0.05, {}, ["Cholesky", "more evidence"]),
        (np.random.default_rng(0).random((1, 14, 96)) < 0.3, {"array_shape": 2}, ["Conjugate", "Beams"]),
        (PILOTS, {"tracker": "km-sbl"}, ["KMSBL"]),
    ],
)
def test_the_plan_names_the_stages_of_a_grid(pilots, options, stages):
    plan = " ".join(str(estimator_for(pilots + 0j, **options).plan).split())
    assert [stage for stage in stages if stage not in plan] == []


@pytest.mark.sionna
def test_a_study_notices_an_edit_to_a_priors_module(tmp_path):
    source = "def prior(evidence):\n    return evidence.fixed_point()\n"
    (tmp_path / "edited_prior.py").write_text(source)
    receivers = 'receivers = [{ name = "doppler-sbl", prior = "edited_prior:prior" }]'
    (tmp_path / "study.toml").write_text(f"snr_db = [10]\ntrials = 1\n{receivers}\n")
    run_study(load_study(tmp_path / "study.toml"), tmp_path / "out")
    assert (
        "edited_prior"
        in (tmp_path / "out" / "run.json").read_text().partition('"versions"')[2].partition('"study"')[0]
    )
