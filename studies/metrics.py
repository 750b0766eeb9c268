"""What the studies know about each metric: its name on an axis, its scale and its kind of interval."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

# Every evaluation stores this: 1 of 1 if the receiver raised an error, else 0 of 1.
FAILURE_RATE = "failure_rate"
BER_METRICS = ("ber", "ber_uncoded")
BLER_METRICS = ("bler",)


@dataclass(frozen=True)
class Metric:
    """How to treat a metric.

    Attributes:
        label: For axes.
        kind: "errors" is a share of bits or blocks, "share" any other value in [0, 1], "positive" has no
            ceiling, and "real" may be anything.
        scale: How it is drawn. It is always stored linear.
        higher_is_better: Which way a difference between receivers counts.
    """

    label: str
    kind: Literal["errors", "share", "positive", "real"] = "real"
    scale: Literal["linear", "log", "db"] = "linear"
    higher_is_better: bool = False


METRICS = {
    "ber": Metric("BER", "errors", "log"),
    "ber_uncoded": Metric("Uncoded BER", "errors", "log"),
    "bler": Metric("BLER", "errors", "log"),
    "rmse": Metric("NMSE (dB)", "positive", "db"),
    "rmse_smoothed": Metric("NMSE, smoothed (dB)", "positive", "db"),
    "tnrmse": Metric("TNRMSE", "positive", "log"),
    "spectral_efficiency": Metric("Spectral efficiency (bit/s/Hz)", "positive", higher_is_better=True),
    "goodput": Metric("Goodput (bit per resource element)", "positive", higher_is_better=True),
    "throughput": Metric("Throughput (Mbit/s)", "positive", higher_is_better=True),
    "sgcs": Metric("SGCS", "share", higher_is_better=True),
    **{f"sgcs_layer{n}": Metric(f"SGCS of layer {n}", "share", higher_is_better=True) for n in range(1, 5)},
    "rank": Metric("Mean rank", "positive", higher_is_better=True),
    "mcs": Metric("Mean MCS index", "positive", higher_is_better=True),
    "support_f1": Metric("Support F1", "share", higher_is_better=True),
    "support_f1_smoothed": Metric("Support F1, smoothed", "share", higher_is_better=True),
    "srr": Metric("Support recovery rate", "share", higher_is_better=True),
    "srr_smoothed": Metric("Support recovery rate, smoothed", "share", higher_is_better=True),
    "loss_detection_error": Metric("Loss detection error", "errors", "log"),
    "loss_detection_error_smoothed": Metric("Loss detection error, smoothed", "errors", "log"),
    "power_mse": Metric("NMSE of the powers (dB)", "positive", "db"),
    "power_decay": Metric("Decay exponent of the power error", higher_is_better=True),
    "err_var": Metric("Reported error variance (dB)", "positive", "db"),
    "feedback_bits": Metric("Feedback bits", "positive"),
    "feedback_rate": Metric("Feedback rate of a user (bit/s)", "positive"),
    "seconds": Metric("Estimator time per trial (s)", "positive", "log"),
    FAILURE_RATE: Metric("Share of trials that failed", "share"),
}


def metric(name: str) -> Metric:
    """A known metric, or a plain axis for any other."""
    return METRICS.get(name, Metric(name))


def in_order(names: Collection[str]) -> list[str]:
    """Metrics in the order of tables and reports."""
    return [name for name in METRICS if name in names] + sorted(set(names) - set(METRICS))
