import pickle
import zipfile

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from chanest import InputError
from chanest.arrays import gaussian
from chanest.channels.files import load, read_pilot_matrix, save_arrays

pytestmark = pytest.mark.filterwarnings("ignore::chanest.errors.AxesWarning")

H = gaussian(np.random.default_rng(0), (2, 5, 7))
TONES = np.array([-9, -4, -1, 1, 2, 5, 9])


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_v73(path, arrays):
    """As MATLAB does: behind a header, with reversed axes and complex numbers as records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            stored = np.atleast_2d(values).T
            if np.iscomplexobj(stored):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            file.create_dataset(name, data=stored).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.mat": savemat,
    "packed.mat": lambda path, arrays: savemat(path, arrays, do_compression=True),
    "v73.mat": write_v73,
    "a.h5": write_hdf5,
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    def save(**arrays):
        WRITERS[request.param](tmp_path / request.param, arrays)
        return tmp_path / request.param

    return save


def test_every_format_gives_the_array_and_its_facts(saved):
    recording = load(saved(csi=H, subcarrier_index=TONES, subcarrier_spacing_hz=3e4, rssi=np.ones(5)))
    assert_array_equal(recording.h, H, strict=True)
    assert (recording.kind, recording.spacing, recording.tones.tolist()) == ("frequency", 3e4, TONES.tolist())


def test_any_axis_order(saved):
    assert_array_equal(load(saved(h=H.transpose(2, 0, 1)), axes="Subcarriers, user, time").h, H)
    assert_array_equal(load(saved(h=H[0].T, subcarrier_index=TONES)).h, H[0])
    parts = np.stack([H.real, H.imag], axis=1)
    assert_array_equal(load(saved(h=parts), axes=["trace", "complex", "time", "antenna"]).h, H)
    assert_array_equal(load(saved(h_re=H.real, h_im=H.imag)).h, H)


def test_several_arrays_are_named_and_one_can_be_chosen(saved):
    file = saved(uplink=H, downlink=2 * H)
    with pytest.raises(InputError, match=r"(?=.*uplink \[2, 5, 7\])(?=.*downlink)"):
        load(file)
    with pytest.raises(InputError, match="Did you mean 'downlink'"):
        load(file, "donwlink")
    assert_array_equal(load(file, "Downlink").h, 2 * H)


@pytest.mark.parametrize("kept", [0.02, 0.3, 0.6, 0.97])
def test_a_truncated_file_is_refused(saved, kept):
    file = saved(h=H, subcarrier_index=TONES)
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    with pytest.raises(InputError, match="truncated or damaged"):
        load(file)


def test_npy(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(H.astype(">c16")))
    assert_array_equal(load(tmp_path / "a.npy").h, H, strict=True)
    (tmp_path / "a.npy").write_bytes((tmp_path / "a.npy").read_bytes()[:-1])
    with pytest.raises(InputError, match="truncated"):
        load(tmp_path / "a.npy")


def test_structs_and_groups_keep_their_facts_together(tmp_path):
    savemat(tmp_path / "a.mat", {"run": {"H": H, "subcarrier_index": TONES, "who": "lab"}})
    write_hdf5(tmp_path / "a.h5", {"one/h": H, "one/subcarrier_index": TONES, "two/h": H[..., :3]})
    for recording in (
        load(tmp_path / "a.mat"),
        load(tmp_path / "a.mat", "run.H"),
        load(tmp_path / "a.h5", "one"),
    ):
        assert_array_equal(recording.h, H)
        assert_array_equal(recording.subcarriers, TONES)
    assert load(tmp_path / "a.h5", "/two/h").subcarriers is None


def test_no_pickle_is_loaded(tmp_path, monkeypatch):
    ragged = np.array([H, H[0]], dtype=object)
    np.save(tmp_path / "a.npy", ragged)
    np.savez(tmp_path / "a.npz", h=ragged, rssi=np.ones(4))
    np.savez(tmp_path / "beside.npz", h=H, notes=ragged)
    (tmp_path / "b.npy").write_bytes(pickle.dumps(H))
    monkeypatch.delattr(pickle, "load")
    for name in ("a.npy", "a.npz", "b.npy"):
        with pytest.raises(InputError, match="pickle"):
            load(tmp_path / name)
    assert_array_equal(load(tmp_path / "beside.npz").h, H)


def test_an_array_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "a.npy").open("wb") as stream:
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<c16", "fortran_order": False, "shape": (10**6,) * 2}
        )
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "h.npy")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("h", (10**6, 10**6), complex, chunks=(8, 8))
    savemat(tmp_path / "a.mat", {"h": H[0]})
    huge = np.array([10**6, 10**6], "i4").tobytes()
    (tmp_path / "a.mat").write_bytes(
        (tmp_path / "a.mat").read_bytes().replace(np.array([5, 7], "i4").tobytes(), huge)
    )
    for name in ("a.npy", "a.npz", "a.h5", "a.mat"):
        with pytest.raises(InputError, match="the limit is"):
            load(tmp_path / name)


@pytest.mark.parametrize("delay_shape", [(2, 1, 4), (2, 3, 1, 2, 4)])
@pytest.mark.parametrize("steps", [4, 6])
def test_paths_as_sionna_gives_them(tmp_path, delay_shape, steps):
    rng = np.random.default_rng(1)
    a, tau = gaussian(rng, (2, 3, 1, 2, 4, steps)), rng.random(delay_shape) * 1e-6
    tau[0, ..., -1] = -1
    np.savez(tmp_path / "cir.npz", a=a, tau=tau)
    full = tau if tau.ndim == 5 else tau[:, None, :, None]
    phasors = np.exp(-2j * np.pi * full[..., None] * TONES * 1e5) * (full >= 0)[..., None]
    recording = load(tmp_path / "cir.npz")
    assert_allclose(recording.on_subcarriers(TONES, 1e5).h, a.swapaxes(-1, -2) @ phasors)
    assert_allclose(
        recording.trace(7).on_subcarriers(TONES, 1e5).h, (a.swapaxes(-1, -2) @ phasors)[1, 0, 0, 1]
    )


@pytest.mark.parametrize(
    ("arrays", "options", "cause"),
    [
        ({"h": H * np.where(H.real > 1, np.inf, 1)}, {}, "infinite"),
        ({"h": H * np.nan}, {}, "Every entry"),
        ({"h": H, "subcarrier_index": TONES[:4]}, {}, "do not fit"),
        ({"h": H.T, "subcarrier_index": TONES}, {}, "Give axes"),
        ({"h": H}, {"axes": "time,tone"}, "names 2 axes"),
        ({"h": H}, {"axes": "trace,time,subcarier"}, "Did you mean"),
        ({"a": H, "tau": np.arange(7.0)}, {}, "seconds"),
        ({"a": H[:, :, :5], "tau": np.zeros((2, 5))}, {}, "as many steps as paths"),
        ({"name": "lab"}, {}, "no array of numbers"),
        ({"h": H, "chanest_format": 2}, {}, "later chanest"),
    ],
)
def test_bad_content_names_the_cause(tmp_path, arrays, options, cause):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=cause):
        load(tmp_path / "a.npz", **options)


@pytest.mark.parametrize("name", ["p.npz", "p.mat"])
def test_a_pilot_matrix_gets_unit_energy(tmp_path, name):
    save_arrays(tmp_path / name, {"pilots": 3 * np.eye(2, 4), "array_shape": (2, 2)})
    assert_allclose(read_pilot_matrix(tmp_path / name), np.eye(2, 4))


def test_every_real_file_loads_or_names_its_variables(data_folder):
    shapes, listed = {}, {}
    for file in [*data_folder.glob("*.npz"), *data_folder.glob("matlab/*.mat")]:
        try:
            shapes[file.stem] = load(file).h.shape
        except InputError as error:
            listed[file.stem] = str(error)
    assert shapes["CTF"] == (4, 4, 1001) and shapes["wifi_robot_5300"] == (6, 800, 30)
    assert sorted(listed) == ["v73_array", "v73_cell", "v73_struct"]
    assert all("choose a variable from" in message for message in listed.values())


@pytest.mark.filterwarnings("ignore:.*only real numbers")
def test_files_that_matlab_wrote(data_folder):
    folder = data_folder / "matlab"
    assert load(folder / "v73_array.mat", "a2x2").h.tolist() == [[1, 3], [4, 2]]
    assert load(folder / "v73_complex.mat").h.tolist() == [[1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j]]
    assert load(folder / "v73_struct.mat", "s.c").h.tolist() == [[1, 2, 3]]
    assert load(folder / "v73_cell.mat", "cell{2}").h.tolist() == [[2.01]]


def test_traced_paths_give_the_traced_response(data_folder):
    tones = load(data_folder / "rt_munich_siso.npz").trace(1)
    paths = load(data_folder / "rt_munich_siso_paths.npz").trace(1)
    assert_allclose(paths.on_subcarriers(tones.tones, tones.spacing).h, tones.h, atol=1e-3)
