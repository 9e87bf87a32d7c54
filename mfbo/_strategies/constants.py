"""The tuning values of the strategies. Costs are in units of one top-level run, and distances in units of the box."""

# The initial design. A larger one gives a better first model, and leaves less of the budget for the search.

LOWEST_LEVEL_DESIGNS = ((10, 1.5), (20, 0.5))
"""The lowest level starts with up to 10 designs per input for a cost of 1.5, or up to 20 for half of one."""
MAX_LOWEST_LEVEL_DESIGNS = 200
"""However cheap they are, since they slow every fit."""
MIDDLE_LEVEL_DESIGNS = 3
MIDDLE_LEVEL_COST = 0.75
"""A middle level starts with so many designs per coefficient of a plane, for at most this cost."""
MIN_BUDGET = 8
"""For a smaller budget, the costs above shrink in proportion."""
TOP_LEVEL_DESIGNS = 3
TOP_LEVEL_BUDGET_PARTS = 3
"""The top of a nested design gets so many, for at most one of so many parts of the budget."""
SINGLE_LEVEL_DESIGNS = 2
MAX_SINGLE_LEVEL_DESIGNS = 10
SINGLE_LEVEL_BUDGET_PARTS = 2
"""The same for a search on one level: designs per coefficient of a plane, their most, and the parts of the budget."""

# Rules for every strategy

MAX_CHEAP_RUNS = 20
"""The most cheaper runs that a strategy chooses per top-level run, because each choice takes time too."""
REPEAT_RADIUS = 1e-4
"""A run this near to an earlier one would only repeat it."""
LEAST_SUCCESS_SHARE = 0.5
"""A design whose chance of success is below this share of the campaign's rate is ruled out. A larger share wastes
fewer runs, and keeps further from an optimum on the edge of a region that fails."""
SPACE_FILLING_SAMPLES = 64
SPACE_FILLING_CANDIDATES = 256
"""A space-filling run is the furthest of so many new designs and the old ones, or of so many of a pool. More would be
slower, and drift to the corners."""
TYPICAL_DESIGNS = 128
"""Enough for a median or a mean over the space to about a tenth of the values' standard deviation."""

# The models

LINKS = ("averaged",)
"""Each member needs a joint Gaussian posterior, which a non-linear link does not give."""
KERNELS = ("matern52", "gaussian")
"""A rough one and a smooth one. Each further kernel would slow every ask."""
MIN_LIMITS_WIDTH = 1e-9
"""Keeps a constraint's bounds apart where they are equal, or a warp has rounded them together."""

# The automatic strategy

AUTO_LOWEST_LEVEL_DESIGNS = 6
"""It halves the lowest level's initial design, since the model places runs better, but not to fewer than these."""
AUTO_CHEAP_SPENDING = 1.0
"""Per top-level run, since only such a run can show that a cheap level misleads."""
FADED_RUNS = 3
FADED_CORRELATION = 0.4
"""The user is told that a level is not being used once so many top-level runs have passed without a run of its own,
if it more likely than not has less than this correlation with the top. That explains a sixth of the variance."""
SETTLED_GAIN = 1e-4
EXPLORATORY_GAIN = 0.3
"""Shares of the incumbent's lead over a typical design: a gain that is not worth a run, and what to look for then. A
wrong model would otherwise polish a local optimum for ever."""
EXPLORATORY_RADIUS = 0.02
"""How far such a search keeps from earlier runs, so that it tests the model."""

# Diverging histories. Smaller values stop a run sooner, and more often one that would have recovered.

FAR_BEHIND = 10.0
SPREAD_QUANTILE = 0.75
MIN_PEERS = 5
"""A run is far behind at so many spreads below the median of at least so many runs at its level. The spread is this
quantile of their distances from the median, which a few diverging runs do not move."""
STEP_GROWTH = 2.0
"""A diverging run's steps are this many times larger in its last third than in the third before."""

# Diagnostics

MIN_RUNS_TO_COMPARE = 3
"""Two runs are always perfectly correlated."""
MIN_RUNS_FOR_NOISE = 5
"""With fewer, any roughness passes for noise."""
INTERVAL = (0.05, 0.95)
"""The quantiles between which a figure is said to lie."""
BELIEF_TRUST = 0.6
"""The power of the links' likelihood in a result's figures. They are about the whole space, and the levels often differ
otherwise there than near the optimum, where the runs are."""
BELIEF_DRAWS = 1024
"""They give a mean to 3% of its standard deviation."""
DRAW_JITTER = 1e-8
"""The share of each variance that lets most joint covariances be factorised."""
MIN_RUNS_FOR_BOUND = 10
"""Fewer can all lie on one side of zero by chance."""
SURE_TO_PASS = 0.9
"""If one design has this chance of passing zero, that is no bound."""
GAIN_SAMPLES = 2048
GAIN_NEARBY_SAMPLES = 512
GAIN_LOG10_STEPS = (-2.5, -0.5)
"""The designs over which the expected gain is taken: from all over a box, and at these distances from the incumbent.
More would find more of the gain, and make a summary slower."""
GAIN_CONTENDERS = 256
"""The most promising of them are drawn jointly, in cubic time."""
GAIN_CHUNK = 512
"""The designs that are scored at once. It bounds the memory."""
