"""Small hierarchies in one input."""

import numpy as np

from mfbo._hierarchy.observations import Observations
from mfbo._hierarchy.spec import Choices


def observations(*pairs):
    """From an `(x, y)` pair per level."""
    x = np.concatenate([np.asarray(x, dtype=float) for x, _ in pairs])
    s = np.concatenate([np.full(len(y), level) for level, (_, y) in enumerate(pairs)])
    y = np.concatenate([np.asarray(y, dtype=float) for _, y in pairs])
    return Observations(x.reshape(len(s), -1), s, y, np.zeros(len(s)))


def specs_of(count, *, tails=(), links=("linear",), kernels=("matern52",), noise="none", repeatable=False, dim=1):
    return Choices(tails, links, kernels, [noise] * count, repeatable).specs(dim)


def rough(x):
    return np.sin(9 * x) + 0.3 * np.abs(np.sin(23 * x))
