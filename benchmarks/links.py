"""A trial of `pusch-cdl`, beside release 0.1.0 and beside the same link as a compiled Sionna script.

A trial draws bits, channel and noise once, and runs `ls-linear` and `perfect` at each SNR of the preset.
All run on one thread, and start-up is left out. Run it in a clone, whose history holds the release.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from timing import best_time, report

from chanest import backend
from chanest.arrays import gaussian
from chanest.link import ReceiverSpec, scenario_class

RELEASE = "757f87a"
ROOT = Path(__file__).parents[1]
PRESET = tomllib.loads((ROOT / "studies/presets/pusch-cdl.toml").read_text())
RECEIVERS = ("ls-linear", "perfect")
TRIALS = 4
SCRIPT_BATCHES = (1, 4)


def scenario() -> Any:
    tables = {name: PRESET[name] for name in ("link", "channel", "pilots")}
    return scenario_class("pusch").model_validate(tables)


def link_seconds() -> float:
    """Of one trial, with only the calls that the release has too."""
    link = scenario().build()
    receivers = [link.receiver(ReceiverSpec(name, name)) for name in RECEIVERS]

    def run() -> None:
        for seed in range(TRIALS):
            trial = link.draw(np.random.default_rng(seed))
            for receiver in receivers:
                for snr_db in PRESET["snr_db"]:
                    link.evaluate(trial, snr_db, receiver)

    return best_time(run, repeats=2) / TRIALS


def release_seconds() -> float:
    """`link_seconds`, in a process that imports the release."""
    with tempfile.TemporaryDirectory() as folder:
        package, archive = Path(folder, "chanest"), Path(folder, "release.zip")
        subprocess.run(["git", "archive", "--output", archive, RELEASE], cwd=ROOT, check=True)
        shutil.unpack_archive(archive, folder)
        for layer in ("channels", "receivers", "link", "studies"):
            shutil.move(Path(folder, layer), package)
        command = [sys.executable, __file__, "link"]
        return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": folder}))


def script_seconds(batch: int) -> float:
    """Of one trial with Sionna's blocks alone, under XLA. One CDL model serves all users."""
    # The release, which also runs this file, lacks this.
    from chanest.link.pusch.chain import _config

    phy, tables = backend.phy(), scenario()
    link, carrier = tables.link, tables.channel.carrier_frequency
    transmitter = phy.nr.PUSCHTransmitter([_config(link, tables.pilots, user) for user in range(link.users)])
    grid, apply_channel = transmitter.resource_grid, phy.channel.ApplyOFDMChannel()
    models, channel = phy.channel.tr38901, tables.channel
    arrays = [models.PanelArray(*shape, "single", "V", "omni", carrier) for shape in ((1, 1), link.array)]
    speeds = {"min_speed": channel.speed, "max_speed": channel.speed}
    cdl = models.CDL(channel.profile, channel.delay_spread, carrier, *arrays, "uplink", **speeds)
    responses = phy.channel.GenerateOFDMChannel(cdl, grid, normalize_channel=True)
    least_squares, perfect = (
        phy.nr.PUSCHReceiver(transmitter, channel_estimator=e) for e in (None, "perfect")
    )
    draw_responses = backend.compiled(lambda: responses(batch * link.users))

    @backend.compiled
    def send(h: Any) -> Any:
        x, bits = transmitter(batch)
        return apply_channel(x, h), bits

    receive = backend.compiled(lambda y, h, no: (least_squares(y, no), perfect(y, no, h)))
    noise_variance, rng = tables.build().noise_variance, np.random.default_rng(0)

    def run() -> list[int]:
        by_user = draw_responses().reshape(batch, link.users, 1, link.antennas, 1, 14, -1)
        h = np.moveaxis(by_user, 1, 3)
        (y, bits), errors = send(h), []
        noise = gaussian(rng, y.shape)
        for no in map(noise_variance, PRESET["snr_db"]):
            errors += [
                np.count_nonzero(decoded != bits) for decoded in receive(y + np.sqrt(no) * noise, h, no)
            ]
        return errors

    assert run()[-1] == 0, "The script should decode with perfect CSI at the highest SNR."
    return best_time(run, repeats=2) / batch


if __name__ == "__main__":
    if sys.argv[1:]:
        print(link_seconds())
    else:
        peers = {
            "the release": release_seconds(),
            "a compiled Sionna script": min(map(script_seconds, SCRIPT_BATCHES)),
        }
        for name, seconds in peers.items():
            report(f"Seconds for a trial in {name}", seconds)
        ours = min(link_seconds() for _ in range(3))
        for name, seconds in peers.items():
            report(f"Times faster than {name}", seconds / ours)
