"""The options of `RecursiveAR1GP`, checked and sorted by level."""

from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo._hierarchy.regressors import Regressors
from mfbo._kriging.correlations import Array
from mfbo._kriging.families import Custom, Family, Stationary
from mfbo._kriging.likelihood import FitCriterion
from mfbo._kriging.selection import Noise
from mfbo.models._ar1.priors import ConjugatePrior
from mfbo.models._options import NOISES, correlations, number, one_of, per_level

SMOOTHER = 1.0
"""How much longer, in logs, the ranges of a difference between levels are expected to be than the lowest level's."""


@dataclass(frozen=True)
class LevelOptions:
    trend: Regressors
    rho: Regressors
    kernel: str | Kernel
    ranges: Array | None
    range_prior: bool
    criterion: FitCriterion
    prior: str | ConjugatePrior
    noise: Noise
    nugget: float | None
    tolerance: float

    def families(self, width: Array, rows: int, used: np.ndarray | None = None) -> list[Family]:
        """The kernels to compare, for inputs whose box has this width."""
        if isinstance(self.kernel, Kernel):
            return [Custom(self.kernel)]
        fixed = None if self.ranges is None else np.log(self.ranges / width)
        shift = range_shift(rows) if self.rho.size else 0.0
        choices = correlations(self.kernel)[: 1 if rows < 4 else None]
        return [Stationary(each, len(width), self.range_prior, fixed, shift, used) for each in choices]


def range_shift(rows: int) -> float:
    """How far the range prior of a difference between levels is moved. A few rows cannot vouch for smoothness."""
    return SMOOTHER * float(np.clip((rows - 2) / 3, 0, 1))


def default_options(dim: int, level: int) -> LevelOptions:
    """A constant trend and scale factor under the weak prior."""
    trend, rho = Regressors(dim, 1, 0), Regressors(dim, min(level, 1), 0)
    return LevelOptions(trend, rho, "auto", None, True, "restricted", "weak", "auto", None, 1e-3)


def parse(options: dict[str, Any], count: int, x: Tensor, known_noise: bool) -> list[LevelOptions]:
    """Check the constructor's options for `count` levels and `n x d` designs."""
    dim = x.shape[-1]
    rhos: list[Any] = [None, *per_level("rho", options["rho"], count - 1, "level above the lowest")]
    each = {name: per_level(name, options[name], count) for name in ("trend", "kernel", "ranges", "prior", "noise")}
    parsed = []
    for level in range(count):
        trend, kernel, ranges, prior, noise = (values[level] for values in each.values())
        rho = Regressors.parse("rho", rhos[level], x) if level else Regressors(dim, 0, 0)
        if trend is None:  # with rho's regressors in the trend, shifting the level below changes nothing
            trend = rhos[level] if isinstance(rhos[level], str) else "constant"
        trend = Regressors.parse("trend", trend, x)
        _check_kernel(kernel, ranges, dim)
        if not isinstance(prior, ConjugatePrior):
            one_of("prior", prior, ["weak", "jeffreys"], " or a ConjugatePrior")
        elif len(prior.mean) != rho.size + trend.size:
            raise ValueError(
                f"`prior` of level {level} has {len(prior.mean)} coefficients. Give {rho.size} for rho, then "
                f"{trend.size} for the trend."
            )
        parsed.append(
            LevelOptions(
                trend,
                rho,
                kernel,
                _ranges(ranges, dim),
                bool(options["range_prior"]),
                one_of("criterion", options["criterion"], get_args(FitCriterion)),
                prior,
                "none" if one_of("noise", noise, NOISES) == "auto" and known_noise else noise,
                None if options["nugget"] is None else number("nugget", options["nugget"], positive=False),
                number("tolerance", options["tolerance"]),
            )
        )
    return parsed


def _check_kernel(kernel: Any, ranges: Any, dim: int) -> None:
    if not isinstance(kernel, Kernel):
        correlations(kernel, " or a GPyTorch kernel")
    elif ranges is not None:
        raise ValueError("`ranges` does not apply to a GPyTorch kernel. Set its lengthscale, and freeze that.")
    elif kernel.batch_shape or (kernel.active_dims is None and kernel.ard_num_dims not in (None, dim)):
        raise ValueError(f"`kernel` must have no batch shape, and act on the {dim} design columns alone.")


def _ranges(ranges: Any, dim: int) -> Array | None:
    if ranges is None:
        return None
    return np.array([number("ranges", value) for value in per_level("ranges", ranges, dim, "input")])
