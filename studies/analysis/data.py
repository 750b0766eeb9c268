"""A study's results as plain data."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from chanest import checks
from chanest.arrays import Array
from chanest.studies.analysis.tables import is_numeric, required_snr, varying
from chanest.studies.analysis.wording import RUN, Wording
from chanest.studies.loading.settings import Report
from chanest.studies.metrics import BER_METRICS, BLER_METRICS


class Example(NamedTuple):
    """The first trial at one SNR and sweep point: each receiver's arrays, by label."""

    snr_db: float
    swept: dict[str, Any]
    arrays: dict[str, dict[str, Array]]


@dataclass(frozen=True, repr=False, eq=False)
class ResultData:
    """What figures and reports are made from. Its subclass `Results` describes the attributes."""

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
    units: dict[str, str] = field(default_factory=dict)
    specs: dict[str, dict[str, Any]] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Results of {self.name}: {', '.join(self.table['metric'].unique())}; {len(self.table)} rows>"

    @cached_property
    def wording(self) -> Wording:
        """Writes the swept keys and their values."""
        units = {key: self.units.get(key, "") for key in self.swept}
        return Wording(self.table, units | {"snr_db": "dB"}, self.snr_name)

    @cached_property
    def x_key(self) -> str:
        """What figures and tables run along: `report.against`, the SNR, or the longest numeric sweep."""
        table, keys = self.table, varying(self.table, self.swept)
        if self.report.against in keys:
            return self.report.against
        if table["snr_db"].nunique() > 1 or not keys or self.report.against == "snr_db":
            return "snr_db"
        return max(keys, key=lambda key: (is_numeric(table[key]), key != RUN, table[key].nunique()))

    def required_snr(self, target_ber: float | None = None, target_bler: float | None = None) -> pd.DataFrame:
        """The SNR at which each receiver reaches a BER or a BLER, and its gap to `perfect`.

        Without arguments, the targets are those of the study's [report] table.
        """
        if target_ber is None and target_bler is None:
            target_ber, target_bler = self.report.target_ber, self.report.target_bler
        targets: dict[tuple[str, ...], float] = {}
        if target_ber is not None:
            targets[BER_METRICS] = checks.positive("target_ber", target_ber)
        if target_bler is not None:
            targets[BLER_METRICS] = checks.positive("target_bler", target_bler)
        return required_snr(self.table, self.swept, targets, self.perfect)
