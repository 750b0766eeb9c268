"""The link's channels and eigenvectors as arrays, for training a feedback scheme."""

import math

import numpy as np

from chanest import checks
from chanest.arrays import Array, Vector, abs2
from chanest.channels.sampled import SampledChannel
from chanest.feedback import eigenvectors
from chanest.link.nr.carrier import BLOCK
from chanest.link.nr.cell import Cell
from chanest.link.nr.measurement import Measurement, User
from chanest.link.nr.settings import NrScenario

# The third word of each seed. A study's trials have only two, so none of them is ever exported.
EXPORT_STREAM = 1
_CHECKED_USERS, _CHECKED_OCCASIONS = 200, 8  # on which the interpolation error is measured


def export_channels(
    scenario: NrScenario, users: int, seed: int = 0, snr_db: float | None = None
) -> dict[str, Array]:
    """Draw users as a study would, but none that a study with any seed is scored on.

    Args:
        scenario: The link's tables.
        users: How many.
        seed: Another seed gives other users.
        snr_db: If it is given, the result also has the CSI that the user estimates at this SNR.

    Returns:
        `h`, and perhaps `h_estimated`, as [users, CSI-RS occasions, resource blocks, antennas, ports]; the
        `eigenvectors` of `h` as [users, occasions, subbands, ports, highest rank]; the axes' steps; and
        `interpolation_error`, the share of the power that splines through `h` miss in time and in frequency.
        Each of the channel's labels, such as `indoors`, `line_of_sight` and `speed`, is a vector [users].
    """
    cell, settings, rank = scenario.cell(), scenario.link, max(scenario.feedback.ranks)
    leading = checks.integer("users", users, 1), len(cell.occasions)
    shape = (*leading, settings.prbs, settings.user_antennas, settings.num_ports)
    checks.size("The export's users, occasions, resource blocks, antennas and ports", shape)
    noise_var = None if snr_db is None else 10 ** (-checks.number("snr_db", snr_db, -200, 200) / 10)
    arrays = {
        "h": np.empty(shape, np.complex64),
        "eigenvectors": np.empty((*leading, settings.subbands, settings.num_ports, rank), np.complex64),
    }
    if noise_var is not None:
        arrays["h_estimated"] = np.empty(shape, np.complex64)

    # Nothing is scored, so one scored slot is enough.
    link = scenario.model_copy(
        update={"link": settings.model_copy(update={"stride": settings.slots})}
    ).build()
    measurement, errors, labels = Measurement(cell, scenario.feedback), [], []
    for trial in range(math.ceil(users / settings.users)):
        drawn = link.draw(np.random.default_rng([checks.integer("seed", seed), trial, EXPORT_STREAM])).users
        for index, user in zip(range(trial * settings.users, users), drawn, strict=False):
            arrays["h"][index] = user.csi
            arrays["eigenvectors"][index] = eigenvectors(user.csi, settings.subbands, rank)
            labels.append(user.channel.labels)
            if index < _CHECKED_USERS:
                errors.append(_interpolation_error(cell, user))
            if noise_var is not None:
                arrays["h_estimated"][index] = measurement(user, noise_var)
    shared = [name for name in labels[0] if all(name in own for own in labels)]
    return (
        {name: np.array([own[name] for own in labels]) for name in shared}
        | arrays
        | {
            "ports": np.array(settings.ports),
            "time_step_s": np.array(scenario.pilots.period * settings.carrier.slot_duration),
            "frequency_step_hz": np.array(BLOCK * settings.subcarrier_spacing),
            "interpolation_error": np.mean(errors, axis=0),
        }
    )


def _interpolation_error(cell: Cell, user: User) -> Vector:
    """Of a replay against the true channel, between the CSI-RS and between the resource blocks' centres."""
    carrier, period, csi = cell.link.carrier, cell.pilots.period, user.csi[:_CHECKED_OCCASIONS]
    step, first = period * carrier.slot_duration, carrier.times(0, cell.csi_rs.symbols.mean())
    replay = SampledChannel.centred(csi, step, BLOCK * cell.link.subcarrier_spacing)
    # A single occasion is held, which is then checked over its period.
    between = step * np.arange(1 / 6, max(len(csi) - 1, 1), 1 / 3)
    errors = []
    for times, frequencies in ((between, carrier.block_frequencies), (np.zeros(1), carrier.frequencies[::5])):
        true = user.channel.response(first + times, frequencies)
        errors.append(abs2(replay.response(times, frequencies) - true).mean() / abs2(true).mean())
    return np.array(errors)
