"""The results of a study: tables, figures and the report."""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from chanest import checks
from chanest.arrays import Array
from chanest.errors import InputError
from chanest.studies.loading.settings import Report
from chanest.studies.reporting.tables import is_numeric, required_snr, varying, write_csv
from chanest.studies.storage import folder as files
from chanest.studies.storage.store import Store
from chanest.text import PathLike, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RUN = "run"  # the column that tells overlaid results apart


class Example(NamedTuple):
    """The first trial at one SNR and sweep point: each receiver's arrays, by label."""

    snr_db: float
    swept: dict[str, Any]
    arrays: dict[str, dict[str, Array]]


@dataclass(frozen=True, repr=False, eq=False)
class Results:
    """What `run_study` and `load_results` return.

    Attributes:
        name: The study's.
        description: The study's one line.
        table: receiver, snr_db, the swept keys, metric, value, ci_low, ci_high, trials. Values are linear.
        counts: The same rows with the summed numerator and denominator, such as bit errors and bits.
        differences: Each receiver minus each later one, paired by trial.
        curves: Metrics against the time step.
        examples: The first trial, for the figures that show one.
        receivers: The labels, in the study's order.
        references: The labels of those that know what no real receiver can.
        perfect: The label of `perfect`, if it ran.
        swept: The swept keys.
        snr_name: What `snr_db` measures.
        report: The study's [report] table.
        notes: Facts about the set-up.
        warnings: Failures, and whatever else deserves a second look.
        versions: Of the packages that ran the trials.
        study_files: The text that reproduces each run, by name.
    """

    name: str
    description: str
    table: pd.DataFrame
    counts: pd.DataFrame
    differences: pd.DataFrame
    curves: pd.DataFrame
    examples: list[Example]
    receivers: list[str]
    references: list[str]
    perfect: str | None
    swept: list[str]
    snr_name: str
    report: Report
    notes: list[str]
    warnings: list[str]
    versions: dict[str, str]
    study_files: dict[str, str]

    def __repr__(self) -> str:
        return f"<Results of {self.name}: {', '.join(self.table['metric'].unique())}; {len(self.table)} rows>"

    @cached_property
    def figures(self) -> "dict[str, Figure]":
        """Matplotlib figures by name, such as "ber". They are drawn on first use."""
        from chanest.studies.figures.gallery import draw_all

        return draw_all(self)

    @cached_property
    def x_key(self) -> str:
        """What figures and tables run along: `report.against`, the SNR, or the longest numeric sweep."""
        table, keys = self.table, varying(self.table, self.swept)
        if self.report.against in keys:
            return self.report.against
        if table["snr_db"].nunique() > 1 or not keys or self.report.against == "snr_db":
            return "snr_db"
        return max(keys, key=lambda key: (is_numeric(table[key]), key != RUN, table[key].nunique()))

    def required_snr(self, target_ber: float | None = None) -> pd.DataFrame:
        """The SNR at which each receiver reaches a BER, and its gap to `perfect`."""
        target = self.report.target_ber if target_ber is None else checks.positive("target_ber", target_ber)
        return required_snr(self.table, self.swept, target, self.perfect)

    def save(self, folder: PathLike) -> None:
        """Write the tables, the figures and report.html."""
        from chanest.studies.figures.style import save_figure
        from chanest.studies.reporting.report import render_report

        out = Path(folder).expanduser()
        write_csv(self.table, out / "results.csv")
        tables = {"counts": self.counts, "differences": self.differences, "curves": self.curves}
        for name, table in {**tables, "required_snr": self.required_snr()}.items():
            if not table.empty:
                write_csv(table, out / f"{name}.csv")
        images = {
            stem: save_figure(figure, out / files.FIGURES / stem) for stem, figure in self.figures.items()
        }
        write_text(out / files.REPORT, render_report(self, images))


def load_results(folder: PathLike) -> Results:
    """Read a result folder, even one whose run was cut short or is still going. No user's code is run."""
    from chanest.studies.reporting.summary import summarise

    path = Path(folder).expanduser()
    manifest = files.read_manifest(path)
    if not os.path.isfile(path / files.COUNTS):
        raise InputError(f"{path} has no {files.COUNTS}, which holds its counts.")
    with closing(Store(path / files.COUNTS, create=False)) as store:
        return summarise(manifest, store)


def overlay(runs: Mapping[str, Results] | Sequence[Results]) -> Results:
    """Several results as one, told apart by a `run` column. A dict gives each run its name."""
    named = dict(runs) if isinstance(runs, Mapping) else {results.name: results for results in runs}
    if not named or len(named) < len(runs):
        raise InputError("overlay needs one or more results with different names; pass a dict to name them.")
    every = list(named.values())
    swept = list(dict.fromkeys([RUN, *(key for results in every for key in results.swept)]))

    def stacked(attribute: str) -> pd.DataFrame:
        tables = [getattr(results, attribute).assign(**{RUN: name}) for name, results in named.items()]
        own = [column for column in tables[0] if column not in swept]
        split = own.index("snr_db") + 1
        table = pd.concat([table for table in tables if not table.empty] or tables, ignore_index=True)
        return table.reindex(columns=[*own[:split], *swept, *own[split:]])

    def joined(attribute: str) -> list[str]:
        return list(dict.fromkeys(item for results in every for item in getattr(results, attribute)))

    snr_names = list(dict.fromkeys(results.snr_name for results in every))
    mixed = [f"The runs measure different SNRs: {', '.join(snr_names)}."] if len(snr_names) > 1 else []
    packages = dict.fromkeys(package for results in every for package in results.versions)
    return replace(
        every[0],
        name=", ".join(named),
        description="",
        **{attribute: stacked(attribute) for attribute in ("table", "counts", "differences", "curves")},
        examples=[],
        receivers=joined("receivers"),
        references=joined("references"),
        perfect=next((results.perfect for results in every if results.perfect), None),
        swept=swept,
        snr_name=" or ".join(snr_names),
        notes=[f"{name}: {text}" for name, results in named.items() for text in results.notes],
        warnings=mixed + [f"{name}: {text}" for name, results in named.items() for text in results.warnings],
        versions={
            p: ", ".join(dict.fromkeys(r.versions[p] for r in every if p in r.versions)) for p in packages
        },
        study_files={name: text for name, results in named.items() for text in results.study_files.values()},
    )
