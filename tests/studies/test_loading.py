import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rayleigh_link import KIND

from chanest import ChanestWarning, InputError
from chanest.studies import load_study, preset_names
from chanest.studies.loading.document import parse_assignment, to_toml

FILE = f"""
snr_db = [0, 10]
receivers = ["perfect", {{ name = "ls", pilots = 2 }}]
[link]
kind = "{KIND}"
modulation = "qpsk"
[channel]
model = "awgn"
gain = 0.5
"""


def written(text, name="study.toml", encoding="utf-8"):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(text.encode(encoding))
    return name


def meaning(study):
    return study.plan, [(point.swept, point.setup.identity, point.receivers) for point in study.points]


def test_several_keys_sweep_as_a_grid_and_a_list_sweeps_like_the_table(study):
    swept = study(sweep={"link.symbols": [10, 20], "channel": {"fades": [1, 2, 5]}})
    assert [(p.setup.scenario.link.symbols, p.setup.scenario.channel.fades) for p in swept.points] == [
        (symbols, fades) for symbols in (10, 20) for fades in (1, 2, 5)
    ]
    assert meaning(study(link__symbols=[10, 20], channel__fades=np.array([1, 2, 5]))) == meaning(swept)


def test_a_key_that_takes_a_list_is_swept_only_by_a_list_of_lists(study):
    assert [point.swept for point in study(link__shape=[2, 4]).points] == [{}]
    assert [p.setup.scenario.link.shape for p in study(link__shape=[[2, 4], [1, 8]]).points] == [
        (2, 4),
        (1, 8),
    ]


def test_one_value_ends_a_sweep():
    file = written(FILE + '[sweep]\n"link.symbols" = [10, 20]')
    (point,) = load_study(file, {"link.symbols": 7}).points
    assert point.swept == {}
    assert point.setup.scenario.link.symbols == 7


def test_snrs_are_sorted_once_each_and_may_be_one_number(study):
    assert study(snr_db=[10, -0.0, 10.0, 0]).plan.snr_db == [0, 10]
    assert study(stop={"metric": "BLER"}).plan.stop.metric == "bler"
    assert study(snr_db=5).plan.snr_db == [5]
    assert study(sweep={"snr_db": range(3)}).plan.snr_db == [0, 1, 2]


def test_receiver_options_are_swept_where_stated_or_named(study):
    receivers = ["perfect", {"name": "ls", "lag": 0}, {"name": "ls", "label": "v1.0"}]
    stated = study(receivers=receivers, receivers__lag=[5, "none"])
    assert [[spec.options for spec in point.receivers] for point in stated.points] == [
        [{}, {"lag": 5}, {}],
        [{}, {"lag": None}, {}],
    ]
    named = study(receivers=receivers, **{"receivers.v1.0.pilots": 3})
    assert [spec.options for spec in named.points[0].receivers] == [{}, {"lag": 0}, {"pilots": 3}]
    inline = study(receivers=[{"name": "ls", "lag": [1, 2]}])
    assert [point.swept for point in inline.points] == [{"receivers.ls.lag": 1}, {"receivers.ls.lag": 2}]


def test_replacing_the_receivers_drops_a_sweep_of_the_old_ones():
    file = written(FILE + '[sweep]\n"receivers.pilots" = [1, 2]')
    assert len(load_study(file, {"receivers": ["perfect"]}).points) == 1
    assert len(load_study(file, {"receivers": [{"name": "ls", "pilots": 9}]}).points) == 2


def test_namesakes_are_labelled_by_what_differs(study):
    receivers = [{"name": "ls", "pilots": 2, "lag": 0}, {"name": "ls", "pilots": 4, "lag": 0}]
    assert [spec.label for spec in study(receivers=receivers).draft.receivers] == [
        "ls (pilots=2)",
        "ls (pilots=4)",
    ]


def test_another_model_drops_the_keys_of_the_one_it_replaces():
    file = written(FILE + 'profile = "B"')
    (point,) = load_study(file, {"channel.fades": 3, "channel.model": "rayleigh"}).points
    assert point.setup.scenario.channel.model_dump() == {"model": "rayleigh", "fades": 3, "profile": "flat"}
    both = load_study(file, {"channel.model": ["rayleigh", "awgn"], "channel.fades": 3})
    assert [point.setup.scenario.channel.model_dump() for point in both.points] == [
        {"model": "rayleigh", "fades": 3, "profile": "flat"},
        {"model": "awgn", "gain": 0.5, "profile": "B"},
    ]


def test_paths_start_at_the_study_file_or_for_overrides_at_the_current_folder():
    text = FILE.replace('"awgn"\ngain = 0.5', "\"replayed\"\npath = 'data\\gains.txt'")
    file = written(text, "there/study.toml")
    written("1", "there/data/gains.txt")
    written("1", "same.txt")
    written("2", "other.txt")
    setup = load_study(file).points[0].setup
    assert setup.scenario.channel.path == Path("there/data/gains.txt").absolute()
    assert load_study(file, {"channel.path": "same.txt"}).points[0].setup.identity == setup.identity
    assert load_study(file, {"channel.path": "other.txt"}).points[0].setup.identity != setup.identity


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (FILE.replace("\n", "\r\n"), "utf-8-sig"),
        (FILE, "utf-16"),
        (f"```toml{FILE}```\n", "utf-8"),
        (FILE.replace(" ", "\xa0").replace("[link]", "\u200b[link] # it's pasted"), "utf-8"),
        (FILE.replace("snr_db", "SNR_dB").replace("[link]", "[Link]").replace("kind", "Kind"), "utf-8"),
        (FILE.replace("qpsk", "QPSK").replace("awgn", " AWGN").replace("perfect", "Perfect"), "utf-8"),
        (FILE.replace('name = "ls", pilots', 'Name = "LS", Pilots'), "utf-8"),
    ],
)
def test_files_as_people_save_them_mean_the_same(text, encoding):
    assert meaning(load_study(written(text, "saved.toml", encoding))) == meaning(load_study(written(FILE)))


def test_a_pasted_file_keeps_the_spaces_within_its_texts():
    assert load_study(written('description\xa0= "5\xa0GHz"' + FILE)).plan.description == "5\xa0GHz"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FILE.replace("0.5", "0,5"), "line 9.*decimals with a point"),
        (FILE.replace('"qpsk"', "\u201cqpsk\u201d"), "line 6.*typographic quotes"),
        (FILE.replace("[0, 10]", "[\u22125, 10]"), "plain minus"),
        (FILE.replace("[0, 10]", "0:5:20"), "range needs quotes"),
        (FILE + "seed = 0:5:20", "no ranges"),
        (FILE.replace('"qpsk"', "qpsk"), "needs quotes"),
        ("My study\n" + FILE, "line 1.*start a title or comment with #"),
        (FILE + "trials = 5", "Did you mean 'trials'.*above the first"),
        (FILE + "Gain = 2", "given twice"),
        ("format = 2\nfuture = 1\n" + FILE, "newer chanest"),
        (FILE.replace("receivers", "# receivers"), "no receivers"),
    ],
)
def test_a_bad_file_gets_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        load_study(written(text))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"trails": 5}, "Unknown key 'trails'. Did you mean 'trials'"),
        ({"link.symbls": 5}, "Did you mean 'link.symbols'"),
        ({"chanel.fades": 5}, "Did you mean 'channel.fades'"),
        ({"symbols": 5}, "Did you mean 'link.symbols'"),
        ({"channel.model": "raleigh"}, "Unknown channel.model 'raleigh'. Did you mean 'rayleigh'"),
        ({"link.modulation": "8-ask"}, "Choose from: qpsk"),
        ({"link.kind": "ofmd"}, "Did you mean 'ofdm'"),
        ({"link.kind": "\uff4f\uff46\uff44\uff4d"}, "Did you mean 'ofdm'"),
        ({"channel.gain": 2}, "channel.gain is a key of model 'awgn', not of 'rayleigh'"),
        ({"channel.model": ["rayleigh", "replayed"], "channel.gain": 2}, "is a key of model 'awgn'"),
        ({"channel.model": "replayed"}, "channel.path is missing"),
        ({"channel.model": "replayed", "channel.path": "no.txt"}, "no.txt does not exist"),
        ({"channel": "awgn"}, "channel must be a table"),
        ({"trials": 0}, "trials must be greater than or equal to 1, got 0"),
        ({"trials": 2.5}, "trials must be an integer, got 2.5"),
        ({"trials": True}, "trials does not take true or false"),
        ({"trials": [5, 10]}, "trials holds for the whole study"),
        ({"snr_db": []}, "snr_db must have at least 1 item"),
        ({"snr_db": [0, float("nan")]}, "snr_db must be a finite number"),
        ({"snr_db": [0, True]}, "snr_db does not take true or false"),
        ({"snr_db": "0,10"}, "snr_db must be a number"),
        ({"seed": -1}, "seed must be greater"),
        ({"stop.metric": "BLER_"}, "Did you mean 'bler'\\?$"),
        ({"link.symbols": []}, "empty list"),
        ({"link.symbols": [5, -1]}, "link.symbols must be greater than or equal to 1, got -1"),
        ({"seed": range(200), "link.symbols": range(1, 200)}, "39,800 points; the limit is 10,000"),
        ({"receivers": ["ls", "ls"]}, "give each its own `label`"),
        ({"receivers": [{"label": "x"}]}, "needs a `name`"),
        ({"receivers": [3]}, "A receiver is a name or a table"),
        ({"receivers.lag": 3}, "none does"),
        ({"receivers.lss.lag": 3}, "Did you mean 'ls'"),
    ],
)
def test_a_bad_key_or_value_gets_its_cause(study, overrides, message):
    with pytest.raises(InputError, match=message):
        study(**overrides)


def test_the_resolved_study_states_the_defaults_and_means_the_same(study):
    receivers = [{"name": "ls", "label": 'a "b" \\ \u00e9', "lag": None}, {"name": "ls", "pilots": 2}]
    original = study(
        receivers=receivers, channel__model=["rayleigh", "awgn"], receivers__pilots=[1, 2], seed=[3, 4]
    )
    text = original.to_toml()
    assert tomllib.loads(text)["link"]["symbols"] == 200
    assert meaning(load_study(written(text))) == meaning(original)


@pytest.mark.parametrize(
    ("text", "parsed"),
    [
        ("trials=20", ("trials", 20)),
        ("snr_db = [0, 2.5]", ("snr_db", [0, 2.5])),
        ("channel.model=tdl", ("channel.model", "tdl")),
        ("receivers=[km-sbl, perfect]", ("receivers", ["km-sbl", "perfect"])),
        ('sweep."feedback.bits"=[2,none]', ("sweep.feedback.bits", [2, "none"])),
        ("receivers.ls (pilots).lag=1", ("receivers.ls (pilots).lag", 1)),
        ('description="a=b"', ("description", "a=b")),
        (
            'receivers=[perfect, {name=km-sbl, label="a, b]", joint=true, lag=none, rho=9e-1}]',
            (
                "receivers",
                ["perfect", {"name": "km-sbl", "label": "a, b]", "joint": True, "lag": "none", "rho": 0.9}],
            ),
        ),
    ],
)
def test_set_takes_toml_values_and_bare_names(text, parsed):
    assert parse_assignment(text) == parsed


leaves = st.booleans() | st.integers(-(2**62), 2**62) | st.floats(allow_nan=False) | st.text()


@given(
    st.recursive(
        leaves, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3)
    )
)
def test_written_values_read_back(value):
    assert tomllib.loads(f"value = {to_toml(value)}")["value"] == value


TDL = {"receivers": ["perfect"], "channel": {"model": "tdl"}}


@pytest.mark.parametrize(
    ("overrides", "advice"),
    [
        ({"channel.delay_spread": 300}, "is in seconds.*For 300 ns, write 300e-9"),
        ({"channel.delay_spread": [1e-7, 0.3]}, "For 0.3 \u00b5s, write 0.3e-6"),
        ({"channel.carrier_frequency": 3.5}, "is in Hz.*For 3.5 GHz, write 3.5e9"),
        ({"link.kind": "pusch", "link.subcarrier_spacing": 30}, "For 30 kHz, write 30e3"),
        ({"channel.speed_kmh": 30}, r"Did you mean 'channel.speed'\? It is in m/s: for 30 km/h, write 8.33"),
        ({"channel.delay_spread_ns": 30}, "for 30 ns, write 30e-9"),
        ({"snr": 10}, "Did you mean 'snr_db'"),
        ({"link.snr": 10}, "values go in snr_db"),
        ({"channel.model": "sparse", "channel.doppler": 70}, "not in Hz"),
    ],
)
def test_a_refusal_gives_the_unit_and_the_likely_value(overrides, advice):
    with pytest.raises(InputError, match=advice):
        load_study(TDL, overrides)


def test_an_allowed_but_unlikely_value_gets_a_warning():
    with pytest.warns(ChanestWarning, match="subcarrier_spacing is in Hz.*For 30 kHz, write 30e3"):
        load_study(TDL, {"link.subcarrier_spacing": 30})


@pytest.mark.filterwarnings("error")
def test_no_preset_gets_such_a_warning():
    assert all(load_study(name).points for name in preset_names())


def test_nmse_is_rmse():
    plan = load_study(
        TDL, {"report.metrics": ["NMSE", "Ber"], "stop.metric": "nmse", "stop.interval_width": 0.1}
    ).plan
    assert (plan.report.metrics, plan.stop.metric) == (["rmse", "ber"], "rmse")
