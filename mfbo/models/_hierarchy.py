"""A search's hierarchy as a BoTorch model."""

from collections.abc import Sequence

import numpy as np

from mfbo._hierarchy.level import process_of
from mfbo._hierarchy.level_fit import LevelFit, warped
from mfbo._hierarchy.observations import Observations
from mfbo._kriging.process import Process
from mfbo.models._levelled import LevelledGP
from mfbo.models._spec import tensors


class HierarchyModel(LevelledGP):
    """Fitted levels with linear links, as a BoTorch model of the warped outputs."""

    def __init__(self, fits: Sequence[LevelFit], fidelities: Sequence[float]) -> None:
        rows = [warped(fit.rows, fit.form.warp) for fit in fits]
        s = np.repeat(fidelities, list(map(len, rows)))
        data = Observations(np.vstack([r.x for r in rows]), s, np.concatenate([r.y for r in rows]), np.zeros(len(s)))
        super().__init__(*tensors(data), None, None, None, -1, {})
        self._set_levels(fidelities)
        self.fits, self.warp = tuple(fits), fits[-1].form.warp
        self._cache = self._build(data)

    def _build(self, data: Observations) -> Process:
        return process_of([fit.solved for fit in self.fits])

    _estimate = _build
