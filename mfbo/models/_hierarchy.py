"""A search's hierarchy as a BoTorch model."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from mfbo._hierarchy.constants import KEPT_ROWS
from mfbo._hierarchy.fit import fit_hierarchy
from mfbo._hierarchy.level import process_of
from mfbo._hierarchy.level_fit import LevelFit
from mfbo._hierarchy.observations import Observations
from mfbo._hierarchy.search_cache import SearchCache, StoredFits
from mfbo._kriging.process import Process
from mfbo._kriging.threads import threads_for
from mfbo.models._levelled import LevelledGP
from mfbo.models._spec import ModelSpec, tensors


class HierarchyModel(LevelledGP):
    """Fitted levels with linear links, as a BoTorch model of the warped outputs."""

    def __init__(self, fits: Sequence[LevelFit], fidelities: Sequence[float]) -> None:
        levels = Observations.stacked([fit.solved.level.data for fit in fits])
        data = replace(levels, s=np.asarray(fidelities)[levels.s])
        super().__init__(*tensors(data), None, None, None, -1, {})
        self._set_levels(fidelities)
        self.fits = tuple(fits)
        self.warp = fits[-1].form.warp
        self._cache = self._build(data)

    def _build(self, data: Observations) -> Process:
        return process_of([fit.solved for fit in self.fits])

    _estimate = _build


def fit_for_search(
    runs: Observations, spec: ModelSpec, stored: StoredFits, names: Sequence[Hashable]
) -> HierarchyModel:
    """Fit observations that are in the order of their runs. `stored` and `names` are as for `SearchCache`."""
    runs = replace(runs, s=np.searchsorted(spec.fidelities, runs.s))
    with threads_for(KEPT_ROWS):
        fits = fit_hierarchy(runs, spec.choices.specs(runs.x.shape[1]), SearchCache(runs, stored, names))
    return HierarchyModel(fits, spec.fidelities)
