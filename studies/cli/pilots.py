"""`chanest pilots`."""

from pathlib import Path
from typing import Annotated

import typer

from chanest import units
from chanest.errors import InputError
from chanest.studies.cli import arguments
from chanest.studies.cli.meter import Meter

_OFDM_ONLY = (
    *("fft_size", "subcarriers", "guards", "dc_null", "forbid", "num_taps", "profile", "spacing", "streams"),
    *("pattern", "powers", "num_pilot_symbols", "doppler", "num_symbols", "effort"),
)
_ARRAY_ONLY = ("azimuth", "elevation", "recording")


def pilots(
    context: typer.Context,
    num_pilots: Annotated[int, typer.Option(help="For each stream, on each pilot symbol.")] = 20,
    fft_size: Annotated[int, typer.Option(help="Subcarriers in all.")] = 256,
    subcarriers: Annotated[int | None, typer.Option(help="Used subcarriers. [default: all]")] = None,
    guards: Annotated[
        tuple[int, int] | None, typer.Option(metavar="LEFT RIGHT", help="Unused subcarriers at each edge.")
    ] = None,
    dc_null: Annotated[bool, typer.Option("--dc-null", help="DC is not a used subcarrier.")] = False,
    forbid: Annotated[
        str | None, typer.Option(metavar="LIST", help="Used subcarriers without pilots, from 0: 0-3,100.")
    ] = None,
    num_taps: Annotated[int | None, typer.Option(help="The delay window, in samples.")] = None,
    profile: Annotated[
        str | None,
        typer.Option(
            metavar="NAME|FILE",
            help="A delay profile: pedestrian-b, vehicular-a, A30, B100, C300, a table, or the output of "
            "`chanest estimate`.",
        ),
    ] = None,
    spacing: Annotated[float, typer.Option(metavar="HZ", help="Of the subcarriers.")] = 15e3,
    criterion: Annotated[
        str | None,
        typer.Option(metavar="coherence|mse", help="[default: mse with a profile, else coherence]"),
    ] = None,
    snr_db: Annotated[float, typer.Option(help="At which the MSE is predicted and minimised.")] = 20.0,
    streams: Annotated[int, typer.Option(help="Each gets subcarriers of its own.")] = 1,
    powers: Annotated[bool, typer.Option("--powers", help="Also choose each pilot's power.")] = False,
    num_pilot_symbols: Annotated[
        int | None, typer.Option(help="Also choose this many symbols of a slot. It needs --doppler.")
    ] = None,
    doppler: Annotated[
        float | None,
        typer.Option(metavar="HZ", help="The maximum Doppler shift. The MSE is then over a slot."),
    ] = None,
    num_symbols: Annotated[int, typer.Option(help="In a slot. 14 of them last 15 / spacing seconds.")] = 14,
    pattern: Annotated[
        str,
        typer.Option(metavar="NAME", help="To save: designed, uniform, staggered, random or difference-set."),
    ] = "designed",
    antennas: Annotated[
        str | None, typer.Option(metavar="N|RxC", help="Design the FDD pilot matrix of this array instead.")
    ] = None,
    azimuth: Annotated[
        tuple[float, float], typer.Option(metavar="LOW HIGH", help="FDD: the users' degrees from broadside.")
    ] = (-60.0, 60.0),
    elevation: Annotated[
        tuple[float, float], typer.Option(metavar="LOW HIGH", help="FDD: the same, for a planar array.")
    ] = (-15.0, 15.0),
    recording: Annotated[
        Path | None, typer.Option(metavar="FILE", help="FDD: array responses, in place of the angles.")
    ] = None,
    effort: Annotated[float, typer.Option(help="Scales the length of the search.")] = 1.0,
    seed: Annotated[int, typer.Option(help="Of the search and of the random patterns.")] = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="[default: pilots.json, or pilots.npz for FDD]")
    ] = None,
    figure: Annotated[bool, typer.Option(help="Draw PNG and PDF files beside the output.")] = True,
) -> None:
    """Design pilots for a delay window, a delay profile or an antenna array."""
    for name in _OFDM_ONLY if antennas else _ARRAY_ONLY:
        if getattr(context.get_parameter_source(name), "name", "") == "COMMANDLINE":
            needs = "is for OFDM pilots, and does not go with" if antennas else "needs"
            raise InputError(f"--{name.replace('_', '-')} {needs} --antennas.")
    out = out or Path("pilots.npz" if antennas else "pilots.json")
    arguments.spare_inputs(out, [profile, recording])

    from chanest.pilots import Band
    from chanest.studies.reporting import pilot_reports

    if antennas:
        shape = arguments.array_shape("--antennas", antennas)
        angles = pilot_reports.angular_prior(shape, azimuth, elevation, recording, snr_db)
        with Meter("Designing the pilots"):
            report = pilot_reports.matrix_report(out, angles, num_pilots, criterion, seed)
    else:
        units.SPACING.warn("--spacing", spacing)
        forbidden = arguments.positions("--forbid", forbid)
        band = Band.centred(fft_size, subcarriers, guards=guards, dc_null=dc_null, forbidden=forbidden)
        prior, window = pilot_reports.delay_prior(
            band, num_taps, profile, spacing, snr_db, doppler, num_symbols
        )
        request = pilot_reports.Request(
            num_pilots=num_pilots,
            num_taps=window,
            criterion=criterion or ("mse" if profile else "coherence"),
            num_streams=streams,
            num_pilot_symbols=num_pilot_symbols,
            optimise_powers=powers,
            effort=effort,
            seed=seed,
        )
        with Meter("Designing the pilots"):
            report = pilot_reports.pattern_report(out, band, prior, request, pattern)
    print(report.title)
    arguments.print_table(report.header, report.rows)
    print(*report.remarks, sep="\n")
    if figure:
        from chanest.studies.figures.style import save_figure

        save_figure(report.draw(), out.with_suffix(""))
        print(f"Drew {out.with_suffix('.png')}.")
    print(f"Wrote {out}, which a study reads as pilots.file.")
