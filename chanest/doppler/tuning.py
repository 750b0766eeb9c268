"""The constants that steer `doppler-sbl`. They are the same for every grid and channel.

Those marked "fitted" were set on simulated TDL, CDL and sparse channels. The rest follow from their reasons.
"""

# A beam's powers are pooled over this many cells, and lean on the beam's level as if that were one sample.
# Both are fitted.
BEAM_SMOOTHING, BEAM_PRIOR = 2.0, 1.0
# In Hz, where the pilots cannot show it and `max_doppler` is not given. This is 30 km/h at 3.5 GHz.
ASSUMED_DOPPLER = 100.0
# With few samples, a mode counts towards the spectrum as its share of the power to this exponent (fitted).
MODE_WEIGHTING = 0.15

# --- A spectrum for each path ---

# It has this many lines for each Doppler shift that the record resolves, and at least so many.
LINES_PER_CELL, MIN_LINES = 4, 48
# Unless the fastest path turns by this many cycles over the record, all spectra look much alike.
OWN_SPECTRA_TURNS = 1.5
# A trace of the shared spectrum stays on every delay, for the paths that its own has overlooked.
MAX_SHARE = 0.998

# --- The error that comes of learning the powers ---

# So many cells are taken to hide in the noise while even the strongest is near it (fitted).
MISSED_CELLS = 3.0
# Beyond the pilots, the variance is multiplied by its own growth to this exponent (fitted).
EXTRAPOLATION_ERROR = 0.2
# The learnt powers fall short of the true ones by at most this factor, since a cell has about three delays.
MOST_SHORTFALL = 3.0

# --- Checks of the model against the pilots ---

# A further parameter must raise the log-likelihood by this much.
PARAMETER_COST = 2.0
# A departure of this many standard deviations is taken as real. Noise alone hardly ever gives it.
SIGNIFICANCE = 5.0
# A gain in log-likelihood that noise alone hardly ever gives, and one that it gives once in 10,000 tests.
DECISIVE, STRONG = 10.0, 7.0
# The standard deviations by which one of many coefficients must exceed its model to count as a new path.
NEW_PATH = 10.0
# A resolution cell with this SNR certainly holds a path, and one with that SNR shows its spectrum.
CERTAIN_CELL, STRONG_CELL = 20.0, 125.0
# A fit leaves remnants of a strong path at other delays, with up to this share of its power.
REMNANT = 1e-3
# A measured power may exceed the model's by this share, however many samples it rests on.
MODEL_SLACK = 0.2
# A noise variance or a Doppler shift that is this many times the stated one deserves a warning.
FAR_OFF = 2.0
# A profile that occupies this share of the delays that the pilots resolve has probably wrapped around.
CROWDED = 0.7
# Compressed sensing fails with more paths than half its pilots. It is unsafe from this share (fitted).
SPARSE = 0.4
# A sparse fit can still choose between two delays whose irregular pilots correlate less than this.
FULL_ALIAS = 0.9
# Doppler shifts alias from half a turn between pilot symbols on. A learnt spread may fall short of that.
FAST_TURN = 0.42
# The noise is measured in the emptiest share of the delays. With fewer pilots than this, none is empty.
QUIET_SHARE, QUIET_PILOTS = 0.25, 16
# Cells this far below the strongest do no harm at an alias, and are overlooked when the circle is cut.
DYNAMIC_RANGE = 1e-4
# The cost of a first path before zero, and after it, for each share of the circle that it lies away.
EARLY_COST, LATE_COST = 3.0, 1.5
# Soft symbols teach new statistics if they are worth this share of a slot that is evenly covered. Noise on
# a few of its symbols would pass for fast fading.
EVEN_SHARE = 0.7
# The subcarriers in NR's precoding bundles of two and four resource blocks, at whose edges jumps are sought.
BUNDLE_SIZES = (24, 48)

# --- The schedule ---

# The exponent of the fixed-point step, where the plain step crawls. Larger ones oscillate.
OVER_RELAXATION = 3.0
# The powers have settled once a pass changes the log-likelihood by less than this.
TOLERANCE = 0.1
# For delays, they have also settled if it changes by less than this for each degree of freedom.
SHARE_TOLERANCE = 0.2
# The same for the weights of a spectrum's lines.
LINE_TOLERANCE = 0.3
# The passes of a fixed point that starts near its end: for the lines of a path, and the powers of a beam.
REFINING_PASSES = 3
# The most passes of the searches that converge fast: for a spectrum's weights, and for paths off the grid.
SEARCH_PASSES = 12
# With paths still missing, a pulse's roll-off would drift. So it stays near a start until all are found.
ROLLOFF_STARTS, ROLLOFF_LEEWAY = (0.6, 0.4, 0.85), 0.12

# With soft symbols, the streams are solved in turn this many times. Each sweep gains about 15 dB.
STREAM_SWEEPS = 3

# --- Limits on the work ---

# The earlier slots whose data a stateful estimator keeps. They hold more samples than its pilots do.
CARRIED_SLOTS = 3

# The time kernel costs the cube of its length: the most snapshots of one record, and of a stateful window.
MAX_RECORD, MAX_WINDOW = 320, 128
# More snapshots than this can show a spectrum of any shape, and paths between the candidate delays.
LONG_RECORD = 8
# The most modes that a search looks at, and the most lines in a spectrum.
MAX_MODES, MAX_LINES = 32, 256
# The most paths with a spectrum of their own. The most pairs of modes that are solved for together, under
# such spectra or with soft symbols.
MAX_OWN_SPECTRA, MAX_PATH_MODES = 192, 1024
# The most paths off the grid, and the most pilots on a symbol for which they are sought.
MAX_PATHS, MAX_PATH_PILOTS = 12, 192
# Observations with no fast form are factored in stretches of at most this many, but of at least one slot.
MAX_DENSE, MIN_STRETCH = 768, 14
# Up to so many pilots on any elements, their covariance is factored. Up to so many on a symbol, a pattern
# that is the same on each symbol is solved in its eigenvectors.
FEW_PILOTS, FEW_TONES = 160, 64
# A window of fewer cells than this gets finer delays, by at most this factor.
FEW_CELLS, MAX_REFINEMENT = 48, 4
# The fewest pilots in a comb, and in one that may have a few gaps.
MIN_COMB, LONG_COMB = 3, 32
# With a dictionary that is a plain matrix: the cells to which a window beyond twice the cyclic prefix is cut,
# the least SNR for which a cell gets columns, and the most subcarriers on which the variance is computed.
WINDOW_CELLS, WEAKEST_CELL, MAX_PROBES = 64, 0.1, 48

# --- Rounding ---

# Less noise than this share of the signal's power cannot be told from none. Levinson's recursion loses
# more digits than an eigendecomposition.
NOISE_FLOOR, COMB_NOISE_FLOOR = 1e-10, 1e-7
# A mode whose power is this far below the noise's is left out.
NEGLIGIBLE = 1e-3
