"""Files as other tools save them. Each holds a known channel, in that tool's documented order."""

import struct

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from chanest import ChanestWarning, InputError
from chanest.arrays import gaussian
from chanest.channels import load
from chanest.errors import AxesWarning

pytestmark = pytest.mark.filterwarnings("error::chanest.errors.ChanestWarning")

RNG = np.random.default_rng(0)
GAINS = gaussian(RNG, (2, 3, 5, 4))  # rx, tx, time, path
DELAYS, TONES = np.array([0, 1e-7, 4e-7, 9e-7]), np.arange(24) - 12
H = GAINS @ np.exp(-2j * np.pi * 1e5 * np.outer(DELAYS, TONES))
SIONNA_A = GAINS.swapaxes(2, 3)[None, :, None]


@pytest.fixture
def saved(tmp_path):
    def save(name, *unnamed, **arrays):
        if name.endswith(".mat"):
            savemat(tmp_path / name, arrays)
        else:
            np.savez(tmp_path / name, *unnamed, **arrays)
        return tmp_path / name

    return save


def by_antenna(recording):
    """[rx, tx, time, subcarrier], going by the recording's own names of its axes."""
    recording = recording.grouped(*map(recording.leading.index, ("rx", "tx")))
    return (recording.on_subcarriers(TONES, 1e5) if recording.kind == "paths" else recording).h[0]


@pytest.mark.parametrize(
    ("name", "arrays", "layout"),
    [
        ("a.mat", {"coeff": GAINS.swapaxes(2, 3), "delay": np.tile(DELAYS[:, None], 5)}, None),
        (
            "a.mat",
            {"c": {"coeff": GAINS.swapaxes(2, 3), "delay": np.tile(DELAYS[:, None], (2, 3, 1, 5))}},
            None,
        ),
        ("a.mat", {"response": H.swapaxes(2, 3)}, "QuaDRiGa"),
        ("a.mat", {"pathGains": GAINS.transpose(2, 3, 1, 0), "info": {"PathDelays": DELAYS}}, None),
        ("a.mat", {"H": H.transpose(3, 2, 0, 1)}, "matlab-5g"),
        ("a.npz", {"a": SIONNA_A, "tau": DELAYS[None, None]}, None),
        ("a.npz", {"a": [SIONNA_A.real, SIONNA_A.imag], "tau": DELAYS[None, None], "phi": np.ones(4)}, None),
        ("a.npz", {"a_real": SIONNA_A.real, "a_imag": SIONNA_A.imag, "tau": DELAYS[None, None]}, None),
        ("a.npz", {"h_freq": H[None, :, None]}, None),
    ],
)
def test_each_tool_gives_the_same_channel(saved, name, arrays, layout):
    assert_allclose(by_antenna(load(saved(name, **arrays), layout=layout)), H)


def test_one_snapshot_of_quadriga_has_lost_its_last_axis(saved):
    assert_allclose(by_antenna(load(saved("a.mat", coeff=GAINS[:, :, 0], delay=DELAYS))), H[:, :, :1])


def test_sample_times_give_the_time_step(saved):
    file = saved("a.mat", pathGains=GAINS[0, 0], pathDelays=DELAYS, sampleTimes=1e-3 * np.arange(5))
    assert load(file).time_step == pytest.approx(1e-3)


def test_a_matlab_grid_is_known_by_its_name_or_assumed_from_its_shape(saved):
    grid = gaussian(RNG, (24, 14, 2))
    assert_array_equal(load(saved("a.mat", hest=grid, pathDelays=DELAYS)).traces, grid.T)
    with pytest.warns(AxesWarning, match="subcarrier,time,rx, as in MATLAB"):
        assert_array_equal(load(saved("a.mat", H=grid)).traces, grid.T)
    with pytest.warns(AxesWarning, match="assumed to be time,subcarrier"):
        assert load(saved("wifi.mat", H=gaussian(RNG, (120, 56)))).h.shape == (120, 56)
    with pytest.warns(AxesWarning, match="--axes time,subcarrier"):
        load(saved("wifi.mat", hest=gaussian(RNG, (120, 56))))


def test_deepmimo(saved):
    users = gaussian(RNG, (3, 2, 8, 16))
    dataset = np.empty(1, object)
    dataset[0] = {"user": np.array([{"channel": one, "loc": np.ones(3)} for one in users])}
    for file, layout in (
        (saved("a.mat", DeepMIMO_dataset=dataset), None),
        (saved("a.npz", h=users), "deepmimo"),
    ):
        recording = load(file, layout=layout)
        assert recording.leading == ("trace", "rx", "tx")
        assert_array_equal(recording.h, users[:, :, :, None])
    with pytest.raises(InputError, match=r"time or antennas.*--axes user,rx,tx,subcarrier"):
        load(saved("a.npz", h=users))


def test_csinet(saved):
    taps = 0.1 * gaussian(RNG, (3, 32, 32))
    recording = load(saved("a.mat", HT=np.stack([taps.real, taps.imag], 1).reshape(3, -1) + 0.5))
    assert recording.kind == "taps"
    assert_allclose(recording.h[:, :, 0], taps)


def test_unnamed_arrays_are_paths_or_are_named_as_left_out(saved):
    assert_allclose(by_antenna(load(saved("a.npz", SIONNA_A, DELAYS[None, None]))), H)
    with pytest.warns(ChanestWarning, match="arr_1 left out"):
        load(saved("a.npz", H[0, 0], np.arange(24.0)), axes="time,subcarrier")


def test_taps_have_the_response_of_their_delays(saved):
    taps = np.zeros((5, 24), complex)
    taps[:, [0, 7]] = GAINS[0, 0, :, :2]
    recording = load(saved("a.npz", cir=taps.T, sample_rate_hz=2.4e6), axes="tap,time").from_taps()
    paths = np.exp(-2j * np.pi * np.outer([0, 7 / 2.4e6], recording.tones * recording.spacing))
    assert_allclose(recording.h, GAINS[0, 0, :, :2] @ paths)


def test_an_assumed_order_names_the_lines_that_confirm_and_change_it(saved):
    file = saved("a.npz", h=H[0, 0])
    with pytest.warns(AxesWarning, match="--axes time,subcarrier.*--axes subcarrier,time"):
        assumed = load(file)
    assert_array_equal(load(file, axes="time,subcarrier").h, assumed.h)
    assert_array_equal(load(saved("a.npz", h=H[0, 0], subcarrier_index=TONES)).h, assumed.h)


def test_real_numbers_are_not_a_channel_in_silence(saved):
    parts = np.stack([H[0, 0].real, H[0, 0].imag], axis=-1)
    with pytest.warns(ChanestWarning, match="only real numbers"):
        load(saved("a.npz", h=parts), axes="trace,time,subcarrier")
    assert_array_equal(load(saved("a.npz", h=parts), axes="time,subcarrier,complex").h, H[0, 0])


def test_cells_and_struct_arrays_hold_one_packet_each(saved):
    cells, expected = np.empty(5, object), H[0, 0].copy()
    cells[:] = [row[:, None] for row in expected]
    cells[2], expected[2] = np.zeros((0, 0)), np.nan
    assert_array_equal(load(saved("a.mat", csi=cells), "csi", axes="time,subcarrier").h, expected)
    packets = np.array([(H[:, :, t], t) for t in range(5)], [("csi", object), ("rssi", object)])
    with pytest.warns(AxesWarning, match=r"log\(:\).csi .* time,trace,trace,subcarrier"):
        assert_array_equal(load(saved("a.mat", log=packets)).h, H)


def test_a_matlab_object_beside_the_channel_is_passed_over(saved):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def matrix(matlab_class, *parts):
        return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))

    handle = matrix(13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, bytes(4)))
    table = matrix(17, *(element(1, word) for word in (b"log", b"MCOS", b"table")), handle)
    file = saved("a.mat", H=H[0, 0], subcarrier_index=TONES)
    content = file.read_bytes()
    file.write_bytes(content[:128] + table + content[128:])
    assert_array_equal(load(file).h, H[0, 0])
    file.write_bytes(content[:128] + table)
    with pytest.raises(InputError, match="Only MATLAB can read its tables"):
        load(file)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_an_hdf5_file_may_be_open(tmp_path, mode):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["h"] = H[0, 0]
    with h5py.File(tmp_path / "a.h5", mode) as file:
        assert_array_equal(load(tmp_path / "a.h5", axes="time,subcarrier").h, H[0, 0])
        assert_array_equal(file["h"], H[0, 0])


def test_touchstone(tmp_path):
    # Two ports are written in the order S11, S21, S12, S22.
    (tmp_path / "A.S2P").write_text(
        "! sweep\n# MHz S DB R 50\n100 0 0 -20 90 -40 0 0 0\n101 0 0 -20 180 -40 0 0 0\n"
    )
    recording = load(tmp_path / "A.S2P")
    assert_allclose(recording.traces, [[[0.1j, -0.1]]], atol=1e-12)
    assert recording.spacing == 1e6 and "S21" in recording.describe()
    assert_allclose(load(tmp_path / "A.S2P", "s12").h, 0.01)
    assert_allclose(load(tmp_path / "A.S2P", "S").h[1, 0], recording.traces[0])


def test_raw_samples_are_refused_with_a_way_to_convert_them(tmp_path):
    H.astype(np.complex64).tofile(tmp_path / "capture.bin")
    with pytest.raises(InputError, match=r"Touchstone or CSV.*numpy.fromfile"):
        load(tmp_path / "capture.bin")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"layout": "quadrigga"}, "Did you mean 'quadriga'"),
        ({"layout": "csinet"}, "2,048 real"),
        ({"layout": "sionna"}, "rx_ant"),
        ({"layout": "deepmimo", "axes": "user,rx,tx,subcarrier"}, "not both"),
    ],
)
def test_a_layout_that_does_not_fit_is_refused(saved, options, cause):
    with pytest.raises(InputError, match=cause):
        load(saved("a.npz", h=H), **options)
