"""The fitted levels in a `state_dict`, which is also the model's cache."""

from collections.abc import Sequence
from typing import Any

from gpytorch.kernels import Kernel

from mfbo._hierarchy.choice import Chain
from mfbo._hierarchy.fit import Cache
from mfbo._hierarchy.level_fit import PLAIN, LevelFit, fit_level
from mfbo._hierarchy.observations import Observations, used_inputs
from mfbo._hierarchy.parameters import Frame, LevelParameters
from mfbo._hierarchy.spec import LevelSpec
from mfbo._kriging.correlations import FAMILIES, NAMES
from mfbo._kriging.families import Custom, Family, Stationary
from mfbo._kriging.likelihood import Hyperparameters
from mfbo._kriging.regression import Prior
from mfbo.models._state import State

USERS_KERNEL = -1
"""Stored in place of a position in `FAMILIES`."""


def empty_buffers(spec: LevelSpec) -> State:
    dim = spec.trend.dim
    size = spec.trend.size + spec.rho.size
    return State(
        **dict.fromkeys(("offset", "scale", "noise", "variance", "degrees", "widening", "family", "digest"), ()),
        **dict.fromkeys(("prior_shape", "prior_scale", "prior_least_shape"), ()),
        **dict.fromkeys(("centre", "width"), (dim,)),
        theta=(len(Custom(spec.kernels).start) if isinstance(spec.kernels, Kernel) else dim,),
        rho=(spec.rho.size,),
        prior_mean=(size,),
        prior_precision=(size, size),
    )


def values_of(parameters: LevelParameters) -> dict[str, Any]:
    """Under the names of the buffers, which saved models fix."""
    hyper = parameters.hyper
    return {
        **vars(parameters.frame),
        **{f"prior_{name}": getattr(parameters.prior, name) for name in Prior.__dataclass_fields__},
        **{name: getattr(hyper, name) for name in ("theta", "noise", "variance", "rho")},
        "degrees": parameters.variance_shape,
        "widening": parameters.variance_inflation,
        "family": NAMES.index(hyper.family.name) if hyper.family.name in NAMES else USERS_KERNEL,
    }


def parameters_of(values: dict[str, Any], spec: LevelSpec) -> LevelParameters:
    if isinstance(spec.kernels, Kernel) != (values["family"] == USERS_KERNEL):
        raise ValueError("The loaded `state_dict` comes from a model with another `kernel`. Give the same one.")
    family: Family
    if isinstance(spec.kernels, Kernel):
        family = Custom(spec.kernels)
    else:
        family = Stationary(FAMILIES[int(values["family"])], len(values["theta"]))
    return LevelParameters(
        Frame(values["centre"], values["width"], values["offset"], values["scale"]),
        Prior(*(values[f"prior_{name}"] for name in Prior.__dataclass_fields__)),
        Hyperparameters(family, values["theta"], values["noise"], values["variance"], values["rho"]),
        variance_shape=values["degrees"],
        variance_inflation=values["widening"],
    )


def condition(
    data: Observations, specs: Sequence[LevelSpec], stored: Sequence[dict[str, Any] | None]
) -> list[LevelFit]:
    """The levels at their stored values, or at starting values where there are none."""
    fits: list[LevelFit] = []
    for level, (spec, values) in enumerate(zip(specs, stored, strict=True)):
        if values is None:
            fits.append(fit_level(data, spec, fits, search=False))
        else:
            fits.append(LevelFit.at(parameters_of(values, spec), spec, data.at_level(level), PLAIN, fits))
    return fits


class BufferCache(Cache):
    """A level is fitted again only if its own rows or those below have changed."""

    def __init__(self, specs: Sequence[LevelSpec], buffers: Sequence[State]) -> None:
        self._specs, self._buffers = specs, buffers

    def fingerprint(self, rows: Observations, level: int) -> bytes:
        return rows.at_level(level).tobytes() + used_inputs(rows, level).tobytes()

    def recall(self, level: int, digest: int, rows: Observations, below: Chain) -> list[Chain] | None:
        values, spec = self._buffers[level].read(), self._specs[level]
        if values is None or values["digest"] != digest:
            return None
        fit = LevelFit.at(parameters_of(values, spec), spec, rows.at_level(level), PLAIN, below.fits)
        return [Chain((*below.fits, fit))]

    def store(self, level: int, digest: int, chains: list[Chain]) -> None:
        self._buffers[level].store(values_of(chains[0].fits[-1].solved.parameters) | {"digest": digest})

    def warm_start(self, level: int) -> LevelParameters | None:
        values = self._buffers[level].read()
        return None if values is None else parameters_of(values, self._specs[level])
