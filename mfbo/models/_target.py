"""A multi-fidelity model seen at its target fidelity."""

from operator import methodcaller
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import InputDataError
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.posteriors import Posterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from mfbo._upstream.botorch import SingleOutput
from mfbo.kernels._levels import join
from mfbo.models._checks import check_tensor


class TargetModel(SingleOutput, GP, GPyTorchModel, FantasizeMixin):
    """A single-fidelity BoTorch model over the `d` design columns. Get one from a model's `target()`."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model
        self.training = model.training

    @property
    def gaussian(self) -> bool:
        return self.model.gaussian

    @property
    def outcome_transform(self) -> Any:
        """Only one that is not linear, which is how BoTorch knows that the posterior is not Gaussian."""
        if self.gaussian:
            raise AttributeError("outcome_transform")
        return self.model.outcome_transform

    @property
    def likelihood(self) -> Any:
        return self.model.likelihood

    @property
    def batch_shape(self) -> torch.Size:
        return self.model.batch_shape

    @property
    def _rows(self) -> Tensor:
        """Which training rows are at the target fidelity, in every batch."""
        (X,) = self.model.train_inputs
        targets = self.model.target_fidelities
        at_target = (X[..., list(targets)] == X.new_tensor(list(targets.values()))).all(-1)
        return at_target.reshape(-1, X.shape[-2]).all(0)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The `batch_shape x n x d` designs that were run at the target fidelity."""
        return (self.model.train_inputs[0][..., self._rows, :][..., self.model._design_columns],)

    @property
    def train_targets(self) -> Tensor:
        """Their `batch_shape x n` outputs, after an outcome transform only if this model shows one."""
        targets = self.model.train_Y[..., 0] if self.gaussian else self.model.train_targets
        return targets[..., self._rows]

    def _complete(self, X: Tensor) -> Tensor:
        """Insert the target fidelities into `batch_shape x q x d` designs."""
        check_tensor(X)
        dim = len(self.model._design_columns)
        if X.dim() < 2 or X.shape[-1] != dim:
            raise InputDataError(
                f"`X` must be batch_shape x q x {dim}, got shape {tuple(X.shape)}. Leave out the fidelity column."
            )
        for column, target in sorted(self.model.target_fidelities.items()):
            X = join(X, X.new_tensor(target), column)
        return X

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The model's posterior at `batch_shape x q x d` designs."""
        posterior = self.model.posterior(self._complete(X), output_indices, observation_noise)
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def __call__(self, X: Tensor) -> MultivariateNormal:
        return self.model(self._complete(X))

    def forward(self, X: Tensor) -> MultivariateNormal:
        return self.model.forward(self._complete(X))

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> "TargetModel":
        """Condition on runs at the target fidelity, with `X` of shape `batch_shape x k x d`."""
        return TargetModel(self.model.condition_on_observations(self._complete(X), Y, noise))

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None) -> "TargetModel":
        if not self.gaussian:  # the targets have been transformed
            return TargetModel(self.model.get_fantasy_model(self._complete(inputs), targets, noise))
        return self.condition_on_observations(
            inputs, targets.unsqueeze(-1), None if noise is None else noise.unsqueeze(-1)
        )

    def subset_output(self, idcs: list[int]) -> "TargetModel":
        return TargetModel(self.model.subset_output(idcs))

    def custom_fit(self, mll: MarginalLogLikelihood, **kwargs: Any) -> MarginalLogLikelihood:
        return self.model.custom_fit(mll)

    def load_state_dict(self, state_dict: Any, strict: bool = True, *args: Any, **kwargs: Any) -> Any:
        return torch.nn.Module.load_state_dict(self, state_dict, strict=strict)

    def __reduce__(self) -> Any:
        return methodcaller("target"), (self.model,)  # keeps this private class's name out of pickles
