"""`chanest run` and `chanest plot`."""

import os
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from chanest.errors import ChanestWarning, InputError
from chanest.text import check_writable


def run(
    study: Annotated[str, typer.Argument(metavar="PRESET|FILE", help="A preset's name or a study file.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The result folder. [default: results/NAME]")
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Replace a key, as in trials=20 or 'snr_db=[0,10]'. A list in place of one value sweeps it.",
        ),
    ] = None,
    workers: Annotated[int, typer.Option(metavar="N", help="Local processes to run the trials in.")] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run the trials on.")
    ] = None,
    timeout: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="The most that a worker may spend on one trial. [default: 3600]"
        ),
    ] = None,
) -> None:
    """Run a study, or resume or extend the one in its folder."""
    from chanest.studies.loading.document import parse_assignment
    from chanest.studies.loading.study import load_study

    loaded = load_study(study, dict(map(parse_assignment, assignments or [])))

    from chanest.studies.cli.terminal import print_results
    from chanest.studies.metrics import FAILURE_RATE
    from chanest.studies.running.runner import run_study

    folder = out or Path("results", loaded.name)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ChanestWarning)  # they are printed under the table
            results = run_study(
                loaded, folder, workers=workers, scheduler=scheduler, progress=True, timeout=timeout
            )
    except KeyboardInterrupt:
        print("\nInterrupted. The counts so far are safe, and the same command resumes.", file=sys.stderr)
        raise typer.Exit(130) from None
    print_results(results, folder)
    if set(results.table["metric"]) == {FAILURE_RATE}:
        raise InputError("Every receiver failed on every trial.")


def plot(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Result folders.")],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Where to write. [default: the one folder, or `overlay` beside the first]"
        ),
    ] = None,
) -> None:
    """Redraw a result folder, or overlay several."""
    from chanest.studies.cli.terminal import print_results
    from chanest.studies.reporting.results import overlay
    from chanest.studies.reporting.summary import load_results
    from chanest.studies.storage.folder import MANIFEST

    paths = list({folder.resolve(): folder for folder in folders}.values())
    runs = dict(zip(_short_names(paths), map(load_results, paths), strict=True))
    folder = out or (paths[0] if len(paths) == 1 else Path(os.path.normpath(paths[0] / ".." / "overlay")))
    if os.path.exists(folder / MANIFEST) and [folder.resolve()] != [path.resolve() for path in paths]:
        raise InputError(f"{folder} holds a study's own results. Choose another folder with --out.")
    check_writable(folder / MANIFEST)
    results = overlay(runs) if len(runs) > 1 else next(iter(runs.values()))
    results.save(folder)
    print_results(results, folder)


def _short_names(folders: list[Path]) -> list[str]:
    """The last parts of the paths, as few as tell them apart."""
    parts = [folder.resolve().parts for folder in folders]
    depth = 1
    while len({path[-depth:] for path in parts}) < len(parts):
        depth += 1
    return ["/".join(path[-depth:]) for path in parts]
