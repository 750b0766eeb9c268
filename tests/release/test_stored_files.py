"""What users stored with a release opens whole. `record.py` wrote these files with each release's code."""

import re
import shutil
import sqlite3
import tomllib
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from release.interface import HERE, RECORDS, pilot_content, run_command

from chanest.studies import Results, load_results, load_study, run_study

MARKS = {
    "ofdm": [pytest.mark.sionna],
    "fdd": [pytest.mark.sionna],
    "pusch": [pytest.mark.sionna, pytest.mark.slow],
    "nr-downlink": [pytest.mark.sionna, pytest.mark.slow],
    "linear": [],
}
FOLDERS = [(version, kind) for version, record in RECORDS.items() for kind in record["results"]]


def settings(table, prefix=""):
    """A study file's values by dotted key, whether they are swept in place or in [sweep]."""
    flat = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= settings(value, "" if prefix + key == "sweep" else f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def select(folder, columns, table):
    with closing(sqlite3.connect(folder / "counts.sqlite")) as database:
        return database.execute(f"SELECT {columns} FROM {table} ORDER BY {columns}").fetchall()


def stored_trials(folder):
    return select(folder, "trial, setup, snr_db, receiver, metric, numerator, denominator", "counts")


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("*/presets/*.toml")), ids=lambda path: f"{path.parts[-3]}-{path.stem}"
)
def test_a_study_file_loads_with_all_that_it_states(path):
    stated = settings(tomllib.loads(path.read_text("utf-8")))
    loaded = settings(tomllib.loads(load_study(path).to_toml()))
    if isinstance(stated.get("snr_db"), str):
        first, step, last = map(float, stated["snr_db"].split(":"))
        stated["snr_db"] = np.arange(first, last + step / 2, step).tolist()
    for before, after in zip(stated.pop("receivers"), loaded["receivers"], strict=True):
        before, after = ({"name": entry} if isinstance(entry, str) else entry for entry in (before, after))
        after.setdefault("label", after["name"])
        assert {k: v for k, v in before.items() if f"receivers.{k}" not in stated}.items() <= after.items()
    assert {key: loaded.get(key) for key in stated} == stated


@pytest.mark.parametrize(("version", "name"), [(v, name) for v in RECORDS for name in RECORDS[v]["pilots"]])
def test_a_pilot_file_opens_with_the_same_content(version, name):
    content = pilot_content(HERE / version / "pilots" / name)
    for key, released in RECORDS[version]["pilots"][name].items():
        if released is None:
            assert content[key] is None
        else:
            np.testing.assert_allclose(content[key], released, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize(("version", "kind"), FOLDERS)
def test_a_result_folder_opens_with_the_same_tables(version, kind, tmp_path):
    folder = shutil.copytree(HERE / version / "results" / kind, tmp_path / "old")
    results = load_results(folder)
    tables = {
        "results": results.table,
        "counts": results.counts,
        "differences": results.differences,
        "curves": results.curves,
        "required_snr": results.required_snr(),
    }
    for path in folder.glob("*.csv"):
        kept, table = pd.read_csv(path), tables[path.stem].reset_index(drop=True)
        assert set(kept) <= set(table)
        # Intervals are worked out anew, and a later release may correct them.
        columns = [column for column in kept if not column.endswith(("_low", "_high"))]
        pd.testing.assert_frame_equal(table[columns], kept[columns], check_dtype=False, rtol=1e-5, atol=0)
    examples = [arrays for example in results.examples for arrays in example.arrays.values()]
    assert len(examples) == len(select(folder, "receiver", "examples"))


@pytest.mark.parametrize(
    ("version", "kind", "expected"),
    [
        ("0.1.0", "pusch", ["doppler-sbl engine", "channel draws"]),
        (
            "0.2.0",
            "pusch",
            ["uplink Doppler", "level motion", "told interference", "PUSCH block", "channel draws"],
        ),
        ("0.2.0", "nr-downlink", ["PDSCH block", "Doppler intervals", "predictor memory"]),
        ("0.2.0", "linear", []),
    ],
)
def test_a_result_folder_names_the_corrections_that_concern_it(version, kind, expected, tmp_path):
    folder = shutil.copytree(HERE / version / "results" / kind, tmp_path / "old")
    assert re.findall('the correction "(.*?)"', " ".join(load_results(folder).warnings)) == expected


@pytest.mark.filterwarnings("ignore::chanest.ChanestWarning")  # of other versions, and of corrections
@pytest.mark.parametrize(("version", "kind"), [pytest.param(*f, marks=MARKS[f[1]]) for f in FOLDERS])
def test_a_result_folder_takes_more_trials(version, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(Results, "save", lambda self, folder: None)  # figures would take most of the time
    folder = shutil.copytree(HERE / version / "results" / kind, tmp_path / "old")
    kept, before = stored_trials(folder), load_results(folder).counts

    after = run_study(load_study(folder / "study.toml", {"trials": 3}), folder).counts

    rows = stored_trials(folder)
    assert rows[: len(kept)] == kept
    assert {row[0] for row in rows[len(kept) :]} == {2}
    keys = [column for column in before if column not in ("numerator", "denominator", "trials")]
    both = before.merge(after, on=keys, suffixes=("_before", ""))
    assert len(both) == len(before)
    assert (both["trials"] == 3).all()
    assert (both["denominator"] > both["denominator_before"]).all()
    assert "failure_rate" not in set(after["metric"])


@pytest.mark.slow
@pytest.mark.parametrize(("version", "kind"), FOLDERS)
def test_a_result_folder_redraws_every_file(version, kind, tmp_path):
    folder = shutil.copytree(HERE / version / "results" / kind, tmp_path / "old")
    for path in folder.glob("*.csv"):
        path.unlink()
    run_command("plot", folder)
    assert [name for name in RECORDS[version]["results"][kind] if not (folder / name).exists()] == []
