"""What earlier releases wrote must still open, and the reference must match the code."""

import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest

from chanest.studies import load_results, load_study
from chanest.studies.loading.schema import keys_of, scenario_for
from chanest.studies.storage.folder import read_manifest
from chanest.studies.storage.manifest import AnotherStudy, describe

FIXTURES = Path(__file__).parent / "fixtures"
DOCS = Path(__file__).parents[2] / "docs"


def test_a_study_file_of_format_1_loads():
    study = load_study(FIXTURES / "format-1.toml")
    assert (study.plan.snr_db, study.plan.trials, study.plan.stop.errors) == ([0, 10, 20], 8, 100)
    assert [point.setup.scenario.pilots.count for point in study.points] == [8, 16]
    assert study.points[0].receivers[2].options == {"rho": 0.999}


def test_a_result_folder_of_format_1_gives_its_table_and_redraws(command):
    shutil.copytree(FIXTURES / "format-1", "old")
    kept = pd.read_csv("old/results.csv")
    assert command("plot", "old")[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv("old/results.csv"), kept, rtol=1e-9)
    assert Path("old/figures/delay_profile.pdf").exists()
    assert load_results("old").receivers == ["perfect", "ls-linear", "=KM-SBL <b>"]


def test_a_result_folder_of_format_1_can_be_extended():
    earlier = read_manifest(FIXTURES / "format-1")
    later = describe(load_study(FIXTURES / "format-1" / "study.toml", {"trials": 99}), earlier)
    assert (later.setups, later.receivers, later.points) == (
        earlier.setups,
        earlier.receivers,
        earlier.points,
    )


def test_a_key_that_a_later_release_adds_counts_only_when_it_is_used(study):
    earlier = describe(study())
    del earlier.setups[0]["link.pause"]
    assert describe(study(), earlier).setups == earlier.setups
    with pytest.raises(AnotherStudy, match=r"link\.pause"):
        describe(study(link__pause=1), earlier)


def test_the_reference_page_is_current():
    page = runpy.run_path(str(DOCS / "make_study_file.py"))["page"]()
    assert page == (DOCS / "study-file.md").read_text("utf-8"), "run: python docs/make_study_file.py"


@pytest.mark.parametrize("kind", ["ofdm", "pusch", "fdd", "linear"])
def test_every_key_has_help(kind):
    keys = [key for uses in keys_of(scenario_for(kind)).values() for key in uses]
    silent = {
        k.name for k in keys if not (k.field.description or k.tables or k.name.endswith((".model", ".kind")))
    }
    assert not silent
