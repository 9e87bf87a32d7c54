"""A search's hierarchy as a BoTorch model."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mfbo._hierarchy.constants import KEPT_ROWS
from mfbo._hierarchy.fit import fit_hierarchy
from mfbo._hierarchy.level_fit import LevelFit
from mfbo._hierarchy.links.draws import LinkDraws
from mfbo._hierarchy.links.posterior import sample_links
from mfbo._hierarchy.links.process import Average, Members
from mfbo._hierarchy.observations import Observations
from mfbo._hierarchy.search_cache import SearchCache, StoredFits
from mfbo._kriging.correlations import Array
from mfbo._kriging.process import Process, Rescaled, outer
from mfbo._kriging.threads import threads_for
from mfbo.models._covariance import floored_covariance, marginals
from mfbo.models._levelled import LevelledGP
from mfbo.models._spec import ModelSpec, tensors


class HierarchyModel(LevelledGP):
    """Fitted levels and `K` members of their links, as a BoTorch model of the warped outputs.

    Its posterior is the Gaussian with the mean and the covariance of the members' mixture.
    `ignored` is as for `Members`.
    """

    def __init__(
        self,
        fits: Sequence[LevelFit],
        links: Sequence[LinkDraws],
        fidelities: Sequence[float],
        ignored: int | None = None,
    ) -> None:
        levels = Observations.stacked([fit.solved.level.data for fit in fits])
        data = replace(levels, s=np.asarray(fidelities)[levels.s])
        super().__init__(*tensors(data), None, None, None, -1, {})
        self._set_levels(fidelities)
        self.fits, self.links = tuple(fits), tuple(links)
        self.warp = fits[-1].form.warp
        self._members = Members(fits, links, ignored)
        self.num_members = len(self._members)
        self._offsets = torch.tensor([fit.solved.frame.offset for fit in fits], dtype=torch.float64)
        self._scales = torch.tensor([fit.solved.frame.scale for fit in fits], dtype=torch.float64)
        self._cache = self._build(data)

    def _build(self, data: Observations) -> Process:
        return Rescaled(Average(self._members), self._offsets, self._scales)

    _estimate = _build

    def member_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `K x batch x q` means and `K x batch x q x q` covariances at `batch x q x (d+1)` runs."""
        x, s = self._points(X)
        points = self._members.project(x, s)
        covariance = floored_covariance(self._members.covariance(points, points), self._members.nugget[s])
        scale = self._scales[s]
        return self._offsets[s] + scale * points.mean, outer(scale, scale) * covariance

    @torch.no_grad()
    def means(self, x: Array) -> Array:
        """The top level's `n` warped means at `n x d` designs."""
        designs = torch.from_numpy(x)
        return marginals(self._process, designs, torch.full((len(x),), len(self.links)))[0].numpy()

    def link_correlations(self) -> Array:
        """The `K x m` products of the links' `r`, from each level to the top."""
        steps = [*(link.correlation.numpy() for link in self.links), np.ones(self.num_members)]
        return np.cumprod(steps[::-1], axis=0)[::-1].T

    def noise_std(self, position: int) -> float:
        """Of a warped run at one of the levels."""
        return float(self._members.noise[position].sqrt() * self._scales[position])

    def resampled(self, plenty: int, trust: float = 1.0) -> "HierarchyModel":
        """With members that are drawn anew from all its rows, by `sample_links` with these options."""
        with threads_for(KEPT_ROWS):
            return HierarchyModel(self.fits, sample_links(self.fits, plenty, trust=trust), self.levels.tolist())

    def without(self, position: int) -> "HierarchyModel":
        """What would be known without one level's runs. A middle level's links stay as they are."""
        with threads_for(KEPT_ROWS):
            if position:
                return HierarchyModel(self.fits, self.links, self.levels.tolist(), ignored=position)
            return HierarchyModel(self.fits, sample_links(self.fits, without_lowest=True), self.levels.tolist())


def fit_for_search(
    runs: Observations, spec: ModelSpec, stored: StoredFits, names: Sequence[Hashable]
) -> HierarchyModel:
    """Fit observations that are in the order of their runs. `stored` and `names` are as for `SearchCache`."""
    runs = replace(runs, s=np.searchsorted(spec.fidelities, runs.s))
    cache = SearchCache(runs, stored, names)
    with threads_for(KEPT_ROWS):
        fits = fit_hierarchy(runs, spec.choices.specs(runs.x.shape[1]), cache)
        return HierarchyModel(fits, cache.links(), spec.fidelities)
