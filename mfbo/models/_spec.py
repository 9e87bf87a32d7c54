"""From observations to a model. Searches, results and `Surrogate` all take this one way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from mfbo._hierarchy.ensemble import Ensemble
from mfbo._hierarchy.fit import fit_hierarchy
from mfbo._hierarchy.observations import Observations, last_rows
from mfbo._hierarchy.spec import Choices
from mfbo._hierarchy.warps import Identity, Warp, warped
from mfbo._kriging.correlations import Array
from mfbo._kriging.progress import working
from mfbo._kriging.threads import threads_for
from mfbo.models._ar1.model import RecursiveAR1GP
from mfbo.models._base import MultiFidelityGP
from mfbo.models._continuous.model import LadderGP
from mfbo.models._lmc.model import LMCGP
from mfbo.models._space_time.model import SpaceTimeGP


class SingleModel:
    """One of the BoTorch models of warped outputs, with the interface of an `Ensemble`."""

    def __init__(self, model: MultiFidelityGP, fidelities: Sequence[float], warp: Warp) -> None:
        self.model, self._fidelities = model, fidelities
        self.warps = [warp] * len(fidelities)

    @torch.no_grad()
    def moments(self, x: Array, level: int) -> tuple[Array, Array]:
        """The `1 x q` mean and variance of a new run at `q x d` designs."""
        X = torch.from_numpy(np.column_stack([x, np.full(len(x), self._fidelities[level])]))
        posterior: Any = self.model.posterior(X.unsqueeze(1), observation_noise=True)
        return posterior.mean.numpy().reshape(1, -1), posterior.covariance_matrix.numpy().reshape(1, -1)


Predictor = Ensemble | SingleModel


@dataclass(frozen=True)
class ModelSpec:
    """Which model to fit.

    Attributes:
        kind: `"auto"` for the hierarchy that chooses its warps and links, or the name of one of the BoTorch models.
        fidelities: Each level's value in the observations' `s`.
        choices: What `"auto"` may choose. `"space-time"` takes only its warps, and the other kinds its noise.
        distances: For `"continuous"`, how far each of all levels is from perfection.
    """

    kind: str
    fidelities: Sequence[float]
    choices: Choices
    distances: Sequence[float] | None = None

    def indexed(self, data: Observations) -> Observations:
        """Sorted observations, with positions in `fidelities` for `s`."""
        return replace(data, s=np.searchsorted(self.fidelities, data.s)).distinct()[0]

    def build(self, data: Observations, **options: Any) -> MultiFidelityGP:
        """The BoTorch model, not yet fitted. `"auto"` gives plain AR1."""
        X, Y = tensors(data)
        if data.noise.any():
            options["train_Yvar"] = torch.from_numpy(data.noise).unsqueeze(-1)
        if self.kind == "space-time":
            return SpaceTimeGP(X, Y, final_time=self.fidelities[-1], **options)
        if self.kind == "continuous":
            return LadderGP(X, Y, distances=self.distances or (), noise=self.choices.noise[-1], **options)
        options |= {"levels": self.fidelities, "noise": list(self.choices.noise)}
        if self.kind in ("auto", "ar1"):
            return RecursiveAR1GP(X, Y, **options)
        return LMCGP(X, Y, structure=self.kind, **options)

    def fit(self, data: Observations) -> Predictor:
        if self.kind != "auto":
            warp = warp_of(data, self.choices) if self.kind == "space-time" else Identity()
            return SingleModel(self.build(warped(data, warp)).fit(), self.fidelities, warp)
        data = self.indexed(data)
        try:
            with threads_for(len(data)), working(f"Fitting {len(data):,} runs"):
                return Ensemble.of(fit_hierarchy(data, self.choices.specs(data.x.shape[1])))
        except NotPSDError as error:
            raise ModelFittingError(f"The surrogate could not be fitted. {error}") from error


def tensors(data: Observations) -> tuple[Tensor, Tensor]:
    """The `n x (d+1)` inputs and `n x 1` outputs of a BoTorch model."""
    return torch.from_numpy(np.column_stack([data.x, data.s])), torch.from_numpy(data.y).unsqueeze(-1)


def warp_of(histories: Observations, choices: Choices) -> Warp:
    """The one that the runs' last values call for, extended to all their values."""
    if not choices.tails:
        return Identity()
    lasts = histories[last_rows(histories)]
    lasts = replace(lasts, s=np.zeros(len(lasts), dtype=int)).distinct()[0]
    one_level = replace(choices, kernels=choices.kernels[:1], noise=["auto"])
    (spec,) = one_level.specs(lasts.x.shape[1])
    (fit,) = fit_hierarchy(lasts, [replace(spec, sparse=False)])
    return fit.form.warp.moved(1.0, 0.0, histories.y)
