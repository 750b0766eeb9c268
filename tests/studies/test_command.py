import json
import re
from pathlib import Path

import pytest

from chanest.link import KINDS, scenario_class
from chanest.studies import Results, load_results, load_study, preset_names, run_study
from chanest.trackers.registry import tracker_names

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def file(study):
    Path("mine.toml").write_text(study(receivers=["perfect", {"name": "ls", "label": "[/b]\x1b"}]).to_toml())
    return "mine.toml"


def test_run_prints_a_closing_table_and_writes_under_results(command, file):
    status, output, _ = command("run", file, "--set", "trials=4", "--set", "link.symbols=[10,20]")
    assert status == 0
    table = load_results("results/mine").table
    assert list(table)[:4] == ["receiver", "snr_db", "link.symbols", "metric"]
    ber = table.query("metric == 'ber' and receiver == 'perfect' and snr_db == 0")["value"].iloc[0]
    assert re.search(rf"BER, link.symbols = 10\n.*0 dB.*\n.*\nperfect +{10 * ber:.2f}e-1", output)
    assert "[/b]" in output
    assert "\x1b" not in output


def test_a_table_wider_than_the_terminal_keeps_every_number(command, file, monkeypatch):
    monkeypatch.setenv("COLUMNS", "50")
    _, output, _ = command("run", file, "--set", f"snr_db={list(range(-9, 0))}")
    assert len(re.findall(r"\d\.\d\de-1", output)) == 2 * 9


def test_warnings_are_printed_once_and_total_failure_is_an_error(command, file):
    status, _, errors = command("run", file, "--set", "receivers=[{name='ls', fail_below=99}]")
    assert status == 2
    assert errors.count("ls failed 60 times") == 1
    assert "Every receiver failed" in errors


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "fdd-burst"], "Did you mean 'fdd-bursty'"),
        (["run", "mine"], "Did you mean 'mine.toml'"),
        (["run", "absent.toml"], "absent.toml does not exist"),
        (["run", "mine.toml", "--set", "trials"], "KEY=VALUE"),
        (["run", "mine.toml", "--set", "snr_db=[0,"], "not valid TOML"),
        (["run", "mine.toml", "--workers", "-1"], "workers must be in"),
        (["run", "mine.toml", "--out", "mine.toml/x"], "cannot be written"),
        (["show", "fdd-burst"], "Did you mean 'fdd-bursty'"),
        (["plot", "absent"], "no such folder"),
        (["plot", "."], "has no run.json"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(command, file, arguments, message):
    status, output, errors = command(*arguments)
    assert (status, output) == (2, "")
    assert message in errors
    assert errors.count("\n") == 1
    assert [path.name for path in Path().iterdir()] == [file]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("run.json", "{", "damaged"),
        ("run.json", '{"format": 3}', "needs a newer chanest"),
        ("counts.sqlite", "x" * 999, "not a database"),
    ],
)
def test_a_damaged_folder_is_explained(command, file, name, content, message):
    run_study(file, "out")
    Path("out", name).write_text(content)
    for arguments in (["plot", "out"], ["run", file, "--out", "out"]):
        status, _, errors = command(*arguments)
        assert status == 2
        assert message in errors


def test_plot_overlays_runs_and_spares_their_folders(command, study, monkeypatch):
    run_study(study(), "a/out")
    run_study(study(seed=1), "b/out")
    saved = {}
    monkeypatch.setattr(Results, "save", lambda self, out: saved.update({str(out): self}))
    assert command("plot", "a/out", "b/out")[0] == 0
    assert set(saved["a/overlay"].table["run"]) == {"a/out", "b/out"}
    assert "holds a study's own results" in command("plot", "a/out", "--out", "b/out")[2]


def test_list_names_everything(command):
    words = set(re.split(r"[\s,]+", command("list")[1]))
    references = {name for kind in KINDS for name in scenario_class(kind).references()}
    assert words >= {*preset_names(), *tracker_names(), *references, "tdl", "angular", "recorded"}


def test_list_groups_the_presets_by_use_with_the_papers_last(command):
    sections = [text for text in command("list")[1].split("\n\n") if text.startswith("Presets for")]
    groups = [re.findall(r"^  (\S+)", text, re.M) for text in sections]
    assert sorted(name for group in groups for name in group) == preset_names()
    assert groups[0][0] == "demo"
    assert groups[1] == ["pilot-density", "pilot-design"]
    assert groups[-1] == [name for name in preset_names() if name.startswith("paper-")]


@pytest.mark.parametrize("preset", preset_names())
def test_a_shown_preset_is_the_preset_and_its_comments_are_its_defaults(command, preset):
    def meaning(source):
        study = load_study(source)
        return study.plan, [(point.setup.identity, point.receivers) for point in study.points]

    text = command("show", preset)[1]
    Path("shown.toml").write_text(text)
    Path("full.toml").write_text(re.sub(r"(?m)^# (?=[\w.]+ = .*  # )", "", text))
    assert meaning("shown.toml") == meaning("full.toml") == meaning(preset)
    assert load_study(preset).plan.description


def test_only_running_imports_sionna_or_a_users_code(launch, study):
    run_study(study(trials=2), "out")
    code = (
        "import json, sys\nfrom chanest.studies.cli import app\n"
        "for arguments in (['--help'], ['list'], ['show', 'ofdm-pedb'], ['plot', 'out']):\n"
        "    app(arguments, standalone_mode=False)\n"
        "    print(json.dumps(sorted({name.split('.')[0] for name in sys.modules})), file=sys.stderr)"
    )
    errors = launch("-c", code).communicate(timeout=300)[1]
    after_help, _, after_show, after_plot = (set(json.loads(line)) for line in errors.splitlines())
    assert after_help.isdisjoint({"pandas", "pydantic"})
    assert after_show.isdisjoint({"matplotlib", "numba"})
    assert after_plot.isdisjoint({"sionna", "tensorflow", "torch", "rayleigh_link"})
