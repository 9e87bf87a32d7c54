"""The model of an output that some levels do not report."""

from collections.abc import Sequence
from typing import Any

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor


class PartialModel(Model):
    """Extends a model of the `fidelities` that report an output. A run at any other shows nothing of it."""

    def __init__(self, model: Model, fidelities: Sequence[float]) -> None:
        super().__init__()
        self.model: Any = model
        self.num_members = getattr(model, "num_members", 1)
        self._fidelities = torch.tensor(fidelities, dtype=torch.float64)

    @property
    def num_outputs(self) -> int:
        return 1

    def posterior(self, X: Tensor, *arguments: Any, **options: Any) -> GPyTorchPosterior:
        """At `batch_shape x q x (d+1)` runs. The silent ones are independent of all others."""
        modelled, related = self._modelled(X)
        distribution = self.model.posterior(modelled, *arguments, **options).distribution
        covariance = torch.where(related, distribution.lazy_covariance_matrix.to_dense(), 0.0)
        return GPyTorchPosterior(MultivariateNormal(distribution.mean, DenseLinearOperator(covariance)))

    def member_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The same for each member of a search's model."""
        modelled, related = self._modelled(X)
        mean, covariance = self.model.member_moments(modelled)
        return mean, torch.where(related, covariance, 0.0)

    def _modelled(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The runs with the silent ones moved to the top level, and which pairs of them keep their covariance."""
        reports = torch.isin(X[..., -1], self._fidelities)
        fidelities = torch.where(reports, X[..., -1], self._fidelities[-1])
        related = (reports.unsqueeze(-1) & reports.unsqueeze(-2)) | torch.eye(X.shape[-2], dtype=torch.bool)
        return torch.cat([X[..., :-1], fidelities.unsqueeze(-1)], dim=-1), related
