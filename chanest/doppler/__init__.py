"""The engine of `doppler-sbl`. docs/methods/engine.md has the equations; this is where to find each step.

model, spectrum             The Gaussian model, and the Doppler spectrum in it
comb, separable, scattered  Its exact posterior, for three forms of the sensing matrix
powers, clusters, learning  The powers and the noise
doppler_search, series      The spectrum, within simple families
lines                       The spectrum of a long record, in any shape
path_spectra                A spectrum for each path
path_filter                 The estimate under such spectra, of paths that are seen apart
path_posterior              The same through any A
weighted                    The posterior with a weight for each element, as soft symbols give
losses                      Snapshots that hold noise alone
engine                      The schedule of those steps: a state in, the next state out
grid                        From a resource grid's pilots to the engine, and back to a frequency response
tiles                       Overlapping stretches of a long axis
tuning                      The constants

The axes are B links, L sequences that share their statistics, o observed snapshots of m observations each,
N coefficients and K subcarriers. A cell is one resolution cell of the delay axis: one over the bandwidth.
"""
