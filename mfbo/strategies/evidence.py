"""Where the automatic strategy overrules its model: levels that do not help, and polishing too early or too long."""

import numpy as np
import torch

from mfbo.acquisition._base import Criterion
from mfbo.designs._samplers import SAMPLERS
from mfbo.models import RecursiveAR1GP
from mfbo.strategies.situation import LINK_RUNS, Entry, Situation
from mfbo.strategies.surrogates import Surrogates

TRIAL_RUNS = 6
"""A level is judged once the level above it has this many runs."""
STANDARD_ERRORS = 2.0
"""It stays if its scale factor is this far from zero."""
SPOT = 0.005
"""Designs this close, in units of the box and per input, are the same spot."""
EARLY_RUNS, EARLY_SHARE = 10, 0.3


def useful_levels(situation: Situation, surrogates: Surrogates) -> tuple[list[int], RecursiveAR1GP | None]:
    """The levels to model and to run, and their AR1 model unless only the top is left.

    The verdict is made anew each time, so a level can return.
    """
    counts = [len(situation.having("done", [level])) for level in range(situation.top)]
    levels = [k for k, count in enumerate(counts) if count >= (LINK_RUNS if any(counts[:k]) else 1)] + [situation.top]
    while len(levels) > 1:
        model = surrogates.output(situation, "ar1", levels)
        links = model.estimates()[1:]
        weak = [
            below
            for below, link in zip(levels, links, strict=False)
            if link.rows >= TRIAL_RUNS and link.rho[0].abs() < STANDARD_ERRORS * link.covariance[0, 0].sqrt()
        ]
        if not weak:
            return levels, model
        levels.remove(weak[-1])
    return levels, None


@torch.no_grad()
def early_margin(situation: Situation, criterion: Criterion) -> float:
    """The improvement to demand of the first top-level runs, as a fading share of the model's typical uncertainty.

    Those runs teach the model how the levels relate, which they cannot if they huddle around the first good design.
    The last two runs that the budget allows are exempt.
    """
    left = EARLY_RUNS - sum(each.level == situation.top for each in situation.entries)
    if left <= 0 or situation.remaining < 3 * situation.prices[-1]:
        return 0.0
    u = torch.from_numpy(situation.space.sample(64, np.random.default_rng(0), SAMPLERS["random"]))
    variances = criterion._objective(criterion._at(u, criterion.levels[-1]).unsqueeze(-2))[1]
    return EARLY_SHARE * left / EARLY_RUNS * float(variances.median().sqrt())


def margin_against_polishing(situation: Situation, entry: Entry) -> float:
    """The improvement to demand of another run in place of this one, or zero to let it stand.

    A model that is sure of a local optimum would run it again until the budget is gone. So a spot with `k` top-level
    runs in it gets only every `k`-th one, and the others look for a real gain, which also tests the model.
    """
    top = [each for each in situation.entries if each.level == situation.top]
    near = sum(np.sqrt(np.mean((each.u - entry.u) ** 2)) < SPOT for each in top)
    values = [each.values[0] for each in top if each.values]
    if near < 2 or not len(top) % near or len(values) < 2 or not isinstance(situation.model, str):
        return 0.0
    return 0.05 * float(np.max(values) - np.median(values))
