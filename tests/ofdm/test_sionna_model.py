"""A study that names a Sionna `ChannelModel`."""

import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from chanest import ChanestWarning, InputError, backend
from chanest.arrays import abs2
from chanest.link import ReceiverSpec
from chanest.studies import load_study, run_study

MANUAL = (Path(__file__).parents[2] / "docs/channels.md").read_text("utf-8")
SECTION = MANUAL.partition("## A Sionna model")[2].partition("\n## ")[0]
BLOCK_FADING, MODULE, OWN_FUNCTION = re.findall(r"^```\w+\n(.*?)^```", SECTION, re.S | re.M)
GRID = {"code": "none", "fft_size": 32, "cyclic_prefix": 8, "symbols": 2}
FDD = {"kind": "fdd", "antennas": 6, "rows": 2, "slots": 4, "precoder": "off"}
sionna = pytest.mark.sionna


@pytest.fixture
def build(monkeypatch):
    """A link whose channel model is a function of (batch size, steps, rate), or comes from `factory`."""

    def make(model=None, link=GRID, factory=None, **keys):
        monkeypatch.setattr(backend, "own_model", factory or (lambda: model), raising=False)
        channel = {"model": "sionna", "factory": "chanest.backend:own_model", **keys}
        study = load_study({"receivers": ["perfect"], "link": link, "channel": channel, "pilots.count": 4})
        return study.points[0].setup.scenario.build()

    return make


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("project").mkdir()
    Path("project/my_channels.py").write_text(MODULE)
    Path("project/study.toml").write_text(OWN_FUNCTION)
    yield "project/study.toml"
    sys.modules.pop("my_channels", None)


def flat(*antennas, gain=1.0, steps=1):
    """One path with random gains, for (receivers, their antennas, transmitters, their antennas)."""

    def model(*_):
        gains = gain * backend.phy().config.np_rng.normal(size=(1, *antennas, 1, steps))
        return gains, np.zeros((1, *antennas[::2], 1))

    return model


def response(link, seed=0):
    """[antennas, users, symbols, K]."""
    return link.draw(np.random.default_rng(seed)).reception.response[0]


@sionna
def test_the_response_is_that_of_sionnas_own_ofdm_channel(build):
    channel, drawn = backend.phy().channel, []

    def urban():
        arrays = [channel.tr38901.PanelArray(1, n, "single", "V", "omni", 3.5e9) for n in (1, 2)]
        model = channel.tr38901.UMi(3.5e9, "low", *arrays, "uplink", enable_pathloss=False)
        model.set_topology(*channel.gen_single_sector_topology(1, 3, "umi", max_ut_velocity=100.0))
        return lambda *request: drawn.append((request, model(*request))) or drawn[-1][1]

    link = build(link=GRID | {"users": 3, "antennas": 2}, factory=urban)
    ours, (request, paths) = response(link), drawn[-1]
    assert request == pytest.approx((1, 2, 1 / link.grid.ofdm_symbol_duration))
    theirs = channel.cir_to_ofdm_channel(channel.subcarrier_frequencies(32, 15e3), *paths)
    assert_allclose(ours, backend.to_numpy(theirs)[0, 0, :, :, 0], atol=1e-4)


@sionna
def test_one_transmitter_is_drawn_for_each_user_whatever_its_paths(build):
    def model(*_):
        paths = backend.phy().config.np_rng.integers(2, 1000)
        # The last path is absent, which Sionna marks with no gain and a meaningless delay.
        gains, delays = np.r_[np.ones(paths), 0], np.r_[np.zeros(paths), 5.0]
        return gains.reshape(1, 1, 1, 1, 1, -1, 1), delays.reshape(1, 1, 1, 1, 1, -1)

    h = response(build(model, GRID | {"users": 3, "domain": "time"}))[0].reshape(3, -1)
    assert_allclose(h, np.broadcast_to(h[:, :1].real.round(), h.shape), atol=1e-2)
    assert len(set(h[:, 0].real.round())) == 3


@sionna
def test_normalise_gives_each_user_unit_power(build):
    link = GRID | {"users": 2, "antennas": 3}
    own, unit = (response(build(flat(1, 3, 2, 1, gain=1e-4), link, normalise=flag)) for flag in (False, True))
    power = abs2(own).mean(axis=(0, 2, 3), keepdims=True)
    assert power.max() < 1e-6
    assert_allclose(own / np.sqrt(power), unit, atol=1e-5)


@sionna
@pytest.mark.parametrize("normalise", [False, True])
def test_the_fdd_link_renumbers_the_antennas_row_by_row(build, normalise):
    def model(*_):
        return np.arange(6.0).reshape(1, 1, 1, 1, 6, 1, 1), np.zeros((1, 1, 1, 1))

    with pytest.warns(ChanestWarning, match="same channel in two trials"):
        link = build(model, FDD, normalise=normalise)
    h = link.draw(np.random.default_rng(0)).users[0].h
    assert_allclose(h[0, 0] * (np.sqrt(55 / 6) if normalise else 1), [0, 2, 4, 1, 3, 5])


@sionna
@pytest.mark.parametrize(("link", "name"), [(GRID, "genie"), (GRID, "lmmse"), (FDD, "genie")])
def test_no_receiver_is_told_statistics_that_the_model_does_not_state(build, link, name):
    built = build(flat(1, 1, 1, link.get("antennas", 1)), link)
    with pytest.raises(InputError, match=r"is not offered|needs the statistics"):
        built.receiver(ReceiverSpec(name, name))


@sionna
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"model": flat(2, 1, 1, 1)}, "2 as its number of receivers"),
        ({"model": flat(1, 4, 1, 1)}, "4 as its number of receive antennas, but link.antennas is 1"),
        ({"model": flat(1, 1, 3, 1)}, "3 as its number of transmitters, but link.users is 1"),
        ({"model": flat(1, 1, 1, 2)}, "2 as its number of transmit antennas"),
        ({"model": flat(1, 6, 1, 1), "link": FDD}, "receive antennas, but each user of this downlink"),
        ({"model": flat(1, 1, 1, 4), "link": FDD}, "transmit antennas, but link.antennas is 6"),
        ({"model": flat(1, 1, 1, 1, steps=5)}, "a batch of 1 and 2 steps"),
        ({"model": flat(1, 1, 1, 1, gain=np.nan)}, "NaN"),
        ({"model": flat(1, 1, 1, 1, gain=0), "normalise": True}, "no power"),
        ({"model": lambda *_: (np.ones([1] * 7), np.ones(3))}, r"delays of shape \[3\]"),
        (
            {"model": lambda *_: (np.ones([1, 1, 2, 1, 1, 1, 1]), np.eye(2)[0].reshape(1, 1, 2, 1, 1, 1))},
            "own delays",
        ),
        ({"model": lambda *_: (np.random.default_rng().random([1] * 7), np.zeros([1] * 4))}, "one seed"),
        ({"model": None}, "returned NoneType"),
        ({"arguments": {"sped": 3}}, "TypeError.*sped"),
    ],
)
def test_a_model_that_does_not_fit_is_refused_before_the_first_trial(build, given, message):
    with pytest.raises(InputError, match=f"own_model.*{message}"):
        build(**given)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"channel.factory": "TDL"}, "module:Name"),
        ({"channel.arguments.array": object()}, "Make any other object in a function"),
    ],
)
def test_bad_keys_are_refused_on_loading(overrides, message):
    with pytest.raises(InputError, match=message):
        load_study(tomllib.loads(BLOCK_FADING), overrides)


def test_arguments_are_swept_stored_and_dropped_with_their_model():
    def channels(study):
        return [point.setup.scenario.channel for point in study.points]

    document = tomllib.loads(OWN_FUNCTION)
    study = load_study(document, {"channel.arguments.model": "A", "channel.arguments.Taps": [[1, 2]]})
    assert [one.arguments for one in channels(study)] == [
        {"profile": "C", "speed": speed, "model": "A", "Taps": [1, 2]} for speed in (3, 30)
    ]
    assert channels(load_study(tomllib.loads(study.to_toml()))) == channels(study)
    assert [one.model for one in channels(load_study(document, {"channel.model": "tdl"}))] == ["tdl"]
    both = load_study(tomllib.loads(BLOCK_FADING), {"channel.model": ["tdl", "sionna"]})
    assert [one.model for one in channels(both)] == ["tdl", "sionna"]


@sionna
def test_the_manuals_examples_run(project):
    small = {"trials": 1, "snr_db": [40], "link.code": "none"}
    for source, keys in ((tomllib.loads(BLOCK_FADING), {}), (project, {"channel.arguments.speed": 3})):
        results = run_study(load_study(source, small | keys))
        assert results.table.query("metric == 'ber'")["value"].tolist() == [0, 0]
    # The runner has found the module, which is what sends it to a cluster.
    assert "my_channels.py" in results.versions


@sionna
@pytest.mark.slow
@pytest.mark.parametrize("pool", ["processes", "dask"])
def test_workers_give_the_same_counts(project, pool):
    def counts(**options):
        table = run_study(study, **options).counts
        return table[table["metric"] != "seconds"].to_dict("records")

    study = load_study(
        project, {"trials": 3, "snr_db": [0], "link.code": "none", "channel.arguments.speed": 3}
    )
    if pool == "processes":
        assert counts(timeout=600) == counts()
        return
    distributed = pytest.importorskip("distributed")
    # The worker starts outside the study's folder, so the module has to travel.
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **options) as cluster, distributed.Client(cluster) as client:
        assert counts(scheduler=client) == counts()
