"""The engine of `doppler-sbl`. docs/methods/engine.md has the equations; this is where to find each step.

model, spectrum                  The Gaussian model, and the Doppler spectrum in it
comb, separable, scattered       Its exact posterior, for three forms of the sensing matrix
elements, iterative              The same for a few, and for many, pilots on any elements
priors, cluster_chain, learning  The powers and the noise
doppler_search, series, lines    The spectrum
path_spectra, path_posterior     A spectrum for each path, and the posterior under such spectra
path_filter                      The same for paths that are seen apart
weighted                         The posterior with a weight for each element, as soft symbols give
losses                           Snapshots that hold noise alone
engine, parts                    The schedule of those steps, and the parts that a user may replace
grid                             From a resource grid's pilots to the engine, and back to a response
tiles                            Overlapping stretches of a long axis
tuning                           The constants that belong to no part

The axes are B links, L sequences that share their statistics, o observed snapshots of m observations each,
N coefficients and K subcarriers. A cell is one resolution cell of the delay axis: one over the bandwidth.
"""

from importlib import import_module
from typing import Any

from chanest.plugins import submodule

__all__ = ["ClusterPrior", "DopplerLearner", "PowerEvidence", "Schedule", "SparsePrior", "Spectrum"]


def __getattr__(name: str) -> Any:
    # The engine takes long to load, and the channel models need only its spectra.
    if name in __all__:
        modules = {"DopplerLearner": "doppler_search", "Schedule": "engine", "Spectrum": "spectrum"}
        return getattr(import_module(f"{__name__}.{modules.get(name, 'priors')}"), name)
    return submodule(__name__, name)
