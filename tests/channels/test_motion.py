"""Clusters that move with the user, against exact geometry, frozen rays and the model's own spreads."""

import numpy as np
import pytest
from geometries import downlink, geometry

from chanest.arrays import abs2
from chanest.channels import Panel
from chanest.channels.base import SPEED_OF_LIGHT
from chanest.channels.models.cdl import CdlTable
from chanest.channels.panels import Mounted
from chanest.channels.tr38901.clusters import Clusters
from chanest.channels.tr38901.mobility import MovingRays, Surroundings
from chanest.link import ReceiverSpec
from chanest.link.nr.channels import NrCdlTable, NrUrbanTable
from chanest.link.ofdm.settings import OfdmScenario

WAVELENGTH, FREQUENCIES = 0.15, np.linspace(-5e6, 5e6, 5)
STATION, START, VELOCITY = np.array([0, 0, 25.0]), np.array([90, 30, 1.5]), np.array([6.0, -8.0, 0])
ENDS = Mounted(Panel(columns=8, rows=2), 0.3), Mounted(Panel(columns=2), 1.0)


def error_db(h, expected):
    return 10 * np.log10(abs2(h - expected).sum() / abs2(expected).sum())


def angles(vector):
    return np.arctan2(vector[1], vector[0]), np.arccos(vector[2] / np.linalg.norm(vector))


def one_ray(bounce, times, *, is_direct=False, seed=0, **surroundings):
    """Ours, and the exact channel. `bounce` gives the points that the two ends see, and the path's length."""
    (seen_by_user, seen_by_station, length), around = (
        bounce(START),
        Surroundings(0, 1e4, 1.0, 2.0, **surroundings),
    )
    own = np.transpose([angles(seen_by_user - START), angles(seen_by_station - STATION)]).ravel()
    clusters = Clusters(np.zeros(1), np.ones(1), own[:, None, None], own, 1e12 * is_direct, 1e12)
    rays = clusters.rays()
    way = VELOCITY, WAVELENGTH, own, around._replace(distance=length), seed
    ours = MovingRays(rays, rays.coupling(np.zeros((1, 1, 2, 2))), *ENDS, *way).response(times, np.zeros(1))
    exact = []
    for place in START + np.outer(times, VELOCITY):
        seen_by_user, seen_by_station, now = bounce(place)
        at_station, at_user = (
            end.panel.steering(azimuth - end.bearing, zenith)
            for end, (azimuth, zenith) in zip(
                ENDS, map(angles, (seen_by_station - STATION, seen_by_user - place)), strict=True
            )
        )
        exact.append(np.outer(at_user, at_station) * np.exp(-2j * np.pi * (now - length) / WAVELENGTH))
    return ours[:, 0], np.array(exact)


def test_a_line_of_sight_follows_the_base_station():
    def straight(place):
        return STATION, place, np.linalg.norm(place - STATION)

    assert error_db(*one_ray(straight, np.linspace(0, 6, 301), is_direct=True)) < -40


def test_a_fixed_scatterer_gives_the_channel_of_the_exact_geometry():
    point = START + 10 * np.array([0.6, 0.64, 0.48])

    def scattered(place):
        return point, point, np.linalg.norm(point - STATION) + np.linalg.norm(point - place)

    # The first 7 m of the way, which this seed's cluster outlives.
    ours, exact = one_ray(scattered, np.linspace(0, 0.7, 141), scatterer_distance=10.0, seed=4)
    assert error_db(ours, exact) < -55


def test_a_ray_off_a_wall_is_one_of_the_two_cases_of_the_procedure():
    def reflected(place):
        mirror = np.array([1, -1, 1]), np.array([0, 140, 0])  # The wall is the plane y = 70.
        image = STATION * mirror[0] + mirror[1]
        return image, place * mirror[0] + mirror[1], np.linalg.norm(place - image)

    errors = np.array([error_db(*one_ray(reflected, np.linspace(0, 4, 201), seed=seed)) for seed in range(8)])
    # Each cluster draws whether it was reflected an odd number of times.
    assert ((errors < -70) | (errors > -30)).all()
    assert 0 < (errors < -70).sum() < 8


def test_delays_and_powers_follow_the_paths_lengths():
    """One cluster lies ahead of the user and one behind it."""
    own = np.array([[0, np.pi], [0, 0], [np.pi / 2] * 2, [np.pi / 2] * 2])[..., None]
    rays = Clusters(np.array([0, 1e-7]), np.array([0.5, 0.5]), own, own[:, 0, 0], 0.0, 1e12).rays()
    around, ends = Surroundings(200.0, 50.0, 2e-7, 2.5), [Mounted(Panel())] * 2
    way = np.array([10.0, 0, 0]), WAVELENGTH, own[:, 0, 0], around, 4
    delays, gains = MovingRays(rays, rays.coupling(np.zeros((2, 1, 2, 2))), *ends, *way).paths(
        np.array([0.6])
    )
    np.testing.assert_allclose(delays[0], [0, 1e-7 + 12 / SPEED_OF_LIGHT], atol=1e-14)
    powers = abs2(gains).ravel()
    assert powers.sum() == pytest.approx(1, rel=1e-4)
    assert powers[1] / powers[0] == pytest.approx(np.exp(-12 / SPEED_OF_LIGHT * 1.5 / (2.5 * 2e-7)), rel=1e-4)


def pair(table, users=1, **keys):
    link = downlink(1, users=users, ports=[4, 2])
    return [
        table(**keys, spatial_consistency=flag).source(link).draw(np.random.default_rng(3))
        for flag in (False, True)
    ]


@pytest.mark.sionna
@pytest.mark.parametrize(
    ("table", "keys"), [(NrCdlTable, {}), (NrCdlTable, {"profile": "D"}), (NrUrbanTable, {"users": 16})]
)
def test_over_a_short_way_the_rays_are_the_frozen_ones_and_later_they_are_not(table, keys):
    for frozen, moving in zip(*pair(table, speed=10.0, **keys), strict=True):
        start, near, far = (
            error_db(*(one.response(times, FREQUENCIES) for one in (moving, frozen)))
            for times in ([0.0], np.linspace(0, 0.002, 9), np.linspace(2, 2.1, 9))
        )
        assert start < -90 and near < -30 and far > -10


@pytest.mark.sionna
@pytest.mark.parametrize("keys", [{"profile": "D"}, {"scatterer_distance": 3.0}, {"delay_spread": 0.0}])
def test_the_channel_never_jumps_and_is_the_same_however_it_is_asked_for(keys):
    table = CdlTable(
        **keys, speed=20.0, spatial_consistency=True, carrier_frequency=1e9, normalise="long-run"
    )
    (channel,) = table.source(geometry(1, Panel(columns=4))).draw(np.random.default_rng(1))
    times = np.arange(12000) * 2.5e-4  # 60 m, in which every cluster is replaced
    h = channel.response(times, FREQUENCIES)
    # No ray turns faster than the maximum Doppler shift, so neither does their sum.
    turn = 2 * np.pi * 20 / table.wavelength * 2.5e-4
    assert np.abs(np.diff(h, 2, axis=0)).max() < 1.5 * turn**2 * np.abs(h).max()
    assert abs2(h).mean() == pytest.approx(1, rel=0.25)
    some = np.random.default_rng(0).choice(len(times), 40)
    assert error_db(channel.response(times[some], FREQUENCIES), h[some]) < -65


def spreads(channels, start, end):
    """The rms spread of the delays, and the circular spread of the angles that each end's antennas see."""
    found = []
    for channel in channels:
        delays, gains = channel.paths(np.linspace(start, end, 40))
        power = abs2(gains).mean(axis=(2, 3))
        weights, delays = power / power.sum(), np.broadcast_to(delays, power.shape)
        spread = np.sqrt((weights * (delays - (weights * delays).sum()) ** 2).sum())
        neighbours = (np.vdot(gains[:, :, 0], gains[:, :, 1]), np.vdot(gains[..., 0], gains[..., 1]))
        coherence = np.abs(neighbours) / (abs2(gains).sum() / 2)
        found.append([spread, *np.sqrt(-2 * np.log(coherence))])
    return np.mean(found, axis=0)


@pytest.mark.sionna
@pytest.mark.parametrize(
    "keys", [{"profile": "A"}, {"profile": "C", "delay_spread": 3e-8}, {"scatterer_distance": 10.0}]
)
def test_after_half_a_kilometre_a_cdl_channel_has_its_delay_and_angle_spreads(keys):
    # The base station is so far away that the user stays in the same direction from it.
    keys = keys | {"speed": 10.0, "distance": 1e4, "user_bearing": "random", "horizontal_spacing": 0.1}
    link = geometry(40, Panel(columns=2), Panel(columns=2, spacing=(0.1, 0.1)))
    frozen = CdlTable(**keys | {"scatterer_distance": None}).source(link).draw(np.random.default_rng(0))
    moving = CdlTable(**keys, spatial_consistency=True).source(link).draw(np.random.default_rng(0))
    expected, found = spreads(frozen, 0, 1), spreads(moving, 50, 51)
    assert expected[0] == pytest.approx(keys.get("delay_spread", 1e-7), rel=0.05)
    np.testing.assert_allclose(found, expected, rtol=0.08)


@pytest.mark.sionna
def test_after_a_long_way_urban_users_have_their_delay_and_angle_spreads():
    keys = {
        "speed": 10.0,
        "element": "omni",
        "elements_per_port": 1,
        "horizontal_spacing": 0.1,
        "site_distance": 2000,
    }
    link = geometry(16, Panel(columns=2), Panel(columns=2, spacing=(0.1, 0.1)))
    frozen, moving = (
        NrUrbanTable(**keys, spatial_consistency=flag).source(link).draw(np.random.default_rng(0))
        for flag in (False, True)
    )
    np.testing.assert_allclose(spreads(moving, 12, 13), spreads(frozen, 0, 1), rtol=0.1)


def uplink(**link):
    link = {
        "code": "none",
        "fft_size": 64,
        "subcarrier_spacing": 120e3,
        "cyclic_prefix": 24,
        "antennas": 2,
    } | link
    channel = {"model": "cdl", "speed": 100.0, "carrier_frequency": 1e9, "spatial_consistency": True}
    tables = {"link": link, "channel": channel | {"scatterer_distance": 2.0}, "pilots": {"spacing": 2}}
    return OfdmScenario.model_validate(tables).build()


@pytest.mark.sionna
def test_the_genie_knows_its_error_on_a_trial_in_which_the_delays_move():
    link = uplink(slots=200, warmup=190)
    genie = link.receiver(ReceiverSpec("genie", "genie"))
    scores = [link.evaluate(link.draw(np.random.default_rng(seed)), 40, genie).metrics for seed in range(4)]
    error, stated = (sum(one[name].numerator for one in scores) for name in ("rmse", "err_var"))
    assert stated == pytest.approx(error, rel=0.3)


@pytest.mark.sionna
def test_the_time_domain_meets_the_same_moving_channel():
    # The pulse of the time domain is cut short, which shows at the edges of the band.
    in_frequency, in_time = (
        uplink(slots=40, symbols=4, domain=domain).draw(np.random.default_rng(0)).reception
        for domain in ("frequency", "time")
    )
    assert error_db(in_time.response[..., 16:48], in_frequency.response[..., 16:48]) < -25
    assert abs2(in_time.interference).mean() < 1e-3 * abs2(in_time.y).mean()
