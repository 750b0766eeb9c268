"""The results of a study: tables, figures and the report."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from chanest.errors import InputError
from chanest.studies.analysis.data import ResultData
from chanest.studies.analysis.tables import write_csv
from chanest.studies.analysis.wording import RUN
from chanest.studies.storage import folder as files
from chanest.text import PathLike, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results(ResultData):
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
        units: Of each swept key's values in the tables, or "".
        specs: Each receiver's name and options, by label.

    >>> from chanest.studies import run_study
    >>> results = run_study({"receivers": ["m-sbl"], "snr_db": [20], "trials": 2, "link": {"kind": "linear"}})
    >>> nmse = results.table.query("metric == 'rmse'")
    >>> bool(nmse["value"].item() < 0.01), int(nmse["trials"].item())
    (True, 2)
    """

    @cached_property
    def figures(self) -> "dict[str, Figure]":
        """Matplotlib figures by name, such as "ber". They are drawn on first use."""
        from chanest.studies.figures.gallery import draw_all

        return draw_all(self)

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
        write_text(out / files.REPORT, render_report(self, self.figures, images))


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
        units={
            key: unit
            for results in every
            for key, unit in results.units.items()
            if all(other.units.get(key) == unit for other in every if key in other.swept)
        },
        specs={label: spec for results in reversed(every) for label, spec in results.specs.items()},
    )
