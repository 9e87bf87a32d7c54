"""What the models share: BoTorch's model contract, on top of a `Process`.

A user's `X` is `batch_shape x q x (d+1)`, in any dtype. `_points` splits it into the process's `batch_shape x q x d`
designs `x` and `batch_shape x q` fidelities `s`. Observations added after a fit extend the process, and their batch
dimensions are the model's `batch_shape`.
"""

import copy
import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import InputDataError, ModelFittingError, UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.utils.datasets import SupervisedDataset
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from linear_operator.operators import DenseLinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from mfbo._hierarchy.observations import Observations
from mfbo._kriging.process import Conditioned, Process
from mfbo._kriging.progress import working
from mfbo._kriging.threads import threads_for
from mfbo._upstream.botorch import ModuleHooks, SingleOutput, is_linear
from mfbo.models._checks import check_finite, check_tensor, check_training_data, is_column
from mfbo.models._constants import MAX_ROWS
from mfbo.models._covariance import joint
from mfbo.models._likelihood import DeferringLikelihood, Prediction
from mfbo.models._target import TargetModel

FORMAT_VERSION = 3


def as_float64(values: Tensor) -> Tensor:
    """The models compute in float64 on the CPU."""
    return values.to("cpu", torch.float64)


class _Added(NamedTuple):
    """Observations that a model was conditioned on after its fit, in the user's units."""

    X: Tensor
    Y: Tensor
    noise: Tensor | None


class MultiFidelityGP(SingleOutput, ModuleHooks, GP, GPyTorchModel, FantasizeMixin):
    """The base of the models. A subclass estimates hyperparameters, and turns them and the data into a `Process`.

    Hyperparameters live in buffers, so `state_dict` holds them and no data. Factorisations are rebuilt on demand.
    """

    _max_rows = MAX_ROWS

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None,
        input_transform: InputTransform | None,
        outcome_transform: OutcomeTransform | None,
        fidelity_feature: int,
        options: dict[str, Any],
    ) -> None:
        check_training_data(train_X, train_Y, train_Yvar, self._max_rows)
        width = train_X.shape[-1]
        if not is_column(fidelity_feature, width):
            raise ValueError(f"`fidelity_feature` must index one of the {width} columns, got {fidelity_feature!r}.")
        super().__init__()
        self.fidelity_feature = int(fidelity_feature) % width
        self._design_columns = [column for column in range(width) if column != self.fidelity_feature]
        self._options = options
        self._X = as_float64(train_X.detach()).clone()
        self._Y = as_float64(train_Y.detach()).clone()
        self._Yvar = None if train_Yvar is None else as_float64(train_Yvar.detach()).clone()
        # Empty, with the dtype and the device in which the user gets the training data back.
        self._like = train_X.new_empty(0) if train_X.is_floating_point() else self._X.new_empty(0)
        self._added: tuple[_Added, ...] = ()
        self._cache: Process | None = None
        self.likelihood = DeferringLikelihood().double().requires_grad_(False)
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION))
        # BoTorch tests for these attributes with hasattr, so None will not do.
        if input_transform is not None:
            if any(parameter.requires_grad for parameter in input_transform.parameters()):
                warnings.warn("The parameters of `input_transform` are used as they are, not fitted.", stacklevel=3)
            self.input_transform = input_transform.to(self._X)
            input_transform(self._X)  # one that is still in training mode learns its bounds here
            input_transform.eval()
        if outcome_transform is not None:
            self.outcome_transform = outcome_transform.to(self._X)
            outcome_transform(self._Y, None, X=self._X)
            outcome_transform.eval()

    @abstractmethod
    def _fidelities(self, column: Tensor) -> Tensor:
        """Check the values of the fidelity column, and put them in the process's terms."""

    @property
    @abstractmethod
    def target_fidelity(self) -> float:
        """The value of the fidelity column that `target()` predicts."""

    @property
    def target_fidelities(self) -> dict[int, float]:
        """The same by column, as BoTorch's `project_to_target_fidelity` takes it."""
        return {self.fidelity_feature: self.target_fidelity}

    def summary(self) -> str:
        """The fitted parameters as text."""
        raise NotImplementedError(f"{type(self).__name__} does not define summary().")

    @abstractmethod
    def _estimate(self, data: Observations) -> Process:
        """Fit the hyperparameters, and condition on the data at them."""

    @abstractmethod
    def _build(self, data: Observations) -> Process:
        """Condition on the data at the current hyperparameters, or at starting values before the first fit."""

    @working("Fitting")
    def fit(self) -> Self:
        """Estimate the hyperparameters, and return the model in evaluation mode.

        Raises:
            ModelFittingError: If the numerics break down. The hyperparameters are then as they were.
        """
        self._X, self._Y, self._Yvar = self._all_data()
        self._added = ()
        self.on_change()
        before = {name: value.clone() for name, value in self.state_dict().items()}
        try:
            with threads_for(len(self._X)):
                self._cache = self._estimate(self._observations()[0])
        except (NotPSDError, FloatingPointError) as error:
            self.load_state_dict(before)
            raise ModelFittingError(f"{type(self).__name__} could not be fitted. {error}") from error
        return self.eval()

    def custom_fit(self, mll: MarginalLogLikelihood, **kwargs: Any) -> MarginalLogLikelihood:
        """Make `fit_gpytorch_mll` call `fit`. Its closure and optimiser options do not apply."""
        self.fit()
        return mll.eval()

    def target(self) -> TargetModel:
        """A BoTorch model over the `d` design columns, at the target fidelity."""
        return TargetModel(self)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at any mix of fidelities.

        Args:
            X: `batch_shape x q x (d+1)`.
            output_indices: `None` or `[0]`, as the model has one output.
            observation_noise: `True` adds each row's noise and nugget, as conditioning on it would. A
                `batch_shape x q x 1` tensor gives the variances to add, in the units after `outcome_transform`.
            posterior_transform: Applied last.
        """
        if output_indices is not None and list(output_indices) != [0]:
            raise ValueError(f"`output_indices` must be [0] for a model with one output, got {output_indices}.")
        posterior: Posterior = GPyTorchPosterior(self._distribution(X, observation_noise))
        if self._warps_outputs:
            posterior = self.outcome_transform.untransform_posterior(posterior, X=X)
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def __call__(self, X: Tensor) -> MultivariateNormal:
        """The posterior distribution, in the units after `outcome_transform` if that is not linear."""
        prediction = self._distribution(X, False)
        prediction.with_noise = partial(self._distribution, X, True)
        return prediction

    def forward(self, X: Tensor) -> MultivariateNormal:
        """The prior distribution at `batch_shape x q x (d+1)` points, at the estimated parameters."""
        mean, covariance = self._process.prior(*self._points(X))
        return MultivariateNormal(mean.to(X), DenseLinearOperator(covariance.to(X)))

    def _distribution(self, X: Tensor, observation_noise: bool | Tensor) -> Prediction:
        process = self._process
        x, s = self._points(X)
        if isinstance(observation_noise, Tensor):
            noise = self._untransformed_noise(X, observation_noise).squeeze(-1)
        elif observation_noise:
            noise = process.noise(x, s) + process.nugget(x, s)
        else:
            noise = x.new_zeros(())
        like = X if X.is_floating_point() else x
        return Prediction(*joint(process, like, x, s, noise, batched=bool(self.batch_shape)))

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any) -> Self:
        """Condition the posterior exactly, at frozen hyperparameters. Gradients flow through `X` and `Y`.

        Args:
            X: `batch_shape x k x (d+1)`.
            Y: `sample_shape x batch_shape x k x 1`.
            noise: Variances that broadcast against `Y`, in the units after `outcome_transform`. By default each row
                gets the noise of its fidelity.

        Returns:
            A new model whose batch shape is `sample_shape x batch_shape`.
        """
        check_tensor(X)
        check_tensor(Y, "Y")
        if X.dim() < 2 or Y.shape[-2:] != (X.shape[-2], 1):
            raise InputDataError(
                f"`Y` must have one row per row of `X` and one column, got shapes {tuple(Y.shape)} and "
                f"{tuple(X.shape)}."
            )
        check_finite("X", X)
        check_finite("Y", Y)
        added = _Added(as_float64(X), as_float64(Y), None if noise is None else self._untransformed_noise(X, noise))
        process = self._extend(self._process, added)
        model = self._twin()
        model._added = (*self._added, added)
        model._cache = process
        return model

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None) -> Self:
        """`condition_on_observations` as `ModelListGP` calls it: transformed targets, without the last dimension."""
        Y = targets.unsqueeze(-1)
        if hasattr(self, "outcome_transform"):
            # Standardize gives one-dimensional targets a leading dimension of one.
            Y = self.outcome_transform.untransform(Y[0] if Y.shape[:-2] == (1,) else Y, X=inputs)[0]
        return self.condition_on_observations(inputs, Y, None if noise is None else noise.unsqueeze(-1))

    def _extend(self, process: Process, added: _Added) -> Process:
        if not added.X.shape[-2]:
            return process
        x, s = self._points(added.X, training=True)
        nugget = process.nugget(x, s)
        noise = process.noise(x, s) + nugget if added.noise is None else torch.maximum(added.noise[..., 0], nugget)
        Y, _ = self._warp(added.X, added.Y)
        return Conditioned(process, x, s, Y[..., 0], noise)

    def _twin(self) -> Self:
        """A model that shares this one's data and factorisation, and has its own hyperparameters."""
        model = object.__new__(type(self))
        for name, value in vars(self).items():  # torch keeps submodules, buffers and hooks in dicts and sets
            model.__dict__[name] = copy.copy(value) if isinstance(value, dict | set) else value
        for name, module in self.named_children():
            if name != "likelihood":
                model.add_module(name, copy.deepcopy(module))
        return model

    @property
    def _process(self) -> Process:
        if self._cache is None:
            with threads_for(len(self._X)):
                process = self._build(self._observations(with_added=False)[0])
            for added in self._added:
                process = self._extend(process, added)
            self._cache = process
        return self._cache

    def on_change(self) -> None:
        self._cache = None

    def _points(self, X: Tensor, training: bool = False) -> tuple[Tensor, Tensor]:
        """Split `batch x q x (d+1)` inputs into transformed designs and fidelities."""
        width = self._X.shape[-1]
        check_tensor(X)
        if X.dim() < 2 or X.shape[-1] != width:
            raise InputDataError(
                f"`X` must be a tensor of shape batch_shape x q x {width}, got shape {tuple(X.shape)}. Include the "
                "fidelity column, or use model.target() for designs alone."
            )
        X = as_float64(X)
        column = X[..., self.fidelity_feature]
        s = self._fidelities(column)
        fidelity_is_last = self.fidelity_feature == width - 1
        if hasattr(self, "input_transform"):
            rows = X.shape[-2]
            X = self.input_transform.preprocess_transform(X) if training else self.input_transform(X)
            if X.shape[-1] != width and not (fidelity_is_last and torch.equal(X[..., -1], column)):
                raise UnsupportedError("An `input_transform` that adds or drops columns must keep the fidelity last.")
            if X.shape[-2] != rows:  # as under InputPerturbation
                s = s.repeat_interleave(X.shape[-2] // rows, dim=-1)
        x = X[..., :-1] if fidelity_is_last else X[..., self._design_columns]
        return x, s

    @property
    def _warps_outputs(self) -> bool:
        """The models are equivariant under a linear `outcome_transform`, so only another kind is applied."""
        return hasattr(self, "outcome_transform") and not is_linear(self.outcome_transform)

    @property
    def gaussian(self) -> bool:
        return not self._warps_outputs

    def _warp(self, X: Tensor, Y: Tensor, Yvar: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        return self.outcome_transform(Y, Yvar, X=X) if self._warps_outputs else (Y, Yvar)

    def _untransformed_noise(self, X: Tensor, noise: Tensor) -> Tensor:
        """Check variances that are in the units after `outcome_transform`, and put them in the process's units."""
        if not noise.dim() or noise.shape[-1] != 1 or not (noise >= 0).all():
            raise InputDataError(f"Noise must be `batch_shape x q x 1` variances, got {noise}.")
        noise = as_float64(noise).expand(torch.broadcast_shapes(noise.shape, (*X.shape[:-1], 1)))
        if not hasattr(self, "outcome_transform") or self._warps_outputs:
            return noise
        return cast(Tensor, self.outcome_transform.untransform(torch.zeros_like(noise), noise, X=as_float64(X))[1])

    def _all_data(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """The training data and the observations added since."""
        if self.batch_shape:
            raise UnsupportedError("A batch of fantasy models has no single data set. Use the model it came from.")
        if not self._added:
            return self._X, self._Y, self._Yvar
        blocks = [_Added(self._X, self._Y, self._Yvar), *self._added]
        X = torch.cat([block.X for block in blocks]).detach()
        Y = torch.cat([block.Y for block in blocks]).detach()
        if self._Yvar is None:
            return X, Y, None
        noise = [self._usual_noise(block.X) if block.noise is None else block.noise.detach() for block in blocks]
        return X, Y, torch.cat(noise)

    def _usual_noise(self, X: Tensor) -> Tensor:
        return self._process.noise(*self._points(X.detach(), training=True)).unsqueeze(-1)

    def _observations(self, with_added: bool = True) -> tuple[Observations, np.ndarray]:
        """The data as the process sees them, and the training row that each came from."""
        X, Y, Yvar = self._all_data() if with_added else (self._X, self._Y, self._Yvar)
        with torch.no_grad():
            x, s = self._points(X, training=True)
            Y, Yvar = self._warp(X, Y, Yvar)
        check_finite("input_transform(train_X)", x)
        check_finite("outcome_transform(train_Y)", Y)
        noise = np.zeros(len(Y)) if Yvar is None else Yvar[:, 0].numpy()
        return Observations(x.numpy(), s.numpy(), Y[:, 0].numpy(), noise).distinct()

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, except for fantasy models."""
        if not self._added:
            return torch.Size()
        shapes = [part.shape[:-2] for added in self._added for part in added if part is not None]
        return torch.broadcast_shapes(*shapes)

    def _stacked(self, blocks: Sequence[Tensor]) -> Tensor:
        return torch.cat([block.expand(*self.batch_shape, -1, -1) for block in blocks], dim=-2)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """`batch_shape x n x (d+1)`, before `input_transform`."""
        return (self._stacked([self._X, *(added.X for added in self._added)]).to(self._like),)

    @property
    def train_Y(self) -> Tensor:
        """`batch_shape x n x 1` float64 outputs, before `outcome_transform`."""
        return self._stacked([self._Y, *(added.Y for added in self._added)])

    @property
    def train_targets(self) -> Tensor:
        """`batch_shape x n`, after `outcome_transform`."""
        Y = self.train_Y
        if hasattr(self, "outcome_transform"):
            Y = self.outcome_transform(Y, None, X=as_float64(self.train_inputs[0]))[0]
        return Y[..., 0].to(self._like)

    def set_train_data(self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True) -> None:
        """Replace the data, and keep the hyperparameters.

        Args:
            inputs: `n x (d+1)`, before `input_transform`.
            targets: `n` outputs after `outcome_transform`, like `train_targets`.
            strict: Whether their shapes must stay the same.
        """
        old_X, old_Y, Yvar = self._all_data()
        X = old_X if inputs is None else inputs
        if isinstance(X, tuple | list):
            X = X[0]
        check_tensor(X, "inputs")
        Y = old_Y
        if targets is not None:
            check_tensor(targets, "targets")
            Y = as_float64(targets.detach()).reshape(-1, 1)
            if hasattr(self, "outcome_transform"):
                Y, _ = self.outcome_transform.untransform(Y, X=as_float64(X))
        reshaped = X.shape != old_X.shape or Y.shape != old_Y.shape
        if reshaped and (strict or Yvar is not None or X.shape[-1] != old_X.shape[-1]):
            raise RuntimeError(
                f"Cannot change the data's shape from {tuple(old_X.shape)} to {tuple(X.shape)}. Other rows need "
                "strict=False, and a model without `train_Yvar`."
            )
        check_training_data(X, Y, Yvar, self._max_rows)
        self._points(X.detach(), training=True)  # refuses an unknown fidelity
        self._X, self._Y, self._Yvar = as_float64(X.detach()).clone(), Y.clone(), Yvar
        self._added = ()
        self.on_change()

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy, as the model has one output."""
        if list(idcs) != [0]:
            raise ValueError(f"`idcs` must be [0] for a model with one output, got {idcs}.")
        return self._twin()

    @classmethod
    def construct_inputs(
        cls, training_data: SupervisedDataset, fidelity_features: Sequence[int] | None = None, **options: Any
    ) -> dict[str, Any]:
        """The constructor's arguments from a BoTorch data set, as Ax needs them."""
        inputs = {**super().construct_inputs(training_data), **options}
        if fidelity_features is None:
            return inputs
        if len(fidelity_features) != 1:
            raise UnsupportedError(
                f"`fidelity_features` must name one column, got {fidelity_features}. ContinuousFidelityGP takes two."
            )
        return {**inputs, "fidelity_feature": fidelity_features[0]}

    def train(self, mode: bool = True) -> Self:
        """Set the mode. The transforms stay frozen, and the factorisation is kept on the way to evaluation."""
        if mode:
            self.on_change()
        self.training = self.likelihood.training = mode
        return self

    def on_conversion(self, convert: Callable[[Tensor], Tensor]) -> None:
        # Analytic acquisitions call `.to(X)`, which must not round the hyperparameters for good.
        self._like = convert(self._like)

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, *args: Any, **kwargs: Any) -> Any:
        """Take hyperparameters from a model with the same options, which may have had other data.

        The values are always copied into float64 and the transforms always take the loaded state, whatever `assign`
        and `keep_transforms` say.
        """
        return torch.nn.Module.load_state_dict(self, state_dict, strict=strict)

    def on_load(self, state_dict: dict[str, Any], prefix: str) -> None:
        version = int(state_dict.get(prefix + "format_version", FORMAT_VERSION))
        if version > FORMAT_VERSION:
            raise ValueError(f"`state_dict` has format {version}, newer than {FORMAT_VERSION}. Upgrade mfbo.")
        if version < FORMAT_VERSION:
            self._migrate(state_dict, prefix)
            state_dict[prefix + "format_version"] = torch.tensor(FORMAT_VERSION)

    def _migrate(self, state_dict: dict[str, Any], prefix: str) -> None:
        """Add what a `state_dict` of an earlier format lacks."""

    def __getstate__(self) -> dict[str, Any]:
        # Only arguments and hyperparameters, so that a pickle is small and independent of the classes' insides.
        transforms = {name: getattr(self, name, None) for name in ("input_transform", "outcome_transform")}
        data = {"train_X": self._X, "train_Y": self._Y, "train_Yvar": self._Yvar}
        return {
            "arguments": {**data, **transforms, **self._options, "fidelity_feature": self.fidelity_feature},
            "state_dict": dict(self.state_dict()),
            "added": [[None if part is None else part.detach() for part in added] for added in self._added],
            "like": self._like,
            "training": self.training,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        type(self).__init__(self, **state["arguments"])
        self.load_state_dict(state["state_dict"])
        self._added = tuple(_Added(*added) for added in state["added"])
        self._like = state["like"]
        self.train(state["training"])
