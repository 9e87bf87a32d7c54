"""Which cheaper levels have earned their place in the automatic strategy's model."""

from mfbo.strategies.situation import Situation
from mfbo.strategies.surrogates import Surrogates

TRIAL_RUNS = 6
"""A level is judged once the level above it has this many runs."""
STANDARD_ERRORS = 2.0
"""It stays if its scale factor is this far from zero."""


def useful_levels(situation: Situation, surrogates: Surrogates) -> list[int]:
    """The levels to model and to run. The verdict is made anew each time, so a level can return."""
    levels = [level for level in range(situation.top + 1) if situation.having("done", [level]) or level == situation.top]
    while len(levels) > 1:
        links = surrogates.output(situation, "ar1", levels).estimates()[1:]
        weak = [
            below
            for below, link in zip(levels, links, strict=False)
            if link.rows >= TRIAL_RUNS and link.rho[0].abs() < STANDARD_ERRORS * link.covariance[0, 0].sqrt()
        ]
        if not weak:
            break
        levels.remove(weak[-1])
    return levels
