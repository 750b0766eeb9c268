"""A program written against a release keeps working. `record.py` wrote down what each release offers."""

import subprocess
import sys

import pytest
from packaging.version import Version
from pydantic import TypeAdapter
from release import interface
from release.interface import NEED_SIONNA, RECORDS, breaks

import chanest
from chanest.link import ReceiverSpec, scenario_class
from chanest.studies import load_study, preset_names

SMALL_LINKS = {
    "ofdm": {"link": {"fft_size": 64, "cyclic_prefix": 16, "code": "none"}},
    "pusch": {"link": {"prbs": 2}},
    "fdd": {"link": {"antennas": 16, "precoder": "off"}, "pilots": {"count": 8}},
    "linear": {"link": {}},
    "nr-downlink": {"link": {"ports": [4, 1], "prbs": 24}, "channel": {"model": "cdl"}},
}


def cases(section, need_sionna=()):
    return [
        pytest.param(
            name, released, id=f"{version}-{name}", marks=[pytest.mark.sionna] if name in need_sionna else []
        )
        for version, record in RECORDS.items()
        for name, released in record[section].items()
    ]


def test_the_releases_are_recorded():
    assert {"0.1.0", "0.2.0"} <= set(RECORDS)


def test_this_version_is_no_earlier_release():
    """Results are published with the version, so a version must not stand for two sets of them."""
    assert Version(chanest.__version__) > max(map(Version, RECORDS))


@pytest.mark.parametrize(("name", "released"), cases("names", NEED_SIONNA))
def test_a_name_keeps_its_import_path_arguments_and_members(name, released):
    assert breaks(released, interface.describe_name(name)) == []


@pytest.mark.parametrize(("name", "released"), cases("trackers"))
def test_a_tracker_keeps_its_options_and_what_it_learns(name, released):
    assert name in chanest.tracker_names()
    assert breaks(released, interface.describe_tracker(name)) == []


@pytest.mark.parametrize(("name", "choices"), [case for case in cases("tracker choices") if case.values[1]])
def test_a_trackers_option_keeps_its_choices(name, choices):
    for choice in choices:
        tracker = chanest.make_tracker(name, noise_var=0.01, **choice)
        assert {option: getattr(tracker, option) for option in choice} == choice


@pytest.mark.parametrize(("kind", "receivers"), cases("receivers", ("ofdm", "pusch", "nr-downlink")))
def test_a_link_keeps_its_receivers_and_their_options(kind, receivers):
    def link(**more):
        tables = SMALL_LINKS[kind] | more
        return scenario_class(kind)(**tables | {"link": {"kind": kind, **tables["link"]}}).build()

    usual = link()
    for options in map(dict, receivers):
        name = options.pop("name")
        chosen = link(channel={"model": "sparse-innovations"}) if name == "state-evolution" else usual
        chosen.receiver(ReceiverSpec(name, name, options))
    with pytest.raises(chanest.InputError):
        usual.receiver(ReceiverSpec("no-such-receiver", "", {}))


@pytest.mark.parametrize("version", RECORDS)
def test_the_commands_keep_their_flags(version):
    assert breaks(RECORDS[version]["commands"], interface.describe_commands()) == []


def test_the_command_runs_as_a_module():
    done = subprocess.run(
        [sys.executable, "-m", "chanest.studies", "--version"], capture_output=True, text=True
    )
    assert done.stdout == f"chanest {chanest.__version__}\n"


@pytest.mark.parametrize("version", RECORDS)
def test_the_estimate_command_keeps_its_outputs(version):
    assert breaks(RECORDS[version]["estimate outputs"], interface.estimate_outputs()) == []


@pytest.mark.sionna
@pytest.mark.parametrize("version", [version for version in RECORDS if "export outputs" in RECORDS[version]])
def test_the_export_command_keeps_its_outputs(version):
    assert breaks(RECORDS[version]["export outputs"], interface.export_outputs()) == []


@pytest.mark.parametrize(("kind", "keys"), cases("study keys"))
def test_study_keys_keep_their_defaults_and_values(kind, keys):
    fields = interface.study_fields(kind)
    released = {name: {k: v for k, v in key.items() if k != "takes"} for name, key in keys.items()}
    current = {name: interface.describe_key(field) for name, field in fields.items()}
    # A new key may be required only in a new channel model.
    tables = {name.rpartition(".")[0] for name in released}
    current = {name: key for name, key in current.items() if name.rpartition(".")[0] in tables}
    assert breaks({"arguments": released}, {"arguments": current}) == []
    refused = []
    for name, key in keys.items():
        adapter = TypeAdapter(fields[name].rebuild_annotation())
        for value in key["takes"]:
            try:
                adapter.validate_python(value)
            except ValueError:
                refused.append((name, value))
    assert refused == []


@pytest.mark.parametrize("version", RECORDS)
def test_presets_keep_their_names(version):
    released = RECORDS[version]["presets"]
    assert set(released) <= set(preset_names())
    assert [load_study(name).name for name in released] == released


@pytest.mark.parametrize(
    ("later", "complaint"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: None, None),
        (lambda a=0, b=1, c=2: None, None),
        (lambda x, b=1, *, c=2: None, "a is gone"),
        (lambda a, d=0, b=1, *, c=2: None, "position was 1 and is 2"),
        (lambda a, *, b=1, c=2: None, "position is gone"),
        (lambda a, /, b=1, *, c=2: None, "no longer be given by name"),
        (lambda a, b=5, *, c=2: None, "default was 1 and is 5"),
        (lambda a, b, *, c=2: None, "optional is gone"),
        (lambda a, b=1, *, c=2, d: None, "d is new and required"),
    ],
)
def test_the_comparison_allows_additions_and_nothing_else(later, complaint):
    released = interface.describe_function(lambda a, b=1, *, c=2: None)
    found = breaks(released, interface.describe_function(later))
    assert complaint in "\n".join(found) if complaint else found == []
