"""The private names of BoTorch, GPyTorch, linear_operator and torch that the models and criteria use or override."""

from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.acquisition.analytic import _log_ei_helper
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor


def log_improvement(u: Tensor) -> Tensor:
    """The log of `E max(u + Z, 0)` for a standard normal `Z`, accurate far into the tail."""
    return _log_ei_helper(u)


def is_linear(outcome_transform: Any) -> bool:
    return outcome_transform._is_linear


def training_inputs(model: Any) -> Any:
    """Before the input transform, which BoTorch's own models apply to `train_inputs` in evaluation mode."""
    inputs = getattr(model, "_original_train_inputs", None)
    return getattr(model, "train_inputs", [None])[0] if inputs is None else inputs


class LogValued:
    """Tells BoTorch that an acquisition function returns logarithms."""

    _log = True


class SingleOutput:
    """A model with one output, whose `train_inputs` stay in the user's units."""

    _num_outputs = 1

    @property
    def gaussian(self) -> bool:
        """Whether its posterior is Gaussian, which BoTorch's cached factorisations need."""
        raise NotImplementedError

    @property
    def _supports_cache_root(self) -> bool:
        return self.gaussian

    def _set_transformed_inputs(self) -> None:
        pass

    def _revert_to_original_inputs(self) -> None:
        pass


class LoadHook:
    def on_load(self, state_dict: dict[str, Any], prefix: str) -> None:
        """With a copy of the user's dict, before this module and its submodules read it."""
        raise NotImplementedError

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        self.on_load(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)  # type: ignore[misc]


class ModuleHooks(LoadHook):
    """Sends torch's and GPyTorch's private calls to methods with plain names."""

    def on_change(self) -> None:
        """The hyperparameters may have changed."""
        raise NotImplementedError

    def on_conversion(self, convert: Callable[[Tensor], Tensor]) -> None:
        """In place of the conversion of every buffer by `.to()`."""
        raise NotImplementedError

    def _clear_cache(self) -> None:
        self.on_change()

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        self.on_conversion(fn)
        return self


class LazyCovariance(LinearOperator):
    """A covariance matrix that knows its diagonal, and computes the rest on first use."""

    def __init__(self, diagonal: Tensor, compute: Callable[[Tensor], Tensor]) -> None:
        super().__init__(diagonal, compute=compute)
        self._values, self._compute = diagonal, compute
        self._dense: LinearOperator | None = None

    def evaluate_kernel(self) -> LinearOperator:
        if self._dense is None:
            self._dense = DenseLinearOperator(self._compute(self._values).to(self._values))
        return self._dense

    def to_dense(self) -> Tensor:
        return self.evaluate_kernel().to_dense()

    def representation(self) -> tuple[Tensor, ...]:
        # Solves and products differentiate through the representation, so it has to be the whole matrix.
        return self.evaluate_kernel().representation()

    def representation_tree(self) -> Any:
        return self.evaluate_kernel().representation_tree()

    def _size(self) -> torch.Size:
        return torch.Size([*self._values.shape, self._values.shape[-1]])

    def _diagonal(self) -> Tensor:
        return self._values

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.to_dense() @ rhs

    def _getitem(self, *indices: Any) -> LinearOperator:
        return self.evaluate_kernel()._getitem(*indices)

    def _get_indices(self, *indices: Any) -> Tensor:
        return self.evaluate_kernel()._get_indices(*indices)

    def _expand_batch(self, batch_shape: Any) -> LinearOperator:
        return self.evaluate_kernel()._expand_batch(batch_shape)

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self.evaluate_kernel()._permute_batch(*dims)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self.evaluate_kernel()._unsqueeze_batch(dim)
