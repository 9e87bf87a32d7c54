"""`ContinuousFidelityGP`."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from mfbo._hierarchy.observations import Observations, bounding_box, noise_policy, spread
from mfbo._hierarchy.priors import weak_shape, weak_squares
from mfbo._kriging.averaging import modes_of, widening
from mfbo._kriging.correlations import FAMILIES, NAMES
from mfbo._kriging.dense import held_out
from mfbo._kriging.likelihood import Hyperparameters, KrigingSystem
from mfbo._kriging.process import Process, Rescaled
from mfbo._kriging.regression import Prior, expected_variance, training_nugget
from mfbo._kriging.selection import Selection
from mfbo.kernels._levels import level_indices
from mfbo.models._base import MultiFidelityGP
from mfbo.models._checks import check_finite
from mfbo.models._continuous.family import CENTRE, Vanishing
from mfbo.models._continuous.process import Refinement
from mfbo.models._options import NOISES, correlations, one_of
from mfbo.models._state import State
from mfbo.models._validation import CrossValidation, Folds, make_folds, report

Values = dict[str, Any]
TOLERANCE, PROBES, DRAWS = 0.03, 32, 16


@dataclass(frozen=True)
class ContinuousEstimates:
    """A value is the target response plus, for each fidelity column, an error that falls as a power of the distance.

    Attributes:
        variance, kernel, ranges: Of the target response.
        error_ranges: The `d` length scales of the errors.
        powers: The rate for each column: 2 for a method of second order, if the column is a mesh size.
        deviations: Each error's standard deviation at the furthest fidelity seen, apart from `shares`.
        shares: The share of the target response's own variation that each error adds there.
        noise: The fitted noise variance.
    """

    variance: float
    kernel: str
    ranges: Tensor
    error_ranges: Tensor
    powers: Tensor
    deviations: Tensor
    shares: Tensor
    noise: float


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

    _max_rows = 5000
    _counts_levels = False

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
        named = [*(data_fidelities or ()), *([] if iteration_fidelity is None else [iteration_fidelity])]
        columns, options = named or [fidelity_feature], {"target": target, "kernel": kernel, "noise": noise}
        super().__init__(train_X, train_Y, train_Yvar, input_transform, outcome_transform, columns[0], options)
        width = train_X.shape[-1]
        self._columns = [
            column % width for column in columns if isinstance(column, int | np.integer) and -width <= column < width
        ]
        if not len(columns) == len(set(self._columns)) <= min(2, width - 1):
            raise ValueError(f"The fidelities must be one or two of the {width} columns, and not all; got {columns}.")
        targets = np.atleast_1d(np.asarray(target, dtype=float))
        if targets.shape not in ((1,), (len(columns),)) or not np.isfinite(targets).all():
            raise ValueError(f"`target` must be a finite number, or one for each fidelity column, got {target!r}.")
        options["data_fidelities"], self._targets = self._columns, np.resize(targets, len(columns)).tolist()
        self._design_columns = [column for column in range(width) if column not in self._columns]
        self._correlations, self._noise = correlations(kernel), one_of("noise", noise, NOISES)
        dim = len(self._design_columns)
        self.state = State(
            **dict.fromkeys(("offset", "scale", "family", "noise", "variance"), ()),
            **dict.fromkeys(("centre", "width"), (dim,)),
            reach=(len(columns),),
            theta=(2 * dim + len(CENTRE) * len(columns),),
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
        """A second fidelity goes after the designs."""
        x, s = super()._points(X, training)
        if x.shape[-1] not in (len(self._design_columns), X.shape[-1] - 1):
            raise UnsupportedError("This model takes no `input_transform` that adds or drops columns.")
        if len(self._columns) == 1:
            return x, s
        x = x[..., self._design_columns] if x.shape[-1] > len(self._design_columns) else x
        second = X[..., self._columns[1], None].to(x)
        return torch.cat([x, second.repeat_interleave(x.shape[-2] // max(X.shape[-2], 1), dim=-2)], dim=-1), s

    def _distances(self, x: Tensor, s: Tensor) -> Tensor:
        """From the target, `batch x q x k`."""
        fidelities = torch.cat([s.unsqueeze(-1), x[..., len(self._design_columns) :]], dim=-1)
        return (fidelities - fidelities.new_tensor(self._targets)).abs()

    def _features(self, v: Values, x: Tensor, s: Tensor) -> Tensor:
        designs = (x[..., : len(v["width"])] - torch.from_numpy(v["centre"])) / torch.from_numpy(v["width"])
        return torch.cat([designs, self._distances(x, s) / torch.from_numpy(v["reach"])], dim=-1)

    def _system(self, data: Observations, v: Values) -> KrigingSystem:
        u, count = self._features(v, torch.from_numpy(data.x), torch.from_numpy(data.s)).numpy(), len(data)
        y, known = (data.y - v["offset"]) / v["scale"], data.noise / v["scale"] ** 2
        prior = Prior(np.zeros(1), np.zeros((1, 1)), weak_shape(count), weak_squares(count) / 2)
        return KrigingSystem(
            u, y, np.ones((count, 1)), np.zeros((count, 0)), None, known, prior, 10 * training_nugget(None, count)
        )

    def _choose(self, data: Observations, search: bool) -> Values:
        """The state after a fit, or at starting values."""
        (centre, width), dim = bounding_box(data.x[:, : len(self._design_columns)]), len(self._design_columns)
        reach = self._distances(torch.from_numpy(data.x), torch.from_numpy(data.s)).amax(0).numpy()
        v: Values = {"centre": centre, "width": width, "reach": np.where(reach > 0, reach, 1.0)}
        v |= {"offset": data.y.mean(), "scale": spread(data.y) or abs(data.y[0]) or 1.0}
        system, option = (
            self._system(data, v),
            "none" if self._noise == "auto" and self._Yvar is not None else self._noise,
        )
        noise = noise_policy(option, replace(data, x=system.u))  # type: ignore[arg-type]
        families = [Vanishing(each, dim, len(self._columns)) for each in self._correlations]
        selection = Selection(families, noise, "restricted", TOLERANCE)
        hyper, fits = selection.fit(system) if search else (selection.guess(system), [])
        degrees = system.degrees(hyper)
        variance = hyper.variance * float(expected_variance(degrees, 2 * degrees))
        if rivals := [each for each, _ in fits if (each.noise > 0) == (hyper.noise > 0)]:
            # The doubt about the parameters is judged at the target, between the designs.
            probes = system.u[np.random.default_rng(0).permutation(len(data))[:PROBES]]
            probes = 0.7 * probes + 0.3 * np.roll(probes, 1, axis=0)
            probes[:, dim:] = 0
            variance *= widening(system, hyper, modes_of(system, rivals), probes, np.ones((len(probes), 1)), DRAWS)
        noise_share = hyper.noise * hyper.variance / variance
        return v | {
            "family": NAMES.index(hyper.family.name),
            "theta": hyper.theta,
            "noise": noise_share,
            "variance": variance,
        }

    def _solve(self, data: Observations) -> tuple[Refinement, Vanishing, Values]:
        v = self.state.read() or self._choose(data, search=False)
        family = Vanishing(FAMILIES[int(v["family"])], len(v["width"]), len(self._columns))
        hyper = Hyperparameters(family, v["theta"], v["noise"], v["variance"], np.zeros(0))
        points = torch.from_numpy(data.x), torch.from_numpy(data.s)
        return Refinement(self._system(data, v), hyper, *points, partial(self._features, v)), family, v

    def _warn_of_few_fidelities(self, data: Observations) -> None:
        distances = self._distances(torch.from_numpy(data.x), torch.from_numpy(data.s))
        for column, each in zip(self._columns, distances.T, strict=True):
            if each.min() > 0 and len(each.unique()) < 3:
                warnings.warn(
                    f"Column {column} has fewer than three fidelities, and none is the target. The rate of convergence "
                    "is then a guess, and so are predictions at the target. Add runs at another fidelity.",
                    stacklevel=1,
                )

    def _estimate(self, data: Observations) -> Process:
        if not self._counts_levels:
            self._warn_of_few_fidelities(data)
        self.state.store(self._choose(data, search=True))
        return self._build(data)

    def _build(self, data: Observations) -> Process:
        process, _, v = self._solve(data)
        return Rescaled(process, *torch.tensor([[v["offset"]], [v["scale"]]], dtype=torch.float64))

    def estimates(self) -> ContinuousEstimates:
        """The fitted parameters, in the user's units."""
        _, family, v = self._solve(self._observations()[0])
        ranges, error_ranges, powers, deviations, _, shares = family.parts(v["theta"])
        variance = v["variance"] * v["scale"] ** 2
        return ContinuousEstimates(
            variance=variance,
            kernel=family.name,
            ranges=torch.tensor(ranges * v["width"]),
            error_ranges=torch.tensor(error_ranges * v["width"]),
            powers=torch.tensor(powers),
            deviations=torch.tensor(deviations * np.sqrt(2 * variance)),
            shares=torch.tensor(shares),
            noise=v["noise"] * variance,
        )

    def summary(self) -> str:
        """`estimates()` as text."""
        each = self.estimates()
        ranges = ", ".join(f"{value:.3g}" for value in each.ranges.tolist())
        lines = [f"target response: deviation {each.variance**0.5:.4g}, {each.kernel} kernel, ranges {ranges}"]
        for (column, target), power, deviation in zip(
            self.target_fidelities.items(), each.powers, each.deviations, strict=True
        ):
            lines.append(
                f"column {column}: an error of up to {deviation:.3g} vanishes at {target:g}, with order {power:.2f}"
            )
        return "\n".join([*lines, f"noise: deviation {each.noise**0.5:.3g}"])

    def cross_validate(self, folds: Folds = None, *, seed: int = 0) -> CrossValidation:
        """Predict each row, at its own fidelity, from the others; in closed form at the fitted covariance.

        Args:
            folds: None to leave out one row at a time, a number of random folds, or lists of rows.
            seed: Draws the random folds.
        """
        data, rows = self._observations()
        (process, _, v), parts = self._solve(data), make_folds(folds, rows, seed, "distinct rows")
        (errors, variances), held = np.hstack(held_out(process.regression, parts)), np.concatenate(parts)
        return report(rows[held], data.y[held], errors * v["scale"], variances * v["variance"] * v["scale"] ** 2)


class LadderGP(ContinuousFidelityGP):
    """A campaign's model. Its fidelity column counts the levels, each of which has a `distance` from perfection."""

    _counts_levels = True

    def __init__(
        self, train_X: Tensor, train_Y: Tensor, *arguments: Any, distances: Sequence[float], **options: Any
    ) -> None:
        options["target"] = 0.0
        super().__init__(train_X, train_Y, *arguments, **options)
        self._options["distances"], self._ladder = list(distances), torch.tensor(distances, dtype=torch.float64)
        self.levels = torch.arange(len(distances), dtype=torch.float64)

    @property
    def target_fidelity(self) -> float:
        return float(self.levels[-1])

    def _fidelities(self, column: Tensor) -> Tensor:
        return self._ladder[level_indices(column, self.levels)]
