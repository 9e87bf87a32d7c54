"""The posterior of a level's parameters, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo._hierarchy.level import SolvedLevel
from mfbo._kriging.families import Custom


@dataclass(frozen=True)
class LevelEstimates:
    """The parameters of `Z_t(x) = rho(x) Z_{t-1}(x) + trend(x) + delta_t(x)`, in the user's units.

    Polynomial coefficients are ordered 1, x1, ..., xd, x1^2, x1 x2, ..., xd^2.

    Attributes:
        level: The value of the fidelity column.
        rows: The number of distinct observations.
        kernel: The name of the chosen kernel, or the user's kernel with its fitted parameters.
        ranges: `d` length scales as GPyTorch defines them, or None for the user's kernel.
        rho: The scale factor's coefficients; empty at the lowest level.
        trend: The trend's coefficients.
        covariance: The posterior covariance of `rho` and `trend`, in that order.
        variance: The posterior mean of `delta_t`'s variance. For `a <= 1`, where there is none, it is the value that
            gives the 95% interval of the predictive Student distribution.
        Q, a: The variance's posterior is `InverseGamma(a, Q / 2)`.
        noise: The noise variance of a new observation.
        closed_form: Whether the posterior is exact given the ranges. Otherwise it is an approximation around the
            maximum of the likelihood.
    """

    level: float
    rows: int
    kernel: str | Kernel
    ranges: Tensor | None
    rho: Tensor
    trend: Tensor
    covariance: Tensor
    variance: float
    Q: float
    a: float
    noise: float
    closed_form: bool


def estimates_of(solved: SolvedLevel, level: float) -> LevelEstimates:
    hyper, frame = solved.hyper, solved.frame
    matrix, origin = solved.level.to_user()
    coefficients = torch.from_numpy(matrix @ solved.regression.coefficients + origin)
    root = matrix @ solved.regression.coefficient_root
    custom = hyper.family if isinstance(hyper.family, Custom) else None
    return LevelEstimates(
        level=level,
        rows=len(solved.system),
        kernel=custom.kernel_at(hyper.theta) if custom else hyper.family.name,
        ranges=None if custom else torch.from_numpy(np.exp(hyper.theta) * frame.width),
        rho=coefficients[: solved.level.spec.rho.size],
        trend=coefficients[solved.level.spec.rho.size :],
        covariance=torch.from_numpy(solved.variance * root @ root.T),
        variance=solved.variance * frame.scale**2,
        Q=solved.parameters.variance_inflation * solved.squares * frame.scale**2,
        a=solved.variance_shape,
        noise=solved.stage.noise * frame.scale**2,
        closed_form=solved.system.closed_form,
    )


def describe(levels: Sequence[LevelEstimates]) -> str:
    lines = []
    for each in levels:
        errors = each.covariance.diagonal().sqrt().tolist()
        values = [*each.rho.tolist(), *each.trend.tolist()]
        terms = [f"{value:.5g} +- {error:.2g}" for value, error in zip(values, errors, strict=True)]
        kernel = each.kernel if isinstance(each.kernel, str) else type(each.kernel).__name__
        facts = {
            "length scales": "" if each.ranges is None else ", ".join(f"{value:.3g}" for value in each.ranges.tolist()),
            "factor on the level below": ", ".join(terms[: len(each.rho)]),
            "trend": ", ".join(terms[len(each.rho) :]),
            "spread around the trend": f"{each.variance**0.5:.4g}",
            "noise": f"{each.noise**0.5:.4g}" if each.noise else "none",
        }
        lines.append(f"level {each.level:g}: {each.rows} rows, {kernel} kernel")
        lines += [f"  {name:<27}{text}" for name, text in facts.items() if text]
    return "\n".join([*lines, "Spread and noise are standard deviations."])
