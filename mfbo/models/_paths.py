"""Posterior sample paths, for BoTorch's `draw_matheron_paths` and `PathwiseThompsonSampling`."""

from typing import Any

import torch
from botorch.sampling.pathwise.paths import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor

from mfbo.models._base import MultiFidelityGP
from mfbo.models._target import TargetModel


class PosteriorPaths(SamplePath):
    """`sample_shape x batch_shape` differentiable functions, whose shape broadcasts against the batch shape of `X`."""

    def __init__(self, model: MultiFidelityGP | TargetModel, sample_shape: torch.Size) -> None:
        super().__init__()
        inner = model.model if isinstance(model, TargetModel) else model
        self._frozen = [inner._twin()]  # in a list, so that it does not become a submodule
        self._designs_only = isinstance(model, TargetModel)
        self._process = inner._process
        with torch.no_grad():
            self._errors = self._process.errors(torch.Size([*sample_shape, *model.batch_shape]))

    def forward(self, X: Tensor) -> Tensor:
        (model,) = self._frozen
        X = model.target()._complete(X) if self._designs_only else X
        points = self._process.project(*model._points(X))
        values = points.mean + self._errors(points)
        if model._warps_outputs:
            values = model.outcome_transform.untransform(values.unsqueeze(-1), X=X)[0].squeeze(-1)
        return values.to(X)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The models are not ensembles."""


@DrawMatheronPaths.register((MultiFidelityGP, TargetModel))
def _draw(model: MultiFidelityGP | TargetModel, *, sample_shape: torch.Size, **stock_samplers: Any) -> PosteriorPaths:
    return PosteriorPaths(model, sample_shape)
