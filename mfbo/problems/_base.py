"""The base of the test functions."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from botorch.test_functions.synthetic import SyntheticTestFunction
from torch import Tensor


class MultiFidelityProblem(SyntheticTestFunction):
    """A BoTorch test function to minimise, whose last input is the level, counted from zero.

    Args:
        noise_std: The standard deviation of noise added at every level.
        negate: Whether to negate the values, for maximisation.
        dtype: The type of `bounds`.

    Attributes:
        design_bounds: A `(low, high)` pair per design variable.
        costs: The cost of a run at each level.
    """

    design_bounds: Sequence[tuple[float, float]]
    costs: Sequence[float] = (0.1, 0.9)
    _best_design: tuple[float, ...] | None = None

    def __init__(self, noise_std: float | None = None, negate: bool = False, dtype: torch.dtype = torch.double) -> None:
        top = float(len(self.costs) - 1)
        self.dim, self._bounds = len(self.design_bounds) + 1, [*self.design_bounds, (0.0, top)]
        self.continuous_inds, self.discrete_inds = list(range(self.dim - 1)), [self.dim - 1]
        self._optimizers = None if self._best_design is None else [(*self._best_design, top)]
        super().__init__(noise_std=noise_std, negate=negate, dtype=dtype)

    @abstractmethod
    def _levels(self, x: Tensor) -> list[Tensor]:
        """Each level's `batch_shape` values at `batch_shape x d` designs."""

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return torch.stack(self._levels(X[..., :-1]), dim=-1).gather(-1, X[..., -1:].long()).squeeze(-1)

    @property
    def functions(self) -> list[Callable[[np.ndarray], float]]:
        """One function of a design per level, for `minimize`."""
        return [partial(self._run, level) for level in range(len(self.costs))]

    def _run(self, level: int, x: np.ndarray) -> float:
        return float(self(torch.tensor([[*x, level]], dtype=torch.float64)))
