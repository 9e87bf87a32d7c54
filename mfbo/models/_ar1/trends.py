"""Which trend the difference between the last two levels has, by marginal likelihood."""

from dataclasses import replace

import numpy as np
import torch

from mfbo.kriging.selection import LARGE
from mfbo.models._ar1.fitting import estimate, prior_of
from mfbo.models._ar1.level import Level, Solved
from mfbo.models._ar1.state import Fitted
from mfbo.models._regressors import DEGREES, Regressors


def log_evidence(level: Level, fitted: Fitted) -> float:
    """The level's log marginal likelihood at its fitted ranges, up to a constant that all polynomial trends share."""
    prior = prior_of(level)
    precisions = prior.precision.diagonal()
    loss = level.system(prior).settle(fitted.hyper, "restricted")[1]
    return float(np.log(precisions[precisions > 0]).sum() / 2 - loss)


def likeliest_trend(top: Solved) -> str:
    """The best of a level's constant trend and the richer ones that have fewer terms than it has rows.

    A kernel learns a nearly polynomial difference too, but from more rows. So a large level keeps its trend.
    """
    level, scores = top.level, {}
    for name in (name for name, degree in DEGREES.items() if degree):
        trend = Regressors.parse(name, name, torch.from_numpy(level.data.x))
        if trend.size < len(level.data) <= LARGE:
            rival = Level(replace(level.options, trend=trend), level.data, level.frame, level.below)
            scores[name] = log_evidence(rival, estimate(rival, None, search=True))
    if not scores or max(scores.values()) <= log_evidence(level, top.fitted):
        return "constant"
    return max(scores, key=scores.__getitem__)
