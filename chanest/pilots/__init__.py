"""Pilot patterns for OFDM and pilot matrices for antenna arrays: their design and their merit."""

from chanest.pilots.band import Band
from chanest.pilots.beams import AngularPrior, design_matrix, matrix_coherence, matrix_mse
from chanest.pilots.designer import design
from chanest.pilots.layouts import comb, difference_set, random, staggered, uniform
from chanest.pilots.pattern import Pattern
from chanest.pilots.prior import Prior
from chanest.pilots.quality import ambiguity, coherence, predicted_mse, welch_bound
from chanest.pilots.storage import load_pattern, save_pattern

__all__ = [
    "AngularPrior",
    "Band",
    "Pattern",
    "Prior",
    "ambiguity",
    "coherence",
    "comb",
    "design",
    "design_matrix",
    "difference_set",
    "load_pattern",
    "matrix_coherence",
    "matrix_mse",
    "predicted_mse",
    "random",
    "save_pattern",
    "staggered",
    "uniform",
    "welch_bound",
]
