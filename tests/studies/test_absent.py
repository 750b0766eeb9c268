"""A feature that chanest lacks is said to be absent, and no other thing is suggested for it."""

import pickle

import pytest

from chanest import InputError, make_tracker
from chanest.errors import nearest, unknown_name
from chanest.link import KINDS, scenario_class
from chanest.studies import load_study, run_study
from chanest.studies.loading.schema import keys_of

LINEAR = {"kind": "linear", "rows": 4, "coefficients": 8, "steps": 2}
FDD = {"kind": "fdd", "precoder": "off"}


def refusal(overrides):
    with pytest.raises(InputError) as refused:
        load_study({"receivers": ["perfect"]}, overrides)
    return str(refused.value)


def refusal_of_receiver(receiver, link):
    with pytest.raises(InputError) as refused:
        run_study({"receivers": [receiver], "trials": 1, "link": link})
    return str(refused.value)


@pytest.mark.parametrize(
    ("key", "value", "feature"),
    [
        ("link.modulation", "8PSK", "PSK of this order"),
        ("link.modulation", "1024-qam", "QAM of this order"),
        ("link.modulation", "QAM32", "QAM of this order"),
        ("link.modulation", "pi/2-BPSK", "pi/2-BPSK"),
        ("link.modulation", "oqpsk", "offset PSK"),
        ("link.code", "polar", "polar codes"),
        ("link.code", "convolutional", "convolutional codes"),
        ("link.kind", "tdd", "a TDD link"),
        ("link.kind", "pucch", "control"),
        ("link.kind", "OFDMA", "OFDMA"),
        ("channel.model", "rician", "Rician fading"),
        ("channel.model", "EVA70", "EPA, EVA and ETU"),
        ("channel.profile", "pedestrian-a", "Pedestrian A"),
        ("link.harq", 4, "HARQ"),
        ("harq", {"processes": 16}, "HARQ"),
        ("link.max_retransmissions", 3, "HARQ"),
        ("link.phase_noise", True, "phase noise"),
        ("link.equalizer", "zf", "equaliser"),
    ],
)
def test_an_absent_feature_is_named(key, value, feature):
    text = refusal({key: value})
    assert feature in text.partition(", which chanest does not have.")[0].partition(" asks for ")[2]
    assert "Did you mean" not in text


@pytest.mark.parametrize(
    ("overrides", "hint"),
    [
        ({"link.modulation": "4-QAM"}, "Did you mean 'qpsk'?"),
        ({"link.modulation": "QAM64"}, "Did you mean '64-qam'?"),
        ({"link.modulation": "qam"}, "Choose from: bpsk, qpsk, 16-qam"),
        ({"link.code": "uncoded"}, "Did you mean 'none'?"),
        ({"link.kind": "pdsch"}, "Did you mean 'nr-downlink'?"),
        ({"link.cfo": 100}, "Did you mean 'link.frequency_offset'?"),
        ({"link.num_users": 2}, "Did you mean 'link.users'?"),
        ({"link.tx_antennas": 2}, "link.antennas: At the receiver."),
        ({"channel.model": "TDL-C"}, 'write channel.model = "tdl" and channel.profile = "C"'),
        ({"channel.model": "UMi"}, 'write channel.model = "urban" and channel.cell = "umi"'),
        ({"channel.model": "angular"}, "where link.kind is 'fdd', not 'ofdm'"),
        ({"link.kind": "pusch", "link.modulation": "bpsk"}, "Here link.mcs sets the modulation"),
        ({"feedback.p1": 0.5}, "a key where link.kind is 'fdd', not 'ofdm'"),
    ],
)
def test_what_exists_under_another_name_or_on_another_link_is_pointed_to(overrides, hint):
    text = refusal(overrides)
    assert hint in text
    assert "does not have" not in text


def test_a_choice_may_be_spelt_without_its_hyphen():
    study = load_study({"receivers": ["perfect"]}, {"link.modulation": ["BPSK", "16QAM", "64 QAM"]})
    assert [point.swept["link.modulation"] for point in study.points] == ["bpsk", "16-qam", "64-qam"]


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_that_exists_is_said_to_be_absent(kind):
    """Whoever adds a feature must take it off the list."""
    scenario = scenario_class(kind)
    names = [("key", name) for name in keys_of(scenario)] + [
        ("receiver", one) for one in scenario.references()
    ]
    names += [(name, one) for name, uses in keys_of(scenario).items() for key in uses for one in key.choices]
    assert [pair for pair in names if "does not have" in str(unknown_name(*pair, []))] == []


def test_only_a_slip_of_the_finger_gets_a_suggestion():
    choices = ["cdl", "ls-linear", "sgcs_layer1", "wiener"]
    slips = ["cld", "LS_Linear", "ls-lin", "weiner"]
    assert [nearest(name, choices) for name in slips] == ["cdl", "ls-linear", "ls-linear", "wiener"]
    assert [nearest(name, choices) for name in ("tdl", "ls-cubic", "sgcs_layer5")] == [None] * 3


def test_a_file_s_variable_asks_for_no_feature():
    assert str(unknown_name("variable", "polar", ["h"])) == "Unknown variable 'polar'. Choose from: h."


def test_an_absent_tracker_is_named_and_the_error_can_leave_a_worker():
    with pytest.raises(InputError, match="'amp' asks for this algorithm") as refused:
        make_tracker("amp")
    assert str(pickle.loads(pickle.dumps(refused.value))) == str(refused.value)


@pytest.mark.parametrize(
    ("receiver", "link", "meant"),
    [
        pytest.param({"name": "doppler-sbl", "data-aided": 3}, {}, "data_aided", marks=pytest.mark.sionna),
        ({"name": "km-sbl", "loses": "known"}, FDD, "losses"),
        ({"name": "oracle", "traker": "km-sbl"}, FDD, "tracker"),
        ({"name": "omp", "knwn": []}, LINEAR, "known"),
    ],
)
def test_an_option_that_the_link_reads_is_suggested_too(receiver, link, meant):
    assert refusal_of_receiver(receiver, link).endswith(f"Did you mean {meant!r}?")


def test_a_metric_that_the_study_does_not_measure_gets_a_warning():
    study = {"receivers": ["omp"], "trials": 1, "link": LINEAR, "report": {"metrics": ["evm", "rmse", "ber"]}}
    with pytest.warns(UserWarning, match="names evm, ber, which this study does not measure. It has: rmse"):
        run_study(study)
