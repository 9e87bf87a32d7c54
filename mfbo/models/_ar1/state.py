"""What a fit decides about one level, and its form in a `state_dict`."""

from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel

from mfbo._kriging.correlations import FAMILIES, NAMES, Array
from mfbo._kriging.families import Custom, Stationary
from mfbo._kriging.likelihood import Hyperparameters
from mfbo._kriging.regression import Prior
from mfbo.models._ar1.options import LevelOptions
from mfbo.models._state import State

PRIOR = ("mean", "precision", "shape", "scale", "least_shape")


@dataclass(frozen=True)
class Frame:
    """A level's units: its inputs are `(x - centre) / width`, and its outputs `(y - offset) / scale`."""

    centre: Array
    width: Array
    offset: float
    scale: float


@dataclass(frozen=True)
class Fitted:
    """A level's hyperparameters.

    Attributes:
        degrees: The shape of the variance's posterior, for data that give it no closed form.
        widening: The factor on the variance that stands for the doubt about the kernel and its ranges.
        rough: Whether the noise is a part of the level, which repeated runs repeat and the levels above inherit.
        slopes: For a non-linear link, its slope in the level below at each row; None for a linear one.
    """

    frame: Frame
    prior: Prior
    hyper: Hyperparameters
    degrees: float
    widening: float = 1.0
    rough: bool = False
    slopes: Array | None = None


class LevelState:
    """Keeps a `Fitted` in `buffers`, with a digest of the data and options that it was fitted to."""

    def __init__(self, options: LevelOptions, buffers: torch.nn.Module | None = None) -> None:
        self._options = options
        self.buffers = buffers if isinstance(buffers, State) else _empty(options)

    def store(self, fitted: Fitted, digest: int) -> None:
        hyper = fitted.hyper
        self.buffers.store(
            {
                **vars(fitted.frame),
                **{f"prior_{name}": getattr(fitted.prior, name) for name in PRIOR},
                **{name: getattr(hyper, name) for name in ("theta", "noise", "variance", "rho")},
                "degrees": fitted.degrees,
                "widening": fitted.widening,
                "family": NAMES.index(hyper.family.name) if isinstance(hyper.family, Stationary) else -1,
                "digest": digest,
            }
        )

    def read(self) -> tuple[Fitted | None, int | None]:
        v, kernel = self.buffers.read(), self._options.kernel
        if v is None:
            return None, None
        if isinstance(kernel, Kernel) != (v["family"] < 0):
            raise ValueError("The loaded `state_dict` comes from a model with another `kernel`. Give the same one.")
        family = (
            Custom(kernel) if isinstance(kernel, Kernel) else Stationary(FAMILIES[int(v["family"])], len(v["theta"]))
        )
        frame, prior = Frame(v["centre"], v["width"], v["offset"], v["scale"]), Prior(*(v[f"prior_{k}"] for k in PRIOR))
        hyper = Hyperparameters(family, v["theta"], v["noise"], v["variance"], v["rho"])
        return Fitted(frame, prior, hyper, v["degrees"], v["widening"]), int(v["digest"])


def _empty(options: LevelOptions) -> State:
    dim, size = options.trend.dim, options.trend.size + options.rho.size
    return State(
        **dict.fromkeys(("offset", "scale", "noise", "variance", "degrees", "widening", "family", "digest"), ()),
        **dict.fromkeys(("prior_shape", "prior_scale", "prior_least_shape"), ()),
        **dict.fromkeys(("centre", "width"), (dim,)),
        theta=(len(Custom(options.kernel).start) if isinstance(options.kernel, Kernel) else dim,),
        rho=(options.rho.size,),
        prior_mean=(size,),
        prior_precision=(size, size),
    )
