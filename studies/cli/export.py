"""`chanest export`."""

from pathlib import Path
from typing import Annotated

import typer

from chanest.errors import InputError
from chanest.studies.cli.arguments import spare_inputs


def export(
    study: Annotated[str, typer.Argument(metavar="PRESET|FILE", help="A study of the NR downlink.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .npz or .mat file to write.")],
    users: Annotated[int, typer.Option(metavar="N", help="How many users to draw.")] = 100,
    snr_db: Annotated[
        float | None, typer.Option(metavar="DB", help="Also write the CSI that users estimate at this SNR.")
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Replace a key of the study, as in seed=1."),
    ] = None,
) -> None:
    """Write an NR downlink's channels and eigenvectors, to train a feedback scheme on."""
    from chanest.channels.files.formats import check_output, save_arrays
    from chanest.link.nr.export import export_channels
    from chanest.link.nr.settings import NrScenario
    from chanest.studies.loading.document import parse_assignment
    from chanest.studies.loading.study import load_study
    from chanest.studies.loading.user_code import importing_from

    check_output(out)
    loaded = load_study(study, dict(map(parse_assignment, assignments or [])))
    setup = loaded.points[0].setup
    if not isinstance(setup.scenario, NrScenario):
        raise InputError(f'export needs a study with link.kind = "nr-downlink", such as nr-csi; got {study}.')
    if any(point.setup.identity != setup.identity for point in loaded.points):
        swept = [key for key in loaded.points[0].swept if not key.startswith("receivers.")]
        raise InputError(f"The study sweeps {' and '.join(swept)}. Choose one value of each with --set.")
    spare_inputs(out, setup.inputs)
    with importing_from(loaded.folders):
        arrays = export_channels(setup.scenario, users, setup.seed, snr_db)
    save_arrays(out, arrays)
    for name, array in arrays.items():
        is_table = array.ndim > 1 or (
            array.shape == (users,) and name not in ("ports", "interpolation_error")
        )
        print(f"{name:<19} {list(array.shape) if is_table else array.tolist()}")
    if setup.scenario.channel.model == "recorded":
        print("These are stretches of the recording that the study plays too. Test on another recording.")
    print(f"Wrote {out}.")
