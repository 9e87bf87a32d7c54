"""The fit of a hierarchy. `RecursiveAR1GP`, `Surrogate` and a search all call `fit_hierarchy`.

They differ in their specs, which fix or free each level's warp and link, and in their cache.
"""

import hashlib
from collections.abc import Sequence

from mfbo._hierarchy import constants
from mfbo._hierarchy.choice import Chain, add_level, may_be_rough
from mfbo._hierarchy.level_fit import LevelFit, fit_level
from mfbo._hierarchy.observations import Observations
from mfbo._hierarchy.parameters import LevelParameters
from mfbo._hierarchy.sparse import fit_sparse
from mfbo._hierarchy.spec import LevelSpec


class Cache:
    """What a fit may take from earlier ones. This one remembers nothing, and uses all rows.

    A level is stored under a *digest* of all that its fit and those of the levels below depend on.
    """

    def rows_to_fit(self, data: Observations, level: int) -> Observations:
        """The sorted rows, of all levels, from which this level is fitted."""
        return data

    def rows_to_keep(self, data: Observations) -> Observations:
        """The sorted rows on which the fitted levels are conditioned."""
        return data

    def fingerprint(self, rows: Observations, level: int) -> bytes:
        """Changes when this level must be fitted again to `rows_to_fit`."""
        return b""

    def recall(self, level: int, digest: int, rows: Observations, below: Chain) -> list[Chain] | None:
        """The chains up to this level, if they are stored under this digest."""
        return None

    def store(self, level: int, digest: int, chains: list[Chain]) -> None:
        pass

    def warm_start(self, level: int) -> LevelParameters | None:
        """An earlier fit, from which a level of many rows and without choices starts."""
        return None


def fit_hierarchy(data: Observations, specs: Sequence[LevelSpec], cache: Cache | None = None) -> tuple[LevelFit, ...]:
    """Fit each level, from the lowest up.

    Args:
        data: Observations whose `s` counts the levels from zero. They are sorted, unless the cache sorts them.
        specs: One for each level.
        cache: By default none.
    """
    cache = cache or Cache()
    hasher = hashlib.blake2b(digest_size=6)  # small enough for a float64 buffer
    chains = [Chain()]
    for level, spec in enumerate(specs):
        rows = cache.rows_to_fit(data, level)
        hasher.update(spec.fingerprint() + cache.fingerprint(rows, level))
        digest = int.from_bytes(hasher.digest())
        if recalled := cache.recall(level, digest, rows, chains[0]):
            chains = recalled
            continue
        if level == 0 and spec.sparse and (rows.s == 0).sum() > constants.LARGEST_EXACT:
            lowest = fit_sparse(rows, spec)
            data = Observations.stacked([lowest.rows, data[data.s > 0]])
            chains = [Chain((lowest,))]
        elif spec.has_choices:
            chains = add_level([chain.given(rows) for chain in chains], rows, spec)
        else:
            below = chains[0].given(rows).fits
            chains = [Chain((*below, fit_level(rows, spec, below, previous=cache.warm_start(level))))]
        cache.store(level, digest, chains)

    *lower, top = chains[0].given(cache.rows_to_keep(data)).fits
    if specs[-1].repeatable and may_be_rough(top):
        top = top.as_rough()
    return (*lower, top)
