"""A fitted surrogate, on features."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from mfbo._hierarchy.ensemble import Ensemble
from mfbo._hierarchy.mixture import WarpedMixture
from mfbo._hierarchy.observations import last_rows
from mfbo._kriging.correlations import Array
from mfbo._kriging.threads import threads_for
from mfbo._surrogate.constants import CHUNK, LINE_POINTS, SOBOL_LOG2_SAMPLES, SOBOL_PREDICTIONS
from mfbo._surrogate.runs import Runs
from mfbo.models._spec import ModelSpec, Predictor


@dataclass(frozen=True)
class FittedRuns:
    """Runs, and the model that a spec makes of them."""

    runs: Runs
    spec: ModelSpec
    predictor: Predictor

    @classmethod
    def of(cls, runs: Runs, spec: ModelSpec) -> "FittedRuns":
        return cls(runs, spec, spec.fit(runs.data))

    def without(self, rows: np.ndarray) -> "FittedRuns":
        """A new fit, from the start, without the rows that this mask marks."""
        return self.of(replace(self.runs, data=self.runs.data[~rows]), self.spec)

    def outputs(self, level: int) -> Array:
        """Those of a level's runs; of histories, each one's latest."""
        data = self.runs.data
        return data.y[last_rows(data) if self.spec.kind == "space-time" else data.s == self.spec.fidelities[level]]

    def distribution(self, u: Array, level: int) -> WarpedMixture:
        """Of a new run at `q x width` features."""
        with threads_for(len(self.runs.data)):
            means, variances = self.predictor.moments(u, level)
        predictor = self.predictor
        warps = predictor.member_warps(level) if isinstance(predictor, Ensemble) else [predictor.warps[level]]
        return WarpedMixture(means, np.sqrt(variances), warps)

    def predict(self, u: Array, level: int, probabilities: tuple[float, ...] = ()) -> Array:
        """The `q` predictions at `q x width` features, and under them a row of quantiles for each probability."""
        parts = [np.zeros((1 + len(probabilities), 0))]
        for start in range(0, len(u), CHUNK):
            chunk = u[start : start + CHUNK]
            mixture = self.distribution(chunk, level)
            prediction = mixture.prediction(*self._reach(chunk, level))
            parts.append(np.array([prediction, *map(mixture.quantile, probabilities)]))
        return np.hstack(parts)

    def _reach(self, u: Array, level: int) -> Array:
        """The `2 x q` least and most outputs that runs vouch for."""
        if isinstance(self.predictor, Ensemble):
            return self.predictor.reach(u, level)
        seen = self.outputs(level)
        return np.repeat([[seen.min(initial=np.inf)], [seen.max(initial=-np.inf)]], len(u), axis=1)

    def total_indices(self) -> Array:
        """The total Sobol index of each variable in the top level's prediction."""
        box = self.runs.inputs.box
        top = len(self.runs.levels) - 1
        dim = len(box.names)

        def output(uniform: Array) -> Array:
            return self.predict(box.encode(box.from_uniform(uniform.T)), top)[0]

        if dim == 1:
            return np.array([float(np.ptp(output(np.linspace(0, 1, LINE_POINTS)[None])) > 0)])
        samples = 2 ** int(np.clip(np.log2(SOBOL_PREDICTIONS / (dim + 2)), *SOBOL_LOG2_SAMPLES))
        found = stats.sobol_indices(func=output, n=samples, dists=[stats.uniform()] * dim, rng=0)
        return found.total_order.clip(0, 1)
