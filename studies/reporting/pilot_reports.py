"""A pilot design, saved and set beside the customary patterns."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from chanest import checks, pilots
from chanest.arrays import Matrix
from chanest.channels.files import load, read_profile, save_arrays
from chanest.channels.files.formats import check_output
from chanest.channels.profiles import PROFILES
from chanest.errors import InputError, unknown_name
from chanest.metrics import to_db
from chanest.pilots import AngularPrior, Band, Pattern, Prior
from chanest.pilots.beams import default_criterion
from chanest.plugins import import_object

PATTERNS = ("designed", "uniform", "staggered", "random", "difference-set")
RANDOM_DRAWS = 21
SYMBOL_LENGTH = 15 / 14  # over the subcarrier spacing, with the normal cyclic prefix of LTE and 5G


@dataclass(frozen=True)
class Request:
    """The arguments of `chanest.pilots.design` that are kept in the pilot file."""

    num_pilots: int
    num_taps: int
    criterion: str
    num_streams: int
    num_pilot_symbols: int | None
    optimise_powers: bool
    effort: float
    seed: int


@dataclass(frozen=True)
class Report:
    """A table to print, and a figure that is drawn on demand."""

    title: str
    header: list[str]
    rows: list[list[str]]
    remarks: list[str]
    draw: Callable[[], Any]


def delay_prior(
    band: Band,
    num_taps: int | None,
    profile: str | None,
    spacing: float,
    snr_db: float,
    doppler: float | None,
    num_symbols: int,
) -> tuple[Prior, int]:
    """The prior and the delay window. Either follows from the other if it is not given."""
    checks.positive("--spacing", spacing)
    if profile is None:
        if num_taps is None:
            raise InputError("Give the delay window as --num-taps, or a --profile. For FDD, give --antennas.")
        prior = Prior.flat(checks.integer("--num-taps", num_taps, 2, band.fft_size))
    else:
        spelt = profile.lower().removeprefix("tdl").lstrip("-_")
        profile = next((name for name in PROFILES if name.lower() == spelt), profile)
        if profile not in PROFILES and not Path(profile).suffix and not Path(profile).exists():
            raise unknown_name("profile", profile, PROFILES)
        paths = PROFILES.get(profile) or read_profile(profile)
        prior = Prior(paths.delays * band.fft_size * spacing, paths.powers)
    if doppler is not None:
        doppler = (
            checks.number("--doppler", doppler, 0, 0.5 * spacing / SYMBOL_LENGTH) * SYMBOL_LENGTH / spacing
        )
    window = max(int(np.ceil(np.ptp(prior.delays) - 1e-9)) + 1, 2) if num_taps is None else num_taps
    checks.integer("The delay window in taps", window, 2, band.fft_size)
    return replace(prior, snr_db=snr_db, doppler=doppler, num_symbols=num_symbols), window


def pattern_report(out: Path, band: Band, prior: Prior, request: Request, saved: str) -> Report:
    """Design a pattern, save it or one of its rivals, and compare them all."""
    checks.choice("pattern", saved, PATTERNS)
    if out.suffix.lower() != ".json":
        raise InputError(f"A pilot pattern is saved as .json, got {out}.")
    count, streams, window = request.num_pilots, request.num_streams, request.num_taps
    rivals = {
        "uniform": pilots.uniform(band, count, num_streams=streams),
        "staggered": pilots.staggered(band, count, num_streams=streams),
        "random": pilots.random(band, count, num_streams=streams, seed=request.seed),
    }
    remarks = [
        "The staggered pattern's coherence is over its two symbols together, so it has twice the tones."
    ]
    try:
        rivals["difference-set"] = pilots.difference_set(band, count, num_streams=streams)
    except InputError as error:
        if saved == "difference-set":
            raise
        remarks.append(str(error))
    designed = pilots.design(band, prior=prior, **asdict(request))
    patterns = {"designed": designed} | {
        name: one.on_symbols(designed.symbols) for name, one in rivals.items()
    }

    def merit(pattern: Pattern) -> tuple[float, float]:
        return pilots.coherence(pattern, band, window), pilots.predicted_mse(pattern, band, prior)

    merits = {name: merit(pattern) for name, pattern in patterns.items()}
    draws = (
        pilots.random(band, count, num_streams=streams, seed=request.seed + n) for n in range(RANDOM_DRAWS)
    )
    median = np.median([merit(draw.on_symbols(designed.symbols)) for draw in draws], axis=0)
    merits[f"random, median of {RANDOM_DRAWS}"] = tuple(median)

    record = {"pattern": saved, **asdict(request), "coherence": merits[saved][0]}
    pilots.save_pattern(
        out, patterns[saved], band, record | {"snr_db": prior.snr_db, "mse": merits[saved][1]}
    )
    remarks.append(f"Subcarriers ({saved}): {patterns[saved].subcarriers}")
    if designed.symbols:
        remarks.append(f"Symbols: {list(designed.symbols)}")
    return Report(
        f"{count} pilots{f' for each of {streams} streams' if streams > 1 else ''} on {len(band)} of "
        f"{band.fft_size} subcarriers, for {window} taps, designed by {request.criterion}",
        *_table(merits, pilots.welch_bound(count, window), prior.snr_db),
        remarks,
        lambda: _figure("pattern_figure")(patterns, band, window, saved, prior.num_symbols),
    )


def angular_prior(
    shape: tuple[int, ...],
    azimuth: tuple[float, float],
    elevation: tuple[float, float],
    recording: Path | None,
    snr_db: float,
) -> AngularPrior:
    """From recorded array responses, each trace counting alike, or else from the angles."""
    if recording is None:
        return AngularPrior.sector(shape, azimuth, elevation if len(shape) > 1 else (0.0, 0.0), snr_db)
    loaded = load(recording)
    if loaded.kind not in (None, "array"):
        raise InputError(f"--recording needs array responses, but {recording} holds {loaded.describe()}.")
    scale = np.linalg.norm(np.nan_to_num(loaded.traces), axis=(1, 2), keepdims=True)
    return AngularPrior.learnt(shape, loaded.traces / np.where(scale > 0, scale, 1), snr_db)


def matrix_report(out: Path, prior: AngularPrior, count: int, criterion: str | None, seed: int) -> Report:
    """Design and save an FDD pilot matrix, and compare it with pilots that know nothing of the angles."""
    check_output(out)
    criterion = criterion or default_criterion(prior, count)
    designed = pilots.design_matrix(prior, count, criterion=criterion, seed=seed)
    save_arrays(out, {"pilots": designed, "array_shape": prior.array_shape})
    rng, antennas, beams = np.random.default_rng(seed), designed.shape[1], prior.likely_beams().shape[1]
    matrices: dict[str, Matrix] = {
        "designed": designed,
        "random antennas": np.eye(antennas)[rng.permutation(antennas)[:count]],
        "random phases": np.exp(2j * np.pi * rng.random(designed.shape)) / np.sqrt(antennas),
    }
    merits = {
        name: (pilots.matrix_coherence(P, prior), pilots.matrix_mse(P, prior)) for name, P in matrices.items()
    }
    return Report(
        f"{count} pilots from {antennas} antennas, for {beams} likely beams, designed by {criterion}",
        *_table(merits, pilots.welch_bound(count, beams), prior.snr_db),
        ["The MSE is for a channel that fills the whole prior. A sparse one within it is estimated better."],
        lambda: _figure("matrix_figure")(matrices, prior),
    )


def _table(
    merits: dict[str, tuple[float, float]], bound: float, snr_db: float
) -> tuple[list[str], list[list[str]]]:
    rows = [[name, f"{coherence:.3f}", f"{to_db(mse):.1f} dB"] for name, (coherence, mse) in merits.items()]
    return ["pattern", "coherence", f"predicted MSE at {snr_db:g} dB"], [
        *rows,
        ["Welch bound", f"{bound:.3f}", ""],
    ]


def _figure(name: str) -> Any:
    """Matplotlib is loaded only if a figure is wanted."""
    return import_object(f"chanest.studies.figures.pilots:{name}")
