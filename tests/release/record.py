"""Record a release for the tests in this folder, from the release's own code.

    mkdir -p build/source && git archive COMMIT | tar -x -C build/source
    .venv/bin/pip install --no-deps --target build/release build/source
    PYTHONPATH=build/release .venv/bin/python tests/release/record.py build/source VERSION

This writes the folder VERSION, which stands for users' programs and files and is never edited.
Before recording, add to the lists below what the manual has come to name in its prose.
"""

import ast
import json
import re
import shutil
import sys
import tempfile
from contextlib import chdir, suppress
from importlib import import_module
from pathlib import Path

import interface
from pydantic import TypeAdapter, ValidationError

import chanest
from chanest.link import KINDS, scenario_class
from chanest.studies import preset_names, run_study

# The names in the manual's prose and tables. Those of its code and of the API reference are found there.
NAMED_IN_PROSE = {
    "chanest.alignment": ["fit_offsets"],
    "chanest.backend": ["phy", "to_tensor"],
    "chanest.bounds": ["bayesian_crb", "mismatched_crb", "parameter_crb", "state_evolution"],
    "chanest.channels.replay": ["SAMPLES"],
    "chanest.holdout": ["holdout"],
    "chanest.response": ["estimate_response"],
}

# The options that a link adds to a tracker's own, and those of its references.
_BLOCK = {"max_delay": 1e-6, "array_shape": [1, 1], "stateful": True, "memory": 4, "oversampling": 2}
_CSI = {"oversampling": 2, "learn_noise": True, "window": 8}
_UPLINK = [
    {"name": "doppler-sbl", **_BLOCK},
    {"name": "doppler-sbl", "max_doppler": 100.0, "bundle_size": 24, "precision": "double"},
    {"name": "doppler-sbl", "lag": 2, "detect_losses": True},
    {"name": "genie", "memory": 2},
    {"name": "lmmse", "memory": 2, "order": "t-f-s"},
]
RECEIVER_OPTIONS = {
    "ofdm": [*_UPLINK, {"name": "km-sbl", "max_delay": 1e-6, "rho": 0.9}],
    "pusch": [*_UPLINK, {"name": "doppler-sbl", "data_aided": 3}],
    "nr-downlink": [
        {"name": "nr-type1", "period": 10, "estimator": "km-sbl", "estimator_options": {"rho": 0.9}},
        *({"name": "nr-type1", "predictor": name} for name in ("hold", "sbl", "true-future")),
        {"name": "nr-type1", "predictor": "ar", "predictor_options": {"order": 4, "memory": 24}},
        {"name": "nr-etype2", "combination": 2, "subband_split": 1},
        {"name": "nr-etype2-doppler", "combination": 2, "intervals": 2, "period": 10},
        {"name": "tracked", "bits": 40, "acknowledged": True},
        {"name": "compressed", "bits": 40, "resolution": 2, "delays": 1, "scramble": False},
        {"name": "compressed", "tracker": "km-sbl", "tracker_options": {"rho": 0.9}},
    ],
    "fdd": [
        *({"name": "km-sbl", "losses": mode, **_CSI} for mode in ("unknown", "known", "ignored", "absent")),
        *({"name": name, "tracker": "doppler-sbl"} for name in ("oracle", "no-losses", "ignore-losses")),
        {"name": "genie", "losses": "absent"},
        {"name": "codebook-beam", "budget": 30, "losses": "absent"},
        {"name": "codebook-combination", "beams": 2, "budget": 60, "losses": "absent"},
    ],
    "linear": [
        {"name": "genie", "lag": 2},
        {"name": "km-sbl", "known": ["noise_var", "rho", "power", "density"]},
    ],
}

# The tracker options that take one of a few words.
TRACKER_CHOICES = {"init": ["proper", "fixed"], "update": ["fixed-point", "em"]}

STUDIES = {
    "ofdm": {
        "receivers": ["doppler-sbl", {"name": "km-sbl", "label": "KM", "rho": 0.99}, "ls-linear", "perfect"],
        "link": {"kind": "ofdm", "fft_size": 16, "cyclic_prefix": 4, "symbols": 4, "code": "none"},
        "channel": {"model": "sparse", "profile": "random", "num_paths": 2, "num_taps": 4},
        "pilots": {"count": 8},
    },
    "pusch": {
        "receivers": ["doppler-sbl", "ls-linear", "perfect"],
        "link": {"kind": "pusch", "prbs": 16, "mcs": 9, "frequency_offset": 300.0},
        "channel": {"model": "cdl"},
    },
    "nr-downlink": {
        "receivers": ["nr-type1", {"name": "nr-etype2-doppler", "intervals": 2}, "perfect"],
        "link": {"kind": "nr-downlink", "ports": [2, 1], "prbs": 24, "user_antennas": 1, "slots": 5},
        "channel": {"model": "cdl"},
    },
    "fdd": {
        "receivers": ["doppler-sbl", "km-sbl-viterbi", "codebook-beam", "perfect"],
        "link": {"kind": "fdd", "antennas": 8, "slots": 10, "symbols": 16, "code": "none"},
        "channel": {"model": "angular", "angle_spread": 20},
        "pilots": {"count": 6},
        "feedback": {"bits": 4},
    },
    "linear": {
        "receivers": ["km-sbl", "genie", "crb"],
        "link": {"kind": "linear", "rows": 6, "coefficients": 10, "steps": 8},
        "channel": {"nonzeros": 2, "rho": [0.5, 0.9]},
    },
}

PILOT_COMMANDS = {
    "designed.json": "--fft-size 32 --guards 2 1 --dc-null --num-pilots 5 --num-taps 6 --streams 2 --powers"
    " --criterion mse --doppler 300 --num-pilot-symbols 2 --effort 0.05",
    "staggered.json": "--fft-size 32 --num-pilots 4 --num-taps 6 --pattern staggered --effort 0.05",
    "matrix.npz": "--antennas 8 --num-pilots 4",
}


def public_names(source):
    """Those that a package exports, that the manual or a notebook imports, and that the prose names."""
    names = {(module, name) for module, listed in NAMED_IN_PROSE.items() for name in listed}
    root = Path(chanest.__file__).parent
    for path in root.rglob("__init__.py"):
        package = ".".join(path.parent.relative_to(root.parent).parts)
        names |= {(package, name) for name in getattr(import_module(package), "__all__", [])}
    for code in examples(source):
        for node in ast.walk(ast.parse(code)):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "chanest":
                names |= {(node.module, alias.name) for alias in node.names}
    for page in source.glob("docs/api/*.md"):
        listed = re.findall(r"^\.\. auto(?:class|function):: (.+)\.(\w+)$", page.read_text("utf-8"), re.M)
        names |= set(listed)
    modules = {(module, name) for module, name in names if module == "chanest" and any(root.glob(f"{name}*"))}
    return sorted(f"{m}:{name}" for m, name in names if (m, name) not in modules or name in chanest.__all__)


def examples(source):
    for page in [source / "README.md", *source.glob("docs/**/*.md")]:
        yield from re.findall(r"^```py(?:thon)?\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    for notebook in source.glob("notebooks/*.ipynb"):
        for cell in json.loads(notebook.read_text("utf-8"))["cells"]:
            if cell["cell_type"] == "code":
                yield re.sub(r"(?m)^%.*", "", "".join(cell["source"]))


def study_keys(kind):
    keys = {}
    for name, field in interface.study_fields(kind).items():
        adapter, values = TypeAdapter(field.rebuild_annotation()), []
        for value in interface.sample_values(field.annotation, field.metadata):
            with suppress(ValidationError):
                adapter.validate_python(value)
                values.append(value)
        keys[name] = interface.describe_key(field) | {"takes": values}
    return keys


def tracker_choices(name, options):
    offered = [
        {option: word} for option in TRACKER_CHOICES if option in options for word in TRACKER_CHOICES[option]
    ]
    for choice in offered:
        chanest.make_tracker(name, noise_var=0.01, **choice)
    return offered


def result_folder(study, out):
    """Keeps the record and the tables of a small run, and returns the names of all its files."""
    with tempfile.TemporaryDirectory() as scratch:
        run_study({"snr_db": [0, 10], "trials": 2, "seed": 3, **study}, scratch)
        files = sorted(path.relative_to(scratch).as_posix() for path in Path(scratch).rglob("*.*"))
        out.mkdir(parents=True)
        for name in files:
            if name in ("run.json", "counts.sqlite", "study.toml") or name.endswith(".csv"):
                shutil.copy(Path(scratch, name), out)
    return [name for name in files if not name.startswith(".")]


def pilot_file(name, flags, out):
    """Writes a file with `chanest pilots`, and returns what the release reads in it."""
    out.mkdir(exist_ok=True)
    with chdir(out):
        interface.run_command("pilots", *flags.split(), "--no-figure", "--out", name)
    return interface.pilot_content(out / name)


def main(source, version):
    if interface.HERE.parents[1] / "chanest" == Path(chanest.__file__).parent:
        sys.exit("This is the working copy of chanest. Put the installed release on PYTHONPATH.")
    out = interface.HERE / version
    if out.exists():
        sys.exit(f"Release {version} is recorded already.")
    shutil.copytree(source / "studies" / "presets", out / "presets")
    trackers = {name: interface.describe_tracker(name) for name in chanest.tracker_names()}
    record = {
        "names": {name: interface.describe_name(name) for name in public_names(source)},
        "trackers": trackers,
        "tracker choices": {name: tracker_choices(name, trackers[name]["arguments"]) for name in trackers},
        "receivers": {
            kind: [{"name": name} for name in scenario_class(kind).references()] + RECEIVER_OPTIONS[kind]
            for kind in KINDS
        },
        "commands": interface.describe_commands(),
        "estimate outputs": interface.estimate_outputs(),
        "export outputs": interface.export_outputs(),
        "study keys": {kind: study_keys(kind) for kind in ("", *KINDS)},
        "presets": list(preset_names()),
        "pilots": {name: pilot_file(name, flags, out / "pilots") for name, flags in PILOT_COMMANDS.items()},
        "results": {kind: result_folder(study, out / "results" / kind) for kind, study in STUDIES.items()},
    }
    (out / "interface.json").write_text(to_json(record) + "\n", encoding="utf-8")


def to_json(value, indent=""):
    """JSON in which whatever fits on a line takes one."""
    line = json.dumps(value)
    if len(indent + line) <= 100 or not isinstance(value, dict):
        return line
    inner = indent + " "
    entries = [f"{inner}{json.dumps(key)}: {to_json(item, inner)}" for key, item in value.items()]
    return "{\n" + ",\n".join(entries) + f"\n{indent}}}"


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
