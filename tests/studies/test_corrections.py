"""A folder says which corrections came after its trials."""

import json
import shutil
from pathlib import Path

import pytest

from chanest.studies import load_results, load_study
from chanest.studies.storage.corrections import CORRECTIONS
from chanest.studies.storage.manifest import describe

FIXTURES = Path(__file__).parent / "fixtures"
LATE = {"model": "sparse", "delays": [2e-6, 3e-6], "powers_db": [0, 0]}


def study_of(link, channel, receiver="perfect"):
    return load_study({"receivers": [receiver], "link": {"kind": "ofdm"} | link, "channel": channel})


def as_first_release(manifest, sionna="1.2.2"):
    stored = manifest.model_dump(exclude={"revision", "corrections"}) | {
        "versions": [{"sionna-no-rt": sionna}]
    }
    return type(manifest).model_validate(stored)


@pytest.mark.parametrize(
    ("link", "channel", "receiver", "sionna", "expected"),
    [
        ({"domain": "time"}, LATE, "perfect", "1.2.2", ["late first path"]),
        ({"domain": "time"}, {"model": "sparse", "profile": "random"}, "genie", "1.2.2", ["late first path"]),
        ({"domain": "time"}, {"model": "sparse"}, "perfect", "1.2.2", []),
        ({}, LATE, "perfect", "1.2.2", []),
        ({}, {"model": "urban"}, "perfect", "2.2.0", ["urban trial order", "urban version"]),
        ({}, {"model": "urban"}, "perfect", "1.2.2", []),
        ({"antennas": 2}, {"model": "tdl", "profile": "D"}, "perfect", "1.2.2", ["user directions"]),
        ({"antennas": 2}, {"model": "tdl", "profile": "C"}, "perfect", "1.2.2", []),
        ({"antennas": 2, "kind": "pusch"}, {"model": "cdl"}, "perfect", "1.2.2", ["user directions"]),
        ({"kind": "fdd"}, {"model": "cdl"}, "perfect", "1.2.2", []),
        ({"kind": "fdd"}, {"model": "cdl"}, "doppler-sbl", "1.2.2", ["doppler-sbl engine"]),
        ({"users": 2}, {"model": "urban"}, "lmmse", "1.2.2", ["lmmse covariances"]),
    ],
)
def test_a_folder_names_the_corrections_of_its_trials_for_good(link, channel, receiver, sionna, expected):
    study = study_of(link, channel, receiver)
    assert describe(study).outdated_by() == []
    extended = describe(study, as_first_release(describe(study), sionna))
    assert extended.outdated_by() == describe(study, extended).outdated_by()
    assert [name for name in extended.outdated_by() if CORRECTIONS[name].revision == 1] == expected


NR = {"kind": "nr-downlink", "precoder": "off"}
DOPPLER = {"name": "nr-etype2-doppler", "intervals": 2}


@pytest.mark.parametrize(
    ("tables", "sionna", "expected"),
    [
        ({"channel": {"model": "urban"}}, "1.2.2", ["uplink Doppler"]),
        ({"channel": {"model": "urban"}}, "2.2.0", []),
        ({"channel": {"model": "cdl"}}, "1.2.2", ["uplink Doppler", "level motion"]),
        ({"channel": {"model": "cdl", "speed": 0}}, "1.2.2", []),
        ({"link": {"kind": "fdd"}, "channel": {"model": "cdl"}}, "2.2.0", ["level motion"]),
        ({"link": {"frequency_offset": 200.0}}, "2.2.0", ["told interference"]),
        ({"link": {"frequency_offset": 200.0}, "receivers": ["ls-linear"]}, "2.2.0", []),
        ({"link": {"kind": "pusch"}}, "1.2.2", []),
        ({"link": {"kind": "pusch", "mcs": 9}}, "2.2.0", ["PUSCH block"]),
        ({"link": {"kind": "pusch", "mcs": 9, "prbs": 19, "layers": 2}}, "1.2.2", ["PUSCH block"]),
        ({"link": {"kind": "pusch", "layers": 3}, "pilots": {"length": 2}}, "2.2.0", ["DMRS ports"]),
        ({"link": NR}, "1.2.2", []),
        ({"link": {"kind": "nr-downlink"}}, "1.2.2", ["PDSCH block"]),
        (
            {"link": {"kind": "nr-downlink", "users": 2}, "feedback": {"ranks": [3]}},
            "1.2.2",
            ["PDSCH block", "DMRS ports"],
        ),
        ({"link": NR, "receivers": [DOPPLER]}, "1.2.2", ["Doppler intervals"]),
        ({"link": NR, "receivers": [DOPPLER | {"period": 10}]}, "1.2.2", []),
    ],
)
def test_a_folder_of_the_second_release_names_its_corrections(tables, sionna, expected):
    study = load_study({"receivers": ["perfect"], "channel": {"model": "cdl", "speed": 0}} | tables)
    earlier = as_first_release(describe(study), sionna).model_copy(update={"revision": 1})
    assert [
        name for name in describe(study, earlier).outdated_by() if CORRECTIONS[name].revision == 2
    ] == expected


@pytest.mark.parametrize(
    ("link", "channel", "sionna", "expected"),
    [
        ({}, {"model": "tdl"}, "2.2.0", ["channel draws"]),
        ({}, {"model": "sparse"}, "1.2.2", []),
        ({"kind": "fdd"}, {"model": "cdl"}, "2.2.0", ["channel draws"]),
        ({"kind": "fdd"}, {"model": "angular"}, "1.2.2", []),
        ({"kind": "pusch"}, {"model": "urban"}, "1.2.2", ["channel draws", "urban line of sight"]),
        (
            {"kind": "pusch", "layers": 2},
            {"model": "tdl", "profile": "D"},
            "2.2.0",
            ["channel draws", "precoded power"],
        ),
        (NR, {"model": "cdl"}, "1.2.2", []),
        (NR, {"model": "urban"}, "1.2.2", ["urban line of sight"]),
        (NR, {"model": "urban"}, "2.2.0", []),
        (NR, {"model": "urban", "indoor_share": 1}, "1.2.2", []),
    ],
)
def test_a_folder_says_where_a_seed_now_draws_another_channel(link, channel, sionna, expected):
    study = study_of(link, channel, "genie")
    earlier = as_first_release(describe(study), sionna).model_copy(update={"revision": 2})
    assert describe(study, earlier).outdated_by() == expected


def test_the_manual_lists_every_correction():
    manual = (Path(__file__).parents[2] / "docs" / "results.md").read_text("utf-8")
    assert [name for name in CORRECTIONS if f"| {name} |" not in manual] == []


@pytest.mark.parametrize(
    ("receiver", "pattern", "expected"),
    [("km-sbl", "coherence", ["partial aliases"]), ("km-sbl", "uniform", []), ("genie", "coherence", [])],
)
def test_partial_aliases_concern_trackers_on_irregular_pilots(receiver, pattern, expected):
    study = load_study({"receivers": [receiver], "pilots": {"pattern": pattern}})
    assert describe(study, as_first_release(describe(study))).outdated_by() == expected


def test_the_results_of_such_a_folder_carry_the_warning(tmp_path):
    folder = shutil.copytree(FIXTURES / "format-1", tmp_path / "old")
    manifest = json.loads((folder / "run.json").read_text())
    manifest["setups"][0] |= {"link.domain": "time", "channel.model": "sparse", "channel.profile": "random"}
    (folder / "run.json").write_text(json.dumps(manifest))
    assert any('the correction "late first path"' in text for text in load_results(folder).warnings)
