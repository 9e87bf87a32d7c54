"""From the options of `RecursiveAR1GP` to a checked spec for each level."""

from typing import Any, get_args

import numpy as np
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo._hierarchy.regressors import Regressors
from mfbo._hierarchy.spec import LevelSpec, StatedPrior
from mfbo._kriging.correlations import Array
from mfbo._kriging.likelihood import FitCriterion
from mfbo.models._ar1.priors import ConjugatePrior
from mfbo.models._options import NOISES, correlations, number, one_of, per_level


def level_specs(options: dict[str, Any], count: int, x: Tensor, known_noise: bool) -> list[LevelSpec]:
    """For `count` levels and `n x d` designs."""
    dim = x.shape[-1]
    by_level: dict[str, list[Any]] = {
        "rho": [None, *per_level("rho", options["rho"], count - 1, "level above the lowest")]
    }
    for name in ("trend", "kernel", "ranges", "prior", "noise"):
        by_level[name] = per_level(name, options[name], count)
    specs = []
    for level in range(count):
        own = {name: values[level] for name, values in by_level.items()}
        rho = Regressors.parse("rho", own["rho"], x) if level else Regressors.none(dim)
        if own["trend"] is None:  # with rho's regressors in the trend, shifting the level below changes nothing
            own["trend"] = own["rho"] if isinstance(own["rho"], str) else "constant"
        trend = Regressors.parse("trend", own["trend"], x)
        noise = one_of("noise", own["noise"], NOISES)
        specs.append(
            LevelSpec(
                trend=trend,
                rho=rho,
                kernels=_kernels(own["kernel"], own["ranges"], dim),
                prior=_prior(own["prior"], level, trend, rho),
                lengthscales=_lengthscales(own["ranges"], dim),
                lengthscale_prior=bool(options["range_prior"]),
                criterion=one_of("criterion", options["criterion"], get_args(FitCriterion)),
                noise="none" if noise == "auto" and known_noise else noise,
                nugget=None if options["nugget"] is None else number("nugget", options["nugget"], positive=False),
                tolerance=number("tolerance", options["tolerance"]),
                inflate_variance=own["prior"] == "weak",
            )
        )
    return specs


def _kernels(kernel: Any, ranges: Any, dim: int) -> tuple[str, ...] | Kernel:
    if not isinstance(kernel, Kernel):
        return tuple(each.name for each in correlations(kernel, " or a GPyTorch kernel"))
    if ranges is not None:
        raise ValueError("`ranges` does not apply to a GPyTorch kernel. Set its lengthscale, and freeze that.")
    if kernel.batch_shape or (kernel.active_dims is None and kernel.ard_num_dims not in (None, dim)):
        raise ValueError(f"`kernel` must have no batch shape, and act on the {dim} design columns alone.")
    return kernel


def _prior(prior: Any, level: int, trend: Regressors, rho: Regressors) -> str | StatedPrior:
    if not isinstance(prior, ConjugatePrior):
        return one_of("prior", prior, ["weak", "jeffreys"], " or a ConjugatePrior")
    if len(prior.mean) != rho.size + trend.size:
        raise ValueError(
            f"`prior` of level {level} has {len(prior.mean)} coefficients. Give {rho.size} for rho, then "
            f"{trend.size} for the trend."
        )
    return StatedPrior(*prior._arrays(), prior.shape, prior.scale)


def _lengthscales(ranges: Any, dim: int) -> Array | None:
    if ranges is None:
        return None
    return np.array([number("ranges", value) for value in per_level("ranges", ranges, dim, "input")])
