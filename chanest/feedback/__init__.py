"""CSI feedback without Sionna: the NR codebooks, rank and CQI, prediction, and your own schemes."""

from chanest.feedback.base import Codebook, Scheme, Station, User
from chanest.feedback.cqi import CQI_TABLES, layer_sinr, select_cqi
from chanest.feedback.csi_predictor import CsiPredictor
from chanest.feedback.prediction import AutoregressivePredictor
from chanest.feedback.registry import make_scheme, register_scheme, scheme_names
from chanest.feedback.reporting import Csi, CsiReporting
from chanest.feedback.subbands import eigenvectors, sgcs, subband_count, subband_index

__all__ = [
    "CQI_TABLES",
    "AutoregressivePredictor",
    "Codebook",
    "Csi",
    "CsiPredictor",
    "CsiReporting",
    "Scheme",
    "Station",
    "User",
    "eigenvectors",
    "layer_sinr",
    "make_scheme",
    "register_scheme",
    "scheme_names",
    "select_cqi",
    "sgcs",
    "subband_count",
    "subband_index",
]
