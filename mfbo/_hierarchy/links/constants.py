"""The prior on a link, and the tuning values of its sampler.

A table maps quantiles of the prior to values. Between its entries, the log of the value is uniform.
"""

# The correlation r.
UNEXPLAINED = {0.0: 1e-8, 0.05: 2e-3, 0.2: 0.03, 0.5: 0.2, 0.95: 1.0, 1.0: 1.0}
"""`1 - r^2` between the lowest level and the top. The median `r` is 0.9, about that of the public pools. One link in
twenty is all but exact, as between fine meshes, and one in twenty is absent."""
REVERSED = 1e-4
"""The chance that `r` is negative. Near an optimum, a few runs often line up the wrong way by chance, and a reversed
link promises so much at the worst designs that a posterior chance of a few in a hundred would send a run there."""
RHO_PLAY = 0.3
"""Rho's relative std around what `r` and the scale give it, over `sqrt(1 - r^2)`. By chance alone, a smooth difference
has about this correlation with the level below."""

# The scale.
SCALE_STD = 1.5
"""Of its log, around the value that gives the level's rows their variance. So units do not matter, and the prior is
nearly flat wherever two rows leave the scale open."""

# The difference's kernel.
INHERITED = 0.5
"""The chance that its lengthscales lie around the lowest level's, and not around the default. The inputs that matter
to a level often matter to its error too."""
LONGEST_INHERITED = 2.0
"""In logs above the default, since an input that the lowest level ignores may still matter to a better one."""
COMMON_STD = 0.7
SEPARATE_STD = 0.6
"""Of a factor on all lengthscales and of one on each, in logs. Wider priors would need more particles."""
POLYNOMIAL = {0.0: 1e-4, 0.5: 0.05, 0.85: 1.0, 1.0: 1e6}
"""Its weight over the stationary part's. A polynomial is most uncertain in the corners, and would draw a search there
if it were likely. The long tail is for the errors of smooth solvers, which a few runs can show to be nothing else."""
QUADRATIC = {0.0: 0.01, 1.0: 10.0}
"""Its weight over the plane's. Each is at least plausible."""
ROUGHNESS = {0.0: 1e-12, 0.25: 1e-6, 0.35: 0.01, 1.0: 3.0}
"""Over the smooth part's variance. A third of the differences have next to none, as a smooth solver's."""
NOISE = {0.0: 1e-6, 0.1: 1e-3, 0.95: 10.0, 1.0: 1e3}
"""The same for a level that is known to be noisy."""
SHARED = 0.5
"""The chance that the level above has a middle level's roughness too. Otherwise it is noise."""
PAIRS = 32
"""The pairs of designs from which a kernel's variance over the space is estimated. It only places the prior."""

# Many rows.
MANY_ROWS = 32
"""With more, a level's kernel is the fitted one. They leave little doubt about it, and a sampler would be slow."""
LIKELIHOOD_ROWS = 64
"""The most rows that judge a link. They fix its scale to about a tenth."""

# The sampler.
PARTICLE_ROWS = 2048
PARTICLES = (32, 256)
"""Particles times rows, and the least and most particles. More rows make each dearer, and leave fewer modes."""
EFFECTIVE_SHARE = 0.5
"""Of the particles, after each step of the tempering. A larger share is more accurate, and takes more steps."""
MOST_STEPS = 30
"""It bounds the time. Only an all but exact link needs so many."""
SWEEPS = 3
"""Metropolis moves after each step, to part the copies that resampling makes."""
FIRST_STRIDE = 0.7
ACCEPTANCE = 0.3
"""The size of a move, in the particles' standard deviations, and the share of accepted moves to which it adapts."""
PROPOSAL_WIDENING = 1.1
LEAST_PROPOSAL_STD = 0.01
"""Particles understate the spread of their posterior, and copies of one have none."""

# The members.
MEMBER_ROWS = 1024
MEMBERS = (4, 16)
"""Members times the rows above the lowest level, and the least and most. An ask takes longer with each."""
PLENTY = 2
"""A result takes so many times more, so that the ends of a 90% interval have about two members beyond them."""

# Rounding.
NUGGET = 1e-11
"""Of a difference's variance. It covers rows that are added after the links were drawn."""
LEAST_VARIANCE = 1e-6
"""Of a unit kernel over some designs, which may all be the same."""
