"""The link's channels and eigenvectors as arrays, for training a feedback scheme."""

import math

import numpy as np

from chanest import checks
from chanest.arrays import Array
from chanest.feedback import eigenvectors
from chanest.link.nr.carrier import BLOCK
from chanest.link.nr.measurement import Measurement
from chanest.link.nr.settings import NrScenario

# The third word of each seed. A study's trials have only two, so none of them is ever exported.
EXPORT_STREAM = 1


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
        `eigenvectors` of `h` as [users, occasions, subbands, ports, highest rank]; and the axes' steps.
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
    measurement = Measurement(cell, scenario.feedback)
    for trial in range(math.ceil(users / settings.users)):
        drawn = link.draw(np.random.default_rng([checks.integer("seed", seed), trial, EXPORT_STREAM])).users
        for index, user in zip(range(trial * settings.users, users), drawn, strict=False):
            arrays["h"][index] = user.csi
            arrays["eigenvectors"][index] = eigenvectors(user.csi, settings.subbands, rank)
            if noise_var is not None:
                arrays["h_estimated"][index] = measurement(user, noise_var)
    return arrays | {
        "ports": np.array(settings.ports),
        "time_step_s": np.array(scenario.pilots.period * settings.carrier.slot_duration),
        "frequency_step_hz": np.array(BLOCK * settings.subcarrier_spacing),
    }
