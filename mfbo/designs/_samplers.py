"""Space-filling samples of the unit cube."""

import math
from collections.abc import Callable

import numpy as np
import scipy

from mfbo.designs._variables import Array

Sampler = Callable[[int, int, np.random.Generator], Array]


def latin_hypercube(count: int, dim: int, rng: np.random.Generator) -> Array:
    """The one of a few Latin hypercubes whose closest two points are furthest apart."""
    engine = scipy.stats.qmc.LatinHypercube(dim, rng=rng)
    if not 2 <= count <= 500:
        return engine.random(count)
    return max((engine.random(count) for _ in range(20)), key=lambda u: scipy.spatial.distance.pdist(u).min())


def sobol(count: int, dim: int, rng: np.random.Generator) -> Array:
    return scipy.stats.qmc.Sobol(dim, rng=rng).random_base2(math.ceil(math.log2(max(count, 1))))[:count]


SAMPLERS: dict[str, Sampler] = {
    "latin-hypercube": latin_hypercube,
    "sobol": sobol,
    "halton": lambda count, dim, rng: scipy.stats.qmc.Halton(dim, rng=rng).random(count),
    "random": lambda count, dim, rng: rng.random((count, dim)),
}
