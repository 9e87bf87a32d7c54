"""`ContinuousFidelityGP`: the options, the fidelity columns, the user's units, and the stored state."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from mfbo._hierarchy.observations import Observations, bounding_box, noise_policy, std_of
from mfbo._kriging.correlations import FAMILIES, NAMES
from mfbo._kriging.dense import held_out
from mfbo._kriging.likelihood import Hyperparameters, KrigingSystem
from mfbo._kriging.process import Process, Rescaled
from mfbo.kernels._levels import level_indices
from mfbo.models._base import MultiFidelityGP
from mfbo.models._checks import check_finite, is_column
from mfbo.models._constants import MAX_JOINT_ROWS
from mfbo.models._continuous.constants import COLUMN_PRIORS, FIDELITIES_FOR_A_POWER
from mfbo.models._continuous.estimates import ContinuousEstimates, describe
from mfbo.models._continuous.family import Vanishing
from mfbo.models._continuous.fitting import fit, kriging_system
from mfbo.models._continuous.process import ContinuousProcess
from mfbo.models._options import NOISES, correlations, one_of
from mfbo.models._state import State, StateValues
from mfbo.models._validation import CrossValidation, Folds, make_folds, report


class ContinuousFidelityGP(MultiFidelityGP):
    """The response at a target fidelity, plus an error that vanishes there at a fitted rate.

    The fidelity can take any value, and no run needs to be at the target. With mesh sizes and `target=0`, it
    extrapolates a mesh study.

    Args:
        train_X: `n x (d+k)` designs with one or two fidelity columns.
        train_Y: `n x 1` outputs.
        train_Yvar: `n x 1` known noise variances.
        input_transform: A BoTorch input transform. The model needs none, and reads the fidelities before it.
        outcome_transform: A BoTorch outcome transform. The model needs none.
        fidelity_feature: The index of the fidelity column.
        data_fidelities, iteration_fidelity: The same as `SingleTaskMultiFidelityGP` names them, for up to two columns.
        target: The fidelity at which there is no error: one number, or one for each column.
        kernel: `"matern52"`, `"matern52-tensor"`, `"gaussian"`, or `"auto"`.
        noise: `"none"`, `"learn"`, or `"auto"`, which learns it where the data clearly show noise and `train_Yvar` is
            not given.
    """

    _max_rows = MAX_JOINT_ROWS

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        *,
        fidelity_feature: int = -1,
        data_fidelities: Sequence[int] | None = None,
        iteration_fidelity: int | None = None,
        target: float | Sequence[float] = 1.0,
        kernel: str = "auto",
        noise: str = "auto",
    ) -> None:
        columns = list(data_fidelities or ())
        if iteration_fidelity is not None:
            columns.append(iteration_fidelity)
        columns = columns or [fidelity_feature]
        options = {"target": target, "kernel": kernel, "noise": noise}
        super().__init__(train_X, train_Y, train_Yvar, input_transform, outcome_transform, columns[0], options)
        width = train_X.shape[-1]
        self._columns = [column % width for column in columns if is_column(column, width)]
        if not len(columns) == len(set(self._columns)) <= min(2, width - 1):
            raise ValueError(f"The fidelities must be one or two of the {width} columns, and not all; got {columns}.")
        self._options["data_fidelities"] = self._columns
        self._design_columns = [column for column in range(width) if column not in self._columns]
        self._dim = len(self._design_columns)
        targets = np.atleast_1d(np.asarray(target, dtype=float))
        if targets.shape not in ((1,), (len(columns),)) or not np.isfinite(targets).all():
            raise ValueError(f"`target` must be a finite number, or one for each fidelity column, got {target!r}.")
        self._targets = np.resize(targets, len(columns)).tolist()
        self._correlations = correlations(kernel)
        self._noise = one_of("noise", noise, NOISES)
        if noise == "auto" and train_Yvar is not None:
            self._noise = "none"
        self.state = State(
            **dict.fromkeys(("offset", "scale", "family", "noise", "variance"), ()),
            **dict.fromkeys(("centre", "width"), (self._dim,)),
            reach=(len(columns),),  # the distance of the furthest row from each target
            theta=(2 * self._dim + len(COLUMN_PRIORS) * len(columns),),
        )

    @classmethod
    def construct_inputs(
        cls, training_data: SupervisedDataset, fidelity_features: Sequence[int] | None = None, **options: Any
    ) -> dict[str, Any]:
        """The constructor's arguments from a BoTorch data set, as Ax needs them."""
        return {**super().construct_inputs(training_data), "data_fidelities": fidelity_features, **options}

    @property
    def target_fidelity(self) -> float:
        return self._targets[0]

    @property
    def target_fidelities(self) -> dict[int, float]:
        return dict(zip(self._columns, [self.target_fidelity, *self._targets[1:]], strict=True))

    def _fidelities(self, column: Tensor) -> Tensor:
        check_finite("X", column.unsqueeze(-1))
        return column

    def _points(self, X: Tensor, training: bool = False) -> tuple[Tensor, Tensor]:
        """A process has one fidelity `s`, so a second one goes into `x`, after the designs."""
        x, s = super()._points(X, training)
        if x.shape[-1] not in (self._dim, X.shape[-1] - 1):
            raise UnsupportedError("This model takes no `input_transform` that adds or drops columns.")
        if len(self._columns) == 1:
            return x, s
        if x.shape[-1] > self._dim:  # only the last column has been dropped
            x = x[..., self._design_columns]
        copies = x.shape[-2] // max(X.shape[-2], 1)  # of each row, by an input transform
        second = X[..., self._columns[1], None].to(x).repeat_interleave(copies, dim=-2)
        return torch.cat([x, second], dim=-1), s

    def _distances(self, x: Tensor, s: Tensor) -> Tensor:
        """From the target, `batch x q x k`."""
        fidelities = torch.cat([s.unsqueeze(-1), x[..., self._dim :]], dim=-1)
        return (fidelities - fidelities.new_tensor(self._targets)).abs()

    def _features(self, units: StateValues, x: Tensor, s: Tensor) -> Tensor:
        """The kernel's `batch x q x (d+k)` inputs."""
        designs = (x[..., : self._dim] - torch.from_numpy(units["centre"])) / torch.from_numpy(units["width"])
        return torch.cat([designs, self._distances(x, s) / torch.from_numpy(units["reach"])], dim=-1)

    def _units(self, data: Observations) -> StateValues:
        centre, width = bounding_box(data.x[:, : self._dim])
        reach = self._distances(*_tensors(data)).amax(0).numpy()
        return {
            "centre": centre,
            "width": width,
            "reach": np.where(reach > 0, reach, 1.0),
            "offset": data.y.mean(),
            "scale": std_of(data.y) or abs(data.y[0]) or 1.0,
        }

    def _system(self, data: Observations, units: StateValues) -> KrigingSystem:
        u = self._features(units, *_tensors(data)).numpy()
        return kriging_system(u, (data.y - units["offset"]) / units["scale"], data.noise / units["scale"] ** 2)

    def _choose(self, data: Observations, search: bool) -> StateValues:
        """The state after a fit; without `search`, at starting values."""
        units = self._units(data)
        system = self._system(data, units)
        families = [Vanishing(each, self._dim, len(self._columns)) for each in self._correlations]
        noise = noise_policy(self._noise, replace(data, x=system.u))
        hyper = fit(system, families, noise, self._dim, search)
        family = NAMES.index(hyper.family.name)
        return units | {"family": family, "theta": hyper.theta, "noise": hyper.noise, "variance": hyper.variance}

    def _family(self, state: StateValues) -> Vanishing:
        return Vanishing(FAMILIES[int(state["family"])], self._dim, len(self._columns))

    def _solve(self, data: Observations) -> tuple[ContinuousProcess, StateValues]:
        """The posterior in standardised units, and the state that it was built from."""
        state = self.state.read() or self._choose(data, search=False)
        hyper = Hyperparameters(self._family(state), state["theta"], state["noise"], state["variance"], np.zeros(0))
        process = ContinuousProcess(self._system(data, state), hyper, *_tensors(data), partial(self._features, state))
        return process, state

    def _warn_of_few_fidelities(self, data: Observations) -> None:
        for column, distances in zip(self._columns, self._distances(*_tensors(data)).T, strict=True):
            if distances.min() > 0 and len(distances.unique()) < FIDELITIES_FOR_A_POWER:
                warnings.warn(
                    f"Column {column} has fewer than three fidelities, and none is the target. The rate of convergence "
                    "is then a guess, and so are predictions at the target. Add runs at another fidelity.",
                    stacklevel=1,
                )

    def _estimate(self, data: Observations) -> Process:
        self._warn_of_few_fidelities(data)
        self.state.store(self._choose(data, search=True))
        return self._build(data)

    def _build(self, data: Observations) -> Process:
        process, state = self._solve(data)
        return Rescaled(process, self._X.new_tensor([state["offset"]]), self._X.new_tensor([state["scale"]]))

    def estimates(self) -> ContinuousEstimates:
        """The fitted parameters, in the user's units."""
        _, state = self._solve(self._observations()[0])
        family = self._family(state)
        parameters = family.unpack(state["theta"])
        variance = state["variance"] * state["scale"] ** 2
        return ContinuousEstimates(
            variance=variance,
            kernel=family.name,
            ranges=torch.tensor(parameters.lengthscales * state["width"]),
            error_ranges=torch.tensor(parameters.error_lengthscales * state["width"]),
            powers=torch.tensor(parameters.powers),
            deviations=torch.tensor(parameters.stds * np.sqrt(2 * variance)),  # of a constant plus a process
            shares=torch.tensor(parameters.shares),
            noise=state["noise"] * variance,
        )

    def summary(self) -> str:
        """`estimates()` as text."""
        return describe(self.estimates(), self.target_fidelities)

    def cross_validate(self, folds: Folds = None, *, seed: int = 0) -> CrossValidation:
        """Predict each row, at its own fidelity, from the others; in closed form at the fitted covariance.

        Args:
            folds: None to leave out one row at a time, a number of random folds, or lists of rows.
            seed: Draws the random folds.
        """
        data, rows = self._observations()
        parts = make_folds(folds, rows, seed, "distinct rows")
        process, state = self._solve(data)
        errors, variances = np.hstack(held_out(process.regression, parts))
        held = np.concatenate(parts)
        scale = state["scale"]
        return report(rows[held], data.y[held], errors * scale, variances * state["variance"] * scale**2)


class LadderGP(ContinuousFidelityGP):
    """A campaign's model. Its fidelity column counts the levels, which lie at `distances` from perfection."""

    def __init__(
        self, train_X: Tensor, train_Y: Tensor, *arguments: Any, distances: Sequence[float], **options: Any
    ) -> None:
        options["target"] = 0.0
        super().__init__(train_X, train_Y, *arguments, **options)
        self._options["distances"] = list(distances)
        self._ladder = torch.tensor(distances, dtype=torch.float64)
        self.levels = torch.arange(len(distances), dtype=torch.float64)

    @property
    def target_fidelity(self) -> float:
        return float(self.levels[-1])

    def _fidelities(self, column: Tensor) -> Tensor:
        return self._ladder[level_indices(column, self.levels)]

    def _warn_of_few_fidelities(self, data: Observations) -> None:
        """A campaign predicts its top level and not the limit, so it needs no rate."""


def _tensors(data: Observations) -> tuple[Tensor, Tensor]:
    return torch.from_numpy(data.x), torch.from_numpy(data.s)
