import numpy as np
import pytest
from scipy.special import j0

from chanest import backend, channels
from chanest.dictionaries import pulse_dictionary

pytestmark = pytest.mark.sionna


def draw(model, *arguments):
    return tuple(map(backend.to_numpy, model(*arguments)))


@pytest.mark.parametrize("rolloff", [None, 0.5])
def test_sionnas_ofdm_channel_has_the_profiles_frequency_covariance(rolloff):
    phy, profile = backend.phy(), channels.PROFILES["vehicular-a"]
    grid = phy.ofdm.ResourceGrid(1, 32, 120e3)
    model = channels.SparseDelayChannel("vehicular-a", rolloff=rolloff, bandwidth=grid.bandwidth, seed=0)
    h = backend.to_numpy(phy.channel.GenerateOFDMChannel(model, grid)(4000)).reshape(4000, 32)
    atoms = pulse_dictionary(np.arange(-16, 16) / 32, profile.delays * grid.bandwidth, rolloff or 0)
    expected = (atoms * profile.powers) @ atoms.conj().T
    np.testing.assert_allclose(h.T @ h.conj() / 4000, expected / expected.diagonal().mean(), atol=0.07)


def test_a_continuous_channel_follows_j0_across_calls():
    model = channels.SparseDelayChannel(max_doppler=50.0, num_rx_ant=2, continuous=True, seed=0)
    gains = np.concatenate([draw(model, 800, 10, 1e3)[0] for _ in range(3)], axis=-1).reshape(-1, 30)
    np.testing.assert_allclose(
        gains.T @ gains[:, 0].conj() / 1600, j0(0.1 * np.pi * np.arange(30)), atol=0.05
    )
    with pytest.raises(ValueError, match="call reset"):
        model(3, 10, 1e3)


def test_each_call_is_a_new_draw_that_follows_sionnas_seed_in_a_graph_too():
    model = channels.SparseDelayChannel(num_tx=2)
    graph = backend.compiled(lambda: model(3, 4, 1e3)[0], xla=False)
    backend.phy().config.seed = 5
    first, second = graph(), graph()
    backend.phy().config.seed = 5
    assert first.shape == (3, 1, 1, 2, 1, 6, 4)
    assert not np.allclose(first, second)
    np.testing.assert_array_equal(draw(model, 3, 4, 1e3)[0], first)
