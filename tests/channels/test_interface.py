"""One interface: every link takes every model, a user's own among them, and meets the same physics."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from geometries import downlink, geometry, random_rays

from chanest import ChanestWarning, InputError, backend
from chanest.arrays import abs2, gaussian
from chanest.channels import Channel, Multipath, Panel, PathChannel, RayChannel, Statistics
from chanest.channels.base import Scaled, precoded
from chanest.channels.models.own import OwnTable
from chanest.channels.models.sionna_model import SionnaTable
from chanest.doppler import Spectrum
from chanest.link import ReceiverSpec, scenario_class
from chanest.studies import load_study, run_study

MANUAL = (Path(__file__).parents[2] / "docs/channels.md").read_text("utf-8")
CARS, STUDY = (
    re.search(rf"^# cars\.{ending}\n.*?(?=^```)", MANUAL, re.S | re.M)[0] for ending in ("py", "toml")
)
TIMES, FREQUENCIES = np.linspace(0, 0.01, 7), np.linspace(-2e6, 2e6, 9)
LINKS = {
    "ofdm": {
        "link": {"fft_size": 32, "cyclic_prefix": 8, "code": "none", "antennas": 4},
        "pilots": {"count": 8},
    },
    "pusch": {"link": {"prbs": 2, "antennas": 4, "layers": 2, "mcs": 2}},
    "fdd": {"link": {"antennas": 4, "slots": 6, "subcarriers": 2, "code": "none"}, "pilots": {"count": 4}},
    "nr-downlink": {"link": {"ports": [2, 1], "prbs": 24, "user_antennas": 2, "slots": 1, "mcs": 2}},
}
MODELS = {
    "awgn": {"model": "awgn"},
    "rayleigh": {"model": "rayleigh", "rho": 0.9999},
    "sparse": {"model": "sparse", "profile": "vehicular-a"},
    "tdl": {"model": "tdl", "profile": "B100", "max_doppler": 20, "correlation": "medium"},
    "cdl": {"model": "cdl", "spatial_consistency": True, "normalise": True},
    "urban": {
        "model": "urban",
        "cell": "uma",
        "carrier_frequency": 2e9,
        "speed": 1,
        "spatial_consistency": True,
    },
}
sionna = pytest.mark.sionna


def built(kind, channel, **link):
    tables = LINKS[kind] | {"link": {"kind": kind, **LINKS[kind]["link"], **link}, "channel": channel}
    return scenario_class(kind).model_validate(tables).build()


@sionna
@pytest.mark.parametrize("kind", LINKS)
@pytest.mark.parametrize("model", MODELS)
def test_every_link_delivers_its_bits_over_every_model(kind, model):
    link = built(kind, MODELS[model], **{"layers": 1, "user_antennas": 2} if kind == "pusch" else {})
    receiver = link.receiver(ReceiverSpec("perfect", "perfect"))
    trial = link.draw(np.random.default_rng(0))
    quiet, loud = (np.divide(*link.evaluate(trial, snr_db, receiver).metrics["ber"]) for snr_db in (60, -35))
    assert quiet == 0 and loud > 0.2


@sionna
@pytest.mark.parametrize("model", ["cdl", "tdl", "urban"])
def test_one_table_is_one_channel_on_every_link_up_to_the_order_of_the_ports(model):
    stated = scenario_class("nr-downlink").model_validate({"channel": {"model": model}}).channel.model_dump()
    stated |= {"profile": "D"} if model == "cdl" else {}
    expected = None
    for kind, order, numbers in (
        ("nr-downlink", "3gpp", [0, 1, 2, 3, 4, 5]),
        ("pusch", "sionna", [1, 0, 3, 2, 5, 4]),
        ("fdd", "rows", [3, 0, 4, 1, 5, 2]),
    ):
        table = scenario_class(kind).model_validate({"channel": stated}).channel
        link = geometry(1, Panel(columns=3, rows=2, order=order), uplink=kind == "pusch")
        h = table.source(link).draw(np.random.default_rng(0))[0].response(TIMES, FREQUENCIES)
        h = h if model == "tdl" else h[..., numbers]
        expected = h if expected is None else expected
        np.testing.assert_allclose(h, expected, atol=1e-5)


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cars.py").write_text(CARS)
    Path("cars.toml").write_text(STUDY)
    yield "cars.toml"
    sys.modules.pop("cars", None)


@sionna
@pytest.mark.parametrize("kind", LINKS)
def test_the_manuals_model_runs_on_every_link(project, kind):
    keys = {f"{table}.{key}": value for table, values in LINKS[kind].items() for key, value in values.items()}
    results = run_study(load_study(project, keys | {"link.kind": kind, "trials": 1, "snr_db": [60]}))
    assert results.table.query("metric == 'ber'")["value"].tolist() == [0]
    assert "cars.py" in results.versions


class Model:
    """Its channels come from a function of the arguments of `draw`."""

    def __init__(self, draw):
        self.draw = draw


@pytest.fixture
def own(monkeypatch):
    def keys(draw):
        monkeypatch.setattr(backend, "own_model", lambda: Model(draw) if draw else print, raising=False)
        return {"model": "own", "factory": "chanest.backend:own_model"}

    return keys


class Responding(Channel):
    def __init__(self, response):
        self.respond = response

    def response(self, times, frequencies):
        return self.respond(times, frequencies)


class WithPaths(PathChannel):
    def __init__(self, paths):
        self.give = paths

    def paths(self, times):
        return Multipath(*self.give(times))


def rays(rng, station, user):
    return random_rays(rng, user.size, station.size)


@sionna
def test_a_response_alone_gives_what_its_paths_give(own):
    def outcomes(draw):
        link = (
            built("pusch", own(draw), timing_offset=1e-7),
            built("nr-downlink", own(draw) | {"normalise": True}),
        )
        up, down = (one.draw(np.random.default_rng(0)) for one in link)
        return up.reception.y, precoded(down.users[0].channel, TIMES, FREQUENCIES, np.ones((3, 4, 1)), 4)

    for ours, expected in zip(
        outcomes(lambda *ends: Responding(rays(*ends).response)), outcomes(rays), strict=True
    ):
        np.testing.assert_allclose(ours, expected, atol=1e-4)
    with pytest.raises(InputError, match="without paths"):
        built("ofdm", own(lambda *ends: Responding(rays(*ends).response)), domain="time")


@sionna
def test_a_model_that_states_its_statistics_has_a_genie_and_support_recovery(own):
    def draw(rng, station, user):
        weights = gaussian(rng, (2, 1, user.size, station.size)) * np.sqrt([0.8, 0.2])[:, None, None, None]
        channel = RayChannel(np.array([0, 3]) / (32 * 15e3), np.full((2, 1), 300.0), weights)
        channel.statistics = Statistics(Spectrum.of(shift=300.0), np.array([0.8, 0.2]))
        return channel

    link = built("ofdm", own(draw))
    trials = [link.draw(np.random.default_rng(seed)) for seed in range(30)]
    genie, tracker = (link.receiver(ReceiverSpec(name, name)) for name in ("genie", "m-sbl"))
    scores = [link.evaluate(trial, 10, genie).metrics for trial in trials]
    error, stated = (sum(one[name].numerator for one in scores) for name in ("rmse", "err_var"))
    assert stated == pytest.approx(error, rel=0.2)
    assert link.evaluate(trials[0], 40, tracker).metrics["support_f1"].numerator == 1


def noise(*shape):
    return np.random.default_rng().normal(size=shape)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (None, 'no method draw. A Sionna model needs channel.model = "sionna"'),
        (lambda *_: np.ones(3), "returned ndarray"),
        (lambda *_: 1 / 0, "ZeroDivisionError"),
        (lambda *_: Responding(lambda t, f: np.ones((len(t), len(f), 4, 2))), r"here \[2, 2, 2, 4\]; got"),
        (lambda *_: Responding(lambda t, f: np.full((len(t), len(f), 2, 4), np.nan)), "NaN"),
        (lambda *_: Responding(lambda t, f: noise(len(t), len(f), 2, 4)), "two channels for one seed"),
        (lambda rng, *_: Responding(lambda t, f: rng.normal(size=(len(t), len(f), 2, 4))), "two responses"),
        (lambda *_: WithPaths(lambda t: ([0, 100], np.ones((len(t), 2, 2, 4)))), "delays are in seconds"),
        (lambda *_: WithPaths(lambda t: ([0, 1e-7], np.ones((2, len(t), 4)))), "its gains must be"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*same channel")
def test_a_model_that_does_not_fit_is_refused_before_the_first_trial(own, draw, message):
    with pytest.raises(InputError, match=f"own_model.*{message}"):
        OwnTable(**own(draw)).source(downlink(2))


def test_a_class_in_place_of_a_models_name_gets_the_keys_to_write():
    with pytest.raises(InputError, match=r'model = "own" and channel\.factory = "cars:Cars"'):
        load_study({"receivers": ["perfect"], "channel": {"model": "cars:Cars"}})


@pytest.mark.parametrize("drift", [0, 1e-10, 3e-8, 1e-5])
def test_the_response_of_moving_delays_is_their_exact_sum_and_so_is_the_precoded_one(drift):
    rng = np.random.default_rng(0)
    gains, rates, w = gaussian(rng, (5, 2, 4)), drift * rng.uniform(-1, 1, 5), gaussian(rng, (3, 4, 2))

    def paths(times):
        return 1e-7 * np.arange(5) + np.outer(times, rates), np.exp(9j * times)[:, None, None, None] * gains

    times = np.linspace(0, 1, 200)
    delays, moving = paths(times)
    exact = np.einsum("tfn,tnap->tfap", np.exp(-2j * np.pi * FREQUENCIES[:, None] * delays[:, None]), moving)
    channel = Scaled(WithPaths(paths), 2.0)
    assert abs2(channel.response(times, FREQUENCIES) / 2 - exact).mean() < 1e-7 * abs2(exact).mean()
    expected = 2 * np.einsum("tfap,fpl->altf", exact, w[np.arange(9) // 4])
    assert abs2(precoded(channel, times, FREQUENCIES, w, 4) - expected).mean() < 1e-7 * abs2(expected).mean()


@sionna
def test_a_sionna_uplink_model_is_reversed_and_interpolated_on_the_nr_downlink(monkeypatch):
    def gains(times, doppler):
        """[ports in Sionna's order, antennas, times]."""
        return np.arange(1, 17).reshape(8, 2, 1) * np.exp(2j * np.pi * doppler * times)

    def factory(doppler=100.0):
        def model(batch, steps, rate):
            scale = backend.phy().config.np_rng.uniform(1, 2)
            own = scale * gains(np.arange(steps) / rate, doppler)
            return own.reshape(1, 1, 8, 1, 2, 1, steps), np.zeros((1, 1, 1, 1))

        return model

    monkeypatch.setattr(backend, "own_model", factory, raising=False)
    keys, link = {"factory": "chanest.backend:own_model", "time_step": 2.5e-4}, downlink(10, ports=[2, 2])
    (channel,) = SionnaTable(**keys, direction="uplink").source(link).draw(np.random.default_rng(0))
    h, expected = channel.response(TIMES, np.zeros(1))[:, 0], gains(TIMES, 100)[[1, 0, 3, 2, 5, 4, 7, 6]].T
    np.testing.assert_allclose(h / h[0, 0, 0], expected / expected[0, 0, 0], rtol=1e-4)
    with pytest.raises(InputError, match=r"set channel\.direction"):
        SionnaTable(**keys).source(link)
    with pytest.warns(ChanestWarning, match="fades too fast"):
        SionnaTable(**keys, direction="uplink", arguments={"doppler": 1200}).source(link)
