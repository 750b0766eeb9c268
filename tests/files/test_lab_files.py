"""Files as instruments and lab scripts leave them: analysers' traces, structs, ragged cells and waveforms."""

import io
import json
import tarfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from chanest import ChanestWarning, InputError
from chanest.arrays import gaussian
from chanest.channels.files import load, variable_names
from chanest.errors import AxesWarning

pytestmark = pytest.mark.filterwarnings("error")

H = gaussian(np.random.default_rng(0), (7, 12))
HZ, SECONDS = 3.5e9 + 2e6 * np.arange(12), 0.25 * np.arange(7)
A, B, C = H[:3]


@pytest.fixture
def table(tmp_path):
    """A sweep from headings and values. A heading with {} gives a column for each part."""

    def save(*columns):
        names, numbers = ["Freq(Hz)"], [HZ]
        for heading, values in columns:
            if "{}" in heading:
                names += [heading.format(part) for part in ("re", "im")]
                numbers += [values.real, values.imag]
            else:
                names, numbers = [*names, heading], [*numbers, values]
        np.savetxt(
            tmp_path / "a.csv", np.transpose(numbers), "%.12g", ";", header=";".join(names), comments=""
        )
        return tmp_path / "a.csv"

    return save


@pytest.fixture
def mat(tmp_path):
    def save(**variables):
        savemat(tmp_path / "a.mat", variables)
        return tmp_path / "a.mat"

    return save


def polar(h, magnitude, phase):
    return (magnitude, 20 * np.log10(np.abs(h))), (phase, np.angle(h, deg=True))


def cells(entries):
    array = np.empty(len(entries), object)
    for index, entry in enumerate(entries):
        array[index] = entry
    return array


@pytest.mark.parametrize(
    "columns",
    [
        [("{}:Trc1_S11", A), ("{}:Trc2_S21", B), ("{}:Trc3_S22", C), ("{}:Trc4_S22", C)],
        [("{}:Trc1_S21", B), ("{}:Trc2_S21", B)],
        [("{}:Trc1_S21", B), ("{}:Trc2_S22", A), ("{}:Trc3_S22", C)],
        [("S21({})", B), ("S11({})", A), ("S21({})", B)],
        [("{} S(1,1)", A), ("{} S(2,1)", B)],
        [
            *polar(B, "S21(DB)", "S21(DEG)"),
            *polar(A, "S11(DB)", "S11(DEG)"),
            *polar(B, "S21(DB)", "S21(DEG)"),
        ],
        [("{}:Trc1_S11", A), *polar(B, "db:Trc2_S21", "deg:Trc2_S21")],
        [("{}:Trc1_S21", B), *polar(B, "db:Trc2_S21", "deg:Trc2_S21")],
        polar(B, "Tr1 S21 LogMag (dB)", "Tr2 S21 Phase (deg)"),
        [("{}:Trc1_S11", A), ("Freq(Hz)", HZ), ("{}:Trc2_S21", B)],
    ],
)
def test_an_analysers_traces_give_one_sweep_of_the_transmission(table, columns):
    recording = load(table(*columns))
    assert_allclose(recording.h, [B], rtol=1e-9)
    assert recording.spacing == pytest.approx(2e6)


@pytest.mark.parametrize(
    ("headings", "names"),
    [
        (["{}:Trc1_S21", "{}:Mem2[Trc1]_S21"], ["S21_trc1", "S21_mem2_trc1"]),
        (["Trace 1 {}", "Trace 2 {}"], ["trace1", "trace2"]),
        (["{}:Trc1_S31", "{}:Trc2_b2d1sam"], ["S31", "trc2"]),
        (["Sdd21({})", "Sdc21({})"], ["Sdd21", "Sdc21"]),
    ],
)
def test_traces_that_differ_are_listed(table, headings, names):
    file = table(*zip(headings, (A, B), strict=True))
    with pytest.raises(InputError, match=rf"from: {names[0]} \[1, 12\], {names[1]} "):
        load(file)
    assert_allclose(load(file, names[1]).h, [B])


def test_sweeps_side_by_side_stay_steps(table):
    long = np.vstack([H, 2 * H])
    assert_allclose(load(table(*((f"s{t}_{{}}", h) for t, h in enumerate(long)))).h, long)
    both = [
        (f"{name} sweep {t} {{}}", sign * H[t]) for t in range(7) for name, sign in (("S11", -1), ("S21", 1))
    ]
    assert_allclose(load(table(*both)).h, H)
    with pytest.warns(AxesWarning, match="S21 stands 7 times"):
        assert_allclose(load(table(*(("S21({})", h) for h in H))).h, H)


@pytest.mark.parametrize(
    "content",
    [
        {"Meas": {"S21": H.T, "freq_range": HZ, "timestamp": SECONDS}},
        {"H": H, "f": HZ[:, None], "t": SECONDS + 1.7e9},
        {"run": {"ctf": H.T, "freqGHz": HZ / 1e9, "time_ms": 1e3 * SECONDS, "temperature": 20 + SECONDS}},
        {"run": {"data": {"H": H.T}, "setup": {"Frequency_MHz": HZ / 1e6}, "TimeStamps": SECONDS}},
        {"H": H.T, "vna": {"fvec": HZ, "now_datenum": 739000 + SECONDS / 86400}},
        {"m": {"S21_re": H.real.T, "S21_im": H.imag.T, "freqs": HZ, "elapsed": SECONDS}},
        {
            "m": np.array([(h, HZ, t) for h, t in zip(H, SECONDS, strict=True)], "O,O,O").astype(
                [("S21", "O"), ("freq", "O"), ("time", "O")]
            )
        },
    ],
)
def test_frequencies_and_times_under_any_name_give_the_axes(mat, content):
    recording = load(mat(**content))
    assert_array_equal(recording.h, H)
    assert (recording.spacing, recording.time_step) == pytest.approx((2e6, 0.25), rel=1e-4)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 0, 2), (0, 2, 1), (1, 2, 0), (2, 0, 1)])
def test_they_single_out_two_of_three_axes(mat, order):
    h = np.array([H, 2 * H])
    assert_array_equal(load(mat(m={"H": h.transpose(order), "freq": HZ, "time": SECONDS})).h, h)


def test_a_sweep_may_fall_skip_tones_or_give_its_ends_alone(mat):
    assert load(mat(H=H.T, freq=HZ[::-1])).tones.tolist() == list(range(5, -7, -1))
    assert np.diff(load(mat(H=H.T, freq=np.r_[HZ[:-1], HZ[-1] + 4e6])).tones).tolist() == [1] * 10 + [3]
    for ends in ({"freq_range": HZ[[0, -1]]}, {"fstart": HZ[0], "stop_freq_MHz": HZ[-1] / 1e6}):
        assert load(mat(H=H.T, **ends), axes="subcarrier,time").spacing == pytest.approx(2e6)


def test_what_they_leave_open_gets_a_warning(mat):
    with pytest.warns(AxesWarning, match="assumed to be time,subcarrier.*--axes subcarrier,time"):
        load(mat(H=H[:, :7], freq=HZ[:7], time=SECONDS))
    with pytest.warns(AxesWarning, match="assumed to be subcarrier,time"):
        assert_array_equal(load(mat(H=H.T, timestamp=SECONDS)).h, H)
    with pytest.warns(ChanestWarning, match="unit of freq is unclear"):
        recording = load(mat(H=H.T, freq=HZ / 1e9, timestamp=np.arange(7) * 1000))
    assert (recording.h.shape, recording.spacing, recording.time_step) == (H.shape, None, None)
    with pytest.warns(ChanestWarning, match="unevenly spaced"):
        assert load(mat(H=H, freq=HZ, time=SECONDS**2)).time_step is None


def test_other_vectors_are_passed_over_and_arguments_prevail(mat):
    decoys = {"doppler_freq": HZ, "freq": np.full(12, 2e9), "f": HZ[:5], "other": {"H": H, "freq": HZ}}
    assert load(mat(own={"H": H}, **decoys), "own", axes="time,subcarrier").spacing is None
    file = mat(H=H, freq=HZ, time=SECONDS)
    recording = load(file, spacing=15e3, time_step=1e-3)
    assert (recording.spacing, recording.time_step, recording.subcarriers) == (15e3, 1e-3, None)
    assert load(file, axes="subcarrier,time").spacing is None


def test_ragged_cells_are_offered_by_shape(mat):
    wide = np.array([H, 2 * H]).swapaxes(0, 1)
    file = mat(log=cells([{"csi": h, "rssi": 40} for h in (*H[:4], *wide[4:], H[0, :5])]))
    offer = r"log\{1:4\}.csi \[4, 12\], log\{5:7\}.csi \[3, 2, 12\], log\{8\}.csi \[1, 5\]\. A range"
    for wanted in (None, "log", "log{:}.csi", "log{3:6}.csi", "log{8:9}"):
        with pytest.raises(InputError, match=offer):
            load(file, wanted)
    for wanted, expected in {"log{1:4}.csi": H[:4], "log{2:3}": H[1:3], "log{1:2:4}.csi": H[:4:2]}.items():
        assert_array_equal(load(file, wanted, axes="time,subcarrier").h, expected)
    assert_array_equal(load(file, "log{5:7}", axes="time,rx,subcarrier").h, wide[4:].swapaxes(0, 1))


def test_a_packet_of_another_shape_within_a_range_is_lost(mat):
    packets = [
        (H[t, :6], HZ[:6]) if t in (0, 3) else (H[t, :, None] if t % 2 else H[t], HZ) for t in range(7)
    ]
    file = mat(log=np.array(packets, [("csi", object), ("frequency_hz", object)]))
    assert {"log(1:4).csi", "log(2:7).csi"} < set(variable_names(file))
    recording = load(file, "log(2:7).csi", axes="time,subcarrier")
    assert_array_equal(recording.h, np.where(np.arange(7)[:, None] == 3, np.nan, H)[1:])
    assert recording.spacing == 2e6


META = json.dumps(
    {"global": {"core:datatype": "cf32_le"}, "captures": [], "annotations": []}, indent=2
).encode()
SAMPLES = np.random.default_rng(0).normal(size=2000)


def archive(mode):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode=mode) as tar:
        member = tarfile.TarInfo("a/a.sigmf-meta")
        member.size = len(META)
        tar.addfile(member, io.BytesIO(META))
    return stream.getvalue()


WAVEFORMS = {
    "a.sigmf-meta": META,
    "renamed.json": META,
    "a.sigmf-data": SAMPLES.astype("f4").tobytes(),
    "a.sigmf": archive("w"),
    "renamed.tar": archive("w"),
    "a.sigmf.gz": archive("w:gz"),
    "a.cfile": SAMPLES.astype("f4").tobytes(),
    "a.dat": (300 * SAMPLES).astype("i2").tobytes(),
    "a.cs8": (20 * SAMPLES).astype("i1").tobytes(),
    "a.cu8": (127.5 + 4 * SAMPLES).astype("u1").tobytes(),
}


@pytest.mark.parametrize("name", WAVEFORMS)
def test_a_waveform_is_said_to_be_no_channel(tmp_path, name):
    (tmp_path / name).write_bytes(WAVEFORMS[name])
    with pytest.raises(InputError, match="chanest reads channel responses, not waveforms") as refusal:
        load(tmp_path / name)
    assert ("SigMF" in str(refusal.value)) == ("sigmf" in name or "renamed" in name)
