"""`chanest estimate`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from chanest.errors import InputError
from chanest.studies.cli import arguments
from chanest.studies.cli.meter import Meter
from chanest.trackers.registry import DEFAULT_TRACKER


def estimate(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A .npy, .npz, .mat, HDF5, Touchstone or CSV file.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help=".npz or .mat. [default: NAME-estimate.npz]")
    ] = None,
    tracker: Annotated[str, typer.Option(metavar="NAME", help="See `chanest list`.")] = DEFAULT_TRACKER,
    noise_var: Annotated[float | None, typer.Option(help="Of an entry. Most trackers can learn it.")] = None,
    assignments: Annotated[
        list[str] | None, typer.Option("--set", metavar="OPTION=VALUE", help="An option of the tracker.")
    ] = None,
    variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="The array that holds the data.")
    ] = None,
    axes: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="The stored axes, as in subcarrier,time or time,antenna."),
    ] = None,
    layout: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="In place of --axes: matlab-5g, quadriga, deepmimo, sionna, csinet or nr-export.",
        ),
    ] = None,
    phase_unit: Annotated[
        str | None, typer.Option(metavar="deg|rad", help="Of a table's phase columns, if they do not say.")
    ] = None,
    trace: Annotated[int | None, typer.Option(help="The one trace to use, from 0. [default: all]")] = None,
    spacing: Annotated[float | None, typer.Option(metavar="HZ", help="Of the subcarriers.")] = None,
    time_step: Annotated[float | None, typer.Option(metavar="S", help="From one step to the next.")] = None,
    fft_order: Annotated[bool, typer.Option("--fft-order", help="DC is the first stored tone.")] = False,
    ignore: Annotated[
        str | None, typer.Option(metavar="LIST", help="Stored tones to count as missing, from 0: 0-5,128.")
    ] = None,
    subcarriers: Annotated[
        int | None, typer.Option(help="On which path gains and delays are evaluated. [default: 256]")
    ] = None,
    max_delay: Annotated[
        float | None, typer.Option(metavar="S", help="The delay window. [default: where the power is]")
    ] = None,
    antennas: Annotated[
        str | None, typer.Option(metavar="N|RxC", help="The last axis runs over this array.")
    ] = None,
    sensing: Annotated[
        str | None,
        typer.Option(
            metavar="NAME|FILE", help="Your own A of y = A x. [default: A, if the file has y and A]"
        ),
    ] = None,
    align: Annotated[
        bool | None,
        typer.Option(
            "--align/--no-align",
            help="Remove each packet's phase, timing and gain offset. [default: if found]",
        ),
    ] = None,
    holdout: Annotated[
        bool, typer.Option("--holdout", help="Hide tones, and score on them beside linear interpolation.")
    ] = False,
    seen: Annotated[int | None, typer.Option(help="Hold-out: the tones shown. [default: a third]")] = None,
    snr_db: Annotated[float | None, typer.Option(help="Hold-out: add noise to the tones shown.")] = None,
    seed: Annotated[int, typer.Option(help="Of that noise.")] = 0,
    figure: Annotated[bool, typer.Option(help="Draw PNG and PDF files beside the output.")] = True,
) -> None:
    """Run a tracker on your own recording, or on your own y and A."""
    from chanest.channels.files.formats import check_output, save_arrays
    from chanest.studies.loading.document import parse_assignment
    from chanest.studies.running.estimation import Job

    out = out or Path(f"{file.stem}-estimate.npz")
    arguments.spare_inputs(out, [file, sensing])
    check_output(out)
    if not holdout and (seen is not None or snr_db is not None):
        raise InputError("--seen and --snr-db go with --holdout.")
    options = dict(map(parse_assignment, assignments or []))
    job = Job(
        file=file,
        tracker=tracker,
        options=options if noise_var is None else options | {"noise_var": noise_var},
        variable=variable,
        axes=axes,
        layout=layout,
        phase_unit=phase_unit,
        trace=trace,
        spacing=spacing,
        time_step=time_step,
        fft_order=fft_order,
        ignore=arguments.positions("--ignore", ignore),
        subcarriers=subcarriers,
        max_delay=max_delay,
        antennas=None if antennas is None else arguments.array_shape("--antennas", antennas),
        sensing=sensing,
        align=align,
        holdout=holdout,
        seen=seen,
        snr_db=snr_db,
        seed=seed,
    )
    with Meter("Estimating") as meter:
        findings = job.run(lambda line: print(line, flush=True), meter.update)
    save_arrays(out, findings.arrays)
    arguments.print_table(findings.header, findings.rows)
    for remark in findings.remarks:
        print(remark)
    for advice in findings.advice:
        print(f"Warning: {advice}", file=sys.stderr)
    if figure:
        from chanest.studies.figures.recording import recording_figure
        from chanest.studies.figures.style import save_figure

        save_figure(recording_figure(findings, f"{file.name}: {tracker}"), out.with_suffix(""))
        print(f"Drew {out.with_suffix('.png')}.")
    print(f"Wrote {out}.")
