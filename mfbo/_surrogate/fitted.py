"""A fitted surrogate, on features."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from mfbo._hierarchy.mixture import WarpedMixture
from mfbo._hierarchy.observations import last_rows
from mfbo._kriging.correlations import Array
from mfbo._kriging.threads import threads_for
from mfbo._surrogate.runs import Runs
from mfbo.models._spec import ModelSpec, Predictor

CHUNK = 2048
"""Designs are predicted this many at a time, which bounds the memory."""


@dataclass(frozen=True)
class FittedRuns:
    """Runs, and the model that a recipe makes of them."""

    runs: Runs
    recipe: ModelSpec
    predictor: Predictor

    @classmethod
    def of(cls, runs: Runs, recipe: ModelSpec) -> "FittedRuns":
        return cls(runs, recipe, recipe.fit(runs.data))

    def without(self, rows: np.ndarray) -> "FittedRuns":
        """A new fit, from the start, without the rows that this mask marks."""
        return self.of(replace(self.runs, data=self.runs.data[~rows]), self.recipe)

    def outputs(self, level: int) -> Array:
        """Those of a level's runs; of histories, each one's latest."""
        data, fidelity = self.runs.data, self.recipe.fidelities[level]
        return data.y[last_rows(data) if self.recipe.kind == "space-time" else data.s == fidelity]

    def distribution(self, u: Array, level: int) -> WarpedMixture:
        """Of a new run at `q x width` features."""
        with threads_for(len(self.runs.data)):
            means, variances = self.predictor.moments(u, level)
        return WarpedMixture(means, np.sqrt(variances), self.predictor.warps[level])

    def predict(self, u: Array, level: int, probabilities: tuple[float, ...] = ()) -> Array:
        """The `q` predictions at `q x width` features, and under them a row of quantiles for each probability."""
        seen, parts = self.outputs(level), [np.zeros((1 + len(probabilities), 0))]
        for start in range(0, len(u), CHUNK):
            mixture = self.distribution(u[start : start + CHUNK], level)
            prediction = mixture.prediction(seen.min(initial=np.inf), seen.max(initial=-np.inf))
            parts.append(np.array([prediction, *map(mixture.quantile, probabilities)]))
        return np.hstack(parts)

    def total_indices(self) -> Array:
        """The total Sobol index of each variable in the top level's prediction."""
        box, top = self.runs.inputs.box, len(self.runs.levels) - 1
        dim = len(box.names)

        def output(uniform: Array) -> Array:
            return self.predict(box.encode(box.from_uniform(uniform.T)), top)[0]

        if dim == 1:
            return np.array([float(np.ptp(output(np.linspace(0, 1, 64)[None])) > 0)])
        samples = 2 ** int(np.clip(np.log2(12_000 / (dim + 2)), 8, 11))
        found = stats.sobol_indices(func=output, n=samples, dists=[stats.uniform()] * dim, rng=0)
        return found.total_order.clip(0, 1)
