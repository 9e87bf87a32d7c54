"""The limits and tuning values of `Surrogate`. Those of its model are in `mfbo._hierarchy.constants`."""

MOST_LOWEST = 200_000  # rows at the lowest level, which is approximated
CHUNK = 2048  # designs are predicted this many at a time, which bounds the memory
FOLDS = 10  # each takes a whole fit
LONG = 0.9  # histories that reach this share of the longest one's length stand for the target in a validation

# Sobol indices take (d + 2) predictions a sample.
SOBOL_PREDICTIONS = 12_000
SOBOL_LOG2_SAMPLES = (8, 11)
LINE_POINTS = 64  # with one input, which only has to show that the prediction varies

# Warnings about the data. Lengths are shares of the span of an input's usual values.
FAR = 0.5  # a design to predict is far outside once it lies this far beyond them
STRAY_GAP = 20.0  # a training value is a stray beyond a gap this long, as after a slip of units or of a decimal point
STRAY_MARGIN = 0.1  # other tables may pass the usual values by this much, without being named too
FEWEST_USUAL = 5  # fewer values do not show what is usual

# Files before format 4.
UNLINKED_PRECISION = 1e12  # a campaign could save a level without a link; this precision of its prior held rho at zero
