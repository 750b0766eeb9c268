"""What every scheme promises, the subbands and SGCS, and the errors."""

import pickle
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
from feedback.cases import STUDY, multipath, through

from chanest import InputError, feedback
from chanest.arrays import adjoint, gaussian
from chanest.feedback import eigenvectors, make_scheme, sgcs, subband_count, subband_index

H = multipath(np.random.default_rng(0), (8, 2), 52)


@pytest.fixture(autouse=True)
def _empty_registry(monkeypatch):
    monkeypatch.setattr("chanest.feedback.registry._registered", {})


@pytest.fixture(params=[(name, rank) for name in feedback.scheme_names() for rank in (1, 4)], ids=str)
def scheme(request):
    name, rank = request.param
    return make_scheme(name, **STUDY, rank=rank)


def has_unit_power(w):
    return np.allclose(np.linalg.norm(w, axis=(1, 2)), 1)


def test_a_station_starts_without_a_beam_and_holds_its_precoder_over_a_loss(scheme):
    user, station = scheme.user(), scheme.station()
    start = station.receive(None)
    assert np.allclose(start, np.eye(32, scheme.rank) / np.sqrt(scheme.rank))
    bits = user.report(H)
    user.acknowledge(True)
    w = station.receive(bits)
    assert (bits.ndim, set(bits)) == (1, {0, 1})
    assert w.shape == start.shape == (13, 32, scheme.rank)
    assert has_unit_power(w)
    last = station.precoder(scheme.intervals - 1)
    assert np.array_equal(station.receive(None), last)
    assert np.array_equal(scheme.station().receive(None), start)


def test_the_station_needs_only_the_settings_and_the_bits(scheme):
    bits = scheme.user().report(H)
    for form in (bits.tolist(), bits.astype(bool), bits.astype(np.float32)):
        elsewhere = pickle.loads(pickle.dumps(scheme.station()))
        assert np.array_equal(elsewhere.receive(form), through(scheme, H))


def test_a_later_report_changes_no_earlier_precoder(scheme):
    user, station = scheme.user(), scheme.station()
    first = station.receive(user.report(H))
    kept = first.copy()
    user.acknowledge(True)
    second = station.receive(user.report(multipath(np.random.default_rng(1), (8, 2), 52)))
    assert np.array_equal(first, kept)
    assert not np.allclose(second, first)
    second[:] = 0
    assert has_unit_power(station.receive(None))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("silent", [np.s_[:], np.s_[:30], np.s_[:, 1:], np.s_[..., 1:]], ids=str)
def test_zeros_in_the_channel_give_a_finite_precoder(scheme, silent):
    h = H.copy()
    h[silent] = 0
    assert has_unit_power(through(scheme, h))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_channels_scale_does_not_matter(scheme, scale):
    v = eigenvectors(H, 13, scheme.rank)
    assert sgcs(through(scheme, scale * H), v) == pytest.approx(sgcs(through(scheme, H), v))


@pytest.mark.parametrize(
    ("h", "message"),
    [
        (np.where(np.arange(32) == 5, np.nan, H), r"NaN or infinity at index \[0, 0, 5\]"),
        (H[:, 0], "resource blocks, receive antennas, 32 ports"),
        (H.swapaxes(1, 2), r"got shape \[52, 32, 4\]"),
        (np.array([H] * 3), r"got shape \[3, 52, 4, 32\]"),
        (H[:45], "45 resource blocks do not form 13 subbands"),
        (H[:0], "resource_blocks must be at least 1"),
        (H[:, :0], "receive antennas, but h has 0"),
        (None, "must hold numbers"),
    ],
)
def test_a_bad_channel_is_refused(scheme, h, message):
    with pytest.raises(InputError, match=message):
        scheme.user().report(h)


def test_a_bad_report_is_refused_and_changes_nothing(scheme):
    bits, station = scheme.user().report(H), scheme.station()
    w = station.receive(bits)
    wrong = [
        (bits[:-1], f"{len(bits) - 1}"),
        (bits[:-7], "bits|bitmap"),
        (np.append(bits, 0), f"{len(bits) + 1}"),
        ([], "bits"),
        (2 * bits, "only 0 and 1, got 2"),
        (bits - 0.5, "only 0 and 1"),
        (bits * np.nan, "NaN"),
        (bits[None], "1-D"),
        ("0101", "must hold numbers"),
    ]
    for report, message in wrong:
        with pytest.raises(InputError, match=message):
            station.receive(report)
    assert np.array_equal(station.precoder(), w)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("nr-type2", {}, "Type II codebook of Release 15, which chanest does not have"),
        ("NR Type-II", {}, "Release 15, which chanest does not have"),
        ("typeI-MultiPanel", {}, "multi-panel codebook, which chanest does not have"),
        ("nr-type1-mode2", {}, "mode 2 of the Type I codebook, which"),
        ("nr-etype2-ps", {}, "port selection codebooks, which"),
        ("nr-fetype2", {}, "port selection codebooks, which"),
        ("typeII-Doppler-PortSelection-r18", {}, "port selection codebooks, which"),
        ("nr-etype2-cjt", {}, "joint transmission, which"),
        ("eTypeII-r19", {}, "Release 19, which"),
        ("typeII-r16", {}, "Did you mean 'nr-etype2'"),
        ("nr-type2-doppler", {}, "Did you mean 'nr-etype2-doppler'"),
        ("typeI-SinglePanel", {}, "Did you mean 'nr-type1'"),
        ("traked", {}, "Did you mean 'tracked'"),
        ("nr-etype2", {"combinaton": 1}, "Did you mean 'combination'"),
        ("nr-type1", {"ports": 32}, r"ports must be \(N1, N2\)"),
        ("nr-type1", {"ports": (2, 8)}, r"no codebook for ports \(2, 8\)"),
        ("nr-type1", {"rank": 5}, r"rank must be in \[1, 4\]"),
        ("nr-type1", {"subbands": 20}, r"subbands must be in \[1, 19\]"),
        ("nr-etype2", {"ports": (8, 4)}, "no codebook"),
        ("nr-etype2", {"combination": 9}, r"combination must be in \[1, 8\]"),
        ("nr-etype2", {"combination": 3, "ports": (2, 1)}, "more than 4 ports"),
        ("nr-etype2", {"combination": 7, "ports": (6, 2)}, "32 ports, got 24"),
        ("nr-etype2", {"combination": 8, "rank": 3}, "rank 1 or 2"),
        ("nr-etype2", {"combination": 7, "subband_split": 2}, "subband_split=1"),
        ("nr-etype2", {"subbands": 20, "subband_split": 1}, "need subband_split=2"),
        ("nr-etype2", {"subbands": 38}, r"subbands must be in \[1, 37\]"),
        ("nr-etype2", {"subbands": 4, "rank": 3}, "only 2 coefficients"),
        ("nr-etype2", {"intervals": 4}, "Unknown nr-etype2 option"),
        ("nr-etype2-doppler", {"intervals": 3}, "1, 2, 4 or 8"),
        ("nr-etype2-doppler", {"combination": 3, "ports": (2, 1)}, "more than 4 ports"),
        ("nr-etype2-doppler", {"combination": 8, "ports": (4, 2)}, "32 ports"),
        ("collections:Counter", {}, "must be a subclass of chanest.feedback.Scheme"),
        ("chanest.feedback:Codebook", {}, "must define decode and encode"),
    ],
)
def test_forbidden_settings_are_refused(name, options, message):
    with pytest.raises(InputError, match=message):
        make_scheme(name, **STUDY | options)


def test_missing_settings_and_missing_antennas_are_named():
    with pytest.raises(InputError, match=r"nr-type1 is missing .*'subbands'"):
        make_scheme("nr-type1", ports=[8, 2])
    with pytest.raises(InputError, match="Rank 2 needs as many receive antennas, but h has 1"):
        make_scheme("nr-type1", **STUDY, rank=2).user().report(H[:, :1])


def test_every_band_of_the_standard_maps_to_its_subbands():
    for blocks in range(24, 276):
        small = 4 if blocks <= 72 else 8 if blocks <= 144 else 16
        for size in (small, 2 * small):
            assert np.array_equal(
                subband_index(blocks, subband_count(blocks, size)), np.arange(blocks) // size
            )
    assert subband_index(39, 13).tolist() == sorted(list(range(13)) * 3)
    with pytest.raises(InputError, match="holds 4 or 8, got 16"):
        subband_count(52, 16)


@pytest.mark.parametrize(("antennas", "ports"), [(2, 32), (4, 4)])
def test_eigenvectors_are_those_of_each_subbands_covariance(antennas, ports):
    h = gaussian(np.random.default_rng(0), (2, 25, antennas, ports))
    v = eigenvectors(h, 7, 2)
    for batch, subband in np.ndindex(2, 7):
        covariance = sum(adjoint(block) @ block for block in h[batch, 4 * subband : 4 * subband + 4])
        found = v[batch, subband]
        assert np.allclose(covariance @ found, found * np.linalg.eigvalsh(covariance)[:-3:-1])
        assert np.allclose(adjoint(found) @ found, np.eye(2))


def test_sgcs_is_the_squared_cosine_of_each_layer():
    angles = np.random.default_rng(0).random((5, 2))
    w = np.stack([np.cos(angles), np.sin(angles)], axis=1) * [3j, 1e-200]
    v = np.broadcast_to([[2], [0]], w.shape)
    assert sgcs(w, v, per_layer=True) == pytest.approx(np.mean(np.cos(angles) ** 2, axis=0))
    assert sgcs(w, v) == pytest.approx(np.mean(np.cos(angles) ** 2))
    assert sgcs(0 * w, v) == 0
    with pytest.raises(InputError, match="got shapes"):
        sgcs(w, v[..., :1])


@dataclass(kw_only=True)
class BestPort(feedback.Codebook):
    gain: float = 1

    def encode(self, h):
        return np.arange(self.num_ports) == np.linalg.norm(h, axis=(0, 1)).argmax()

    def decode(self, bits):
        return self.gain * np.tile(bits[:, None], (self.subbands, 1, 1))


def test_an_own_scheme_plugs_in_by_name_by_path_or_as_a_class():
    feedback.register_scheme("best-port", BestPort)
    assert feedback.scheme_names()[-1] == "best-port"
    h = np.ones((6, 1, 10)) + np.eye(10)[7]
    for name in ("best-port", f"{__name__}:BestPort", BestPort):
        assert np.allclose(
            through(make_scheme(name, ports=(5, 1), subbands=3, gain=5.0), h)[..., 0], np.eye(10)[7]
        )
    with pytest.raises(InputError, match="built-in"):
        feedback.register_scheme("nr-type1", BestPort)


@pytest.mark.parametrize(("options", "message"), [({"gain": np.nan}, "NaN"), ({"rank": 2}, r"\[13, 32, 2\]")])
def test_an_own_schemes_bad_precoder_is_refused(options, message):
    with pytest.raises(InputError, match=f"precoder of BestPort .*{message}"):
        through(make_scheme(BestPort, **STUDY, **options), H)


def test_the_package_loads_on_first_use_and_without_a_framework():
    code = (
        "import sys, chanest; assert 'chanest.feedback' not in sys.modules; chanest.feedback.make_scheme\n"
        "assert not {'sionna', 'tensorflow', 'torch', 'numba', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
