import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from chanest import ChanestWarning, InputError
from chanest.channels.files import load, read_profile, read_table
from chanest.channels.files.cells import parse_number
from chanest.errors import AxesWarning

H = np.array([[0.5 - 1.25j, 1.125 + 0.25j], [-0.75 + 2.5j, 3.5 - 0.125j]])
LAYOUTS = {
    "bare": "0.5-1.25j,1.125+0.25j\n-0.75+2.5j,3.5-0.125j\n",
    "named": "step,h0,h1\n0,0.5-1.25j,1.125+0.25j\n1,-0.75+2.5j,3.5-0.125j\n",
    "pairs": "re0,im0,re1,im1\n0.5,-1.25,1.125,0.25\n-0.75,2.5,3.5,-0.125\n",
    "blocks": "h1_real,h0_real,h1_imag,h0_imag\n1.125,0.5,0.25,-1.25\n3.5,-0.75,-0.125,2.5\n",
    "repeated": "I,Q,I,Q\n0.5,-1.25,1.125,0.25\n-0.75,2.5,3.5,-0.125\n",
    "long": "tone,packet,Re(h),Im(h)\n2,1,3.5,-0.125\n-1,0,0.5,-1.25\n2,0,1.125,0.25\n-1,1,-0.75,2.5\n",
    "tones down": "freq (MHz),a,b\n5180.5,0.5-1.25j,-0.75+2.5j\n5181.0,1.125+0.25j,3.5-0.125j\n",
}
PROFILE = "Delay (\u00b5s),Power (dB)\n0,0\n0.2,-0.9\n1.2,-8\n"
SAVES = {
    "clean": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16 tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "code page": lambda text: ("Messung K\u00f6ln\n" + text).encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "semicolons": lambda text: text.replace(",", ";").encode(),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "spaces": lambda text: text.replace(",", "   ").encode(),
    "i for j": lambda text: text.replace("j", "i").encode(),
    "upper case": lambda text: text.upper().encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n,\n\n")).encode(),
    "padded title": lambda text: ("Run 7,,\n\n" + text.replace("\n", ",\n")).encode(),
    "comments": lambda text: ("# made in 2024\n" + text + "% the end\n").encode(),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "table.csv"

    return save


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("save", SAVES)
def test_recordings_and_profiles_read_the_same_however_saved(saved, save):
    for layout, text in LAYOUTS.items():
        assert_array_equal(load(saved(SAVES[save](text))).h, H, err_msg=layout)
    profile = read_profile(saved(SAVES[save](PROFILE)))
    assert_allclose(profile.delays, [0, 2e-7, 1.2e-6])
    assert_allclose(profile.powers / profile.powers[0], 10 ** (np.array([0, -0.9, -8]) / 10))


@pytest.mark.filterwarnings("ignore::chanest.errors.AxesWarning")
@pytest.mark.parametrize("shape", [(3, 4), (1, 3), (4, 2)])
def test_what_numpy_and_pandas_write(tmp_path, shape):
    h, file = np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j], tmp_path / "h.csv"
    writers = [
        lambda: np.savetxt(file, h),
        lambda: np.savetxt(file, h, delimiter=",", header="A measurement"),
        lambda: pd.DataFrame(h).to_csv(file),
        lambda: pd.DataFrame(h).to_csv(file, index=False),
        lambda: pd.DataFrame(h).to_csv(file, index=False, header=False, sep=";"),
    ]
    for number, write in enumerate(writers):
        write()
        loaded = load(file).h
        assert (loaded.shape, loaded.dtype) == (h.shape, h.dtype), number
        assert_allclose(loaded, h, err_msg=str(number))


@given(st.complex_numbers(allow_nan=False, allow_infinity=False))
def test_any_complex_number_survives(value):
    written = f"{value.real!r} {'-' if value.imag < 0 else '+'} {abs(value.imag)!r}i"
    assert parse_number(repr(value)) == parse_number(written.replace(".", ",")) == value


@pytest.mark.parametrize(
    ("cell", "value"),
    [("1+j2", 1 + 2j), ("1-2*I", 1 - 2j), ("(1+-2j)", 1 - 2j), ("\u22121.5D2", -150), ("3-i", 3 - 1j)]
    + [(cell, None) for cell in ("j", "1_000", "(3.5)", "1 2", "10\u00b2", "1-2", "2024-01-05", "5%")],
)
def test_cells(cell, value):
    assert parse_number(cell) == value


def test_a_header_gives_the_axes(saved):
    recording = load(saved("time_ms,sc-2,sc1\n0,1j,2j\n5,3j,\n15,5j,6j\n"))
    assert recording.subcarriers.tolist() == [-2, 1]
    assert recording.time_step == pytest.approx(5e-3)
    assert np.isnan(recording.h).tolist() == [[False, False], [False, True], [True, True], [False, False]]
    assert load(saved(LAYOUTS["tones down"])).spacing == pytest.approx(5e5)


def test_traces_polar_values_paths_and_a_row_of_units(saved):
    assert load(saved("user,h0,h1\na,1j,2j\nb,5j,6j\na,3j,4j\nb,7j,8j\n")).h.imag.ravel().tolist() == [
        *range(1, 9)
    ]
    assert_allclose(load(saved("tone,mag,phase\n-,dB,deg\n0,20,90\n1,0,180\n")).h, [[10j, -1]], atol=1e-12)
    paths = load(saved("delay_ns,re,im\n0,1,0\n500,0,1\n"))
    assert_allclose(paths.on_subcarriers([0, 1], 1e6).h, [[1 + 1j, 1 - 1j]])


def test_columns_that_are_left_out_are_named(saved):
    with pytest.warns(ChanestWarning, match="rssi"):
        assert load(saved("rssi,h0,h1,h2\n-40,1j,0,2j\n")).h.tolist() == [[1j, 0, 2j]]


def test_one_column_with_decimal_commas(saved):
    assert load(saved("0,5+1,5i\n2,25-1,0i\n")).h.ravel().tolist() == [0.5 + 1.5j, 2.25 - 1j]


def test_flags(saved):
    assert read_table(saved("slot,received\n0,TRUE\n1,false\n"), flags=True).column(1).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1.5,2.5\n3.5,4.5\n", "real and imaginary parts"),
        ("0,1j,2j\n1,3j,4j\n2,5j,6j\n", "may be an index"),
        ("2.4e9,0.5,0.1\n2.5e9,0.4,0.2\n", "after an index"),
        ("amp0,phase0_deg,amp1\n1,2,3\n", "amp1.*no matching"),
        ("1j,2j,3j\n4j,5j\n", "line 2 has 2 cells"),
        ("re,im\n0,5,1,25\n", "decimal marks"),
        ("1x,2j\n3j,4j\n5j,6j\n", "line 1, column 1: '1x'"),
        ("re,im\n#DIV/0!,1\n2,3\n", "line 2.*DIV"),
        ("re\tim\n1,250\t2,500\n", "thousands"),
        ("re0,im0,re1\n1,2,3\n", "re1.*no matching"),
        ("step,tone,h\n0,0,1j\n0,0,2j\n", "lines 2 and 3"),
        ("mag,phase\n1,2\n", "phase_deg"),
        ("freq,h\n2.4,1j\n2.5,2j\n", "unit"),
        ("re,im\n1,2\nre,im\n3,4\n", "line 3"),
        ("0\n1j\n2j\n", "heading or a value"),
        ("re,im\n", "no table"),
    ],
)
def test_an_unclear_recording_names_the_cause(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        load(saved(text))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("delay,power_db\n0,0\n200,-3\n", "unit"),
        ("delay_ns,power\n0,3\n200,6\n", "dB or linear"),
        ("delay_ns;power_db\n0;-0,9\n1.200;-8\n", "ambiguous"),
        ("delay_ns,power_db\n0,0\n200,\n", "line 3"),
        ("delay_ns,power_db\n-5,0\n", "negative"),
        ("a,b\n0,0\n", "needs columns"),
    ],
)
def test_an_unclear_profile_names_the_cause(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_profile(saved(text))


def test_a_profile_needs_no_units_where_they_are_plain(saved):
    for text in ("0,0\n1e-6,-10\n", "tap,delay,power\nA,0,1\nB,1e-6,0.1\n"):
        profile = read_profile(saved(text))
        assert_allclose([profile.delays, profile.powers], [[0, 1e-6], [1 / 1.1, 0.1 / 1.1]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "Freq(Hz),S21(DB),S21(DEG)\n1e9,20,90\n2e9,0,180\n",
        "!CSV A.01.01\nBEGIN CH1_DATA\nFreq(Hz),S11(DB),S11(DEG),S21(DB),S21(DEG)\n"
        "1e9,0,0,20,90\n2e9,0,0,0,180\nEND\n",
        "freq[Hz];db:Trc1_S21;ang:Trc1_S21 [\u00b0]\n1e9;20;90\n2e9;0;180\n",
        "Frequency (GHz),S21 Log Mag (dB),Phase (degrees)\n1,20,90\n2,0,180\n",
        "freq[Hz];re:S21;im:S21;re:S11;im:S11\n1e9;0;10;1;1\n2e9;-1;0;1;1\n",
        "amp1,amp0,phase0_deg,phase1_deg\n1,10,90,180\n",
    ],
)
def test_magnitudes_and_phases_under_any_heading(saved, text):
    assert_allclose(load(saved(text)).h, [[10j, -1]], atol=1e-12)


def test_a_phase_without_a_unit_takes_it_from_an_argument(saved):
    file = saved("time,rssi,amp0,phase0,amp1,phase1\n0,-40,2,0.5,3,-1\n")
    with pytest.raises(InputError, match="--phase-unit"):
        load(file)
    with pytest.warns(ChanestWarning, match="left out.*rssi"):
        assert_allclose(load(file, phase_unit="rad").h, [[2 * np.exp(0.5j), 3 * np.exp(-1j)]])


@pytest.mark.parametrize("period", [16, 20, 256, 4096])
@pytest.mark.parametrize("order", ["wide", "by packet", "by tone"])
def test_a_counter_may_wrap(saved, period, order):
    # Only a binary counter shows how many packets were lost across a wrap.
    sent = np.delete(np.arange(40), [7, 8, 20] if period != 20 else [])
    counts = (sent + period - 8) % period
    rows = [
        f"{count},{tone},{step}+{tone}j" for step, count in zip(sent, counts, strict=True) for tone in (0, 1)
    ]
    text = {
        "wide": [
            "seq,h0,h1",
            *(f"{count},{step}+0j,{step}+1j" for step, count in zip(sent, counts, strict=True)),
        ],
        "by packet": ["seq,tone,h", *rows],
        "by tone": ["seq,tone,h", *rows[::2], *rows[1::2]],
    }[order]
    h = load(saved("\n".join(text))).h
    assert_array_equal(h[sent], sent[:, None] + [0, 1j])
    assert np.isnan(np.delete(h, sent, axis=0)).all()


def test_the_index_of_pandas_may_be_steps_or_tones(tmp_path):
    h, file = np.arange(12).reshape(4, 3) + 1j, tmp_path / "h.csv"
    pd.DataFrame(h, index=[0, 1, 4, 5]).to_csv(file)
    with pytest.warns(AxesWarning, match="count steps"):
        assert_array_equal(load(file).h, np.insert(h, [2, 2], np.nan, axis=0))
    pd.DataFrame(h, index=[-2, -1, 1, 2]).to_csv(file)
    assert_array_equal(load(file).h, h.T)
    assert load(file).tones.tolist() == [-2, -1, 1, 2]
    pd.DataFrame(h).to_csv(file)
    with pytest.warns(AxesWarning, match="--axes subcarrier,time"):
        load(file)


def test_taps_and_antennas_have_columns(saved):
    recording = load(saved("tap,re,im\n0,1,0\n3,0,2\n"))
    assert (recording.kind, recording.h.tolist()) == ("taps", [[1, 0, 0, 2j]])
    assert load(saved("antenna,tone,h\n0,0,1j\n0,1,2j\n1,0,3j\n1,1,4j\n")).leading == ("antenna",)


def test_a_profile_may_have_the_headings_of_3gpp(saved):
    profile = read_profile(saved("Tap #,Excess tap delay [ns],Relative power [dB]\n1,0,0.0\n2,30,-10\n"))
    assert_allclose([profile.delays, profile.powers], [[0, 3e-8], [1 / 1.1, 0.1 / 1.1]])
