"""What a fit decides about one level, and its form in a `state_dict`."""

from dataclasses import dataclass

import numpy as np
import torch
from gpytorch.kernels import Kernel

from mfbo.kriging.correlations import FAMILIES, Array
from mfbo.kriging.families import Custom, Family, Stationary
from mfbo.kriging.likelihood import Hyper
from mfbo.kriging.regression import Prior
from mfbo.models._ar1.options import LevelOptions

NAMES = [family.name for family in FAMILIES]


@dataclass(frozen=True)
class Frame:
    """A level's units: its inputs are `(x - centre) / width`, and its outputs `(y - offset) / scale`."""

    centre: Array
    width: Array
    offset: float
    scale: float


@dataclass(frozen=True)
class Fitted:
    """`degrees` is the shape of the variance's posterior, for data that give it no closed form."""

    frame: Frame
    prior: Prior
    hyper: Hyper
    degrees: float


class LevelState(torch.nn.Module):
    """Buffers that hold a `Fitted`, and a digest of the data and options that it was fitted to (zero if none)."""

    def __init__(self, options: LevelOptions) -> None:
        super().__init__()
        dim, size = options.trend.dim, options.trend.size + options.rho.size
        shapes = {
            **dict.fromkeys(("offset", "scale", "prior_shape", "prior_scale", "noise", "variance", "degrees"), ()),
            **dict.fromkeys(("centre", "width"), (dim,)),
            "theta": (len(Custom(options.kernel).start) if isinstance(options.kernel, Kernel) else dim,),
            "rho": (options.rho.size,),
            "prior_mean": (size,),
            "prior_precision": (size, size),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))
        for name in ("family", "digest"):
            self.register_buffer(name, torch.tensor(0))

    def matches(self, digest: int) -> bool:
        return int(self.get_buffer("digest")) == digest

    def store(self, fitted: Fitted, digest: int) -> None:
        hyper = fitted.hyper
        values = {
            **vars(fitted.frame),
            **{f"prior_{name}": getattr(fitted.prior, name) for name in ("mean", "precision", "shape", "scale")},
            **{name: getattr(hyper, name) for name in ("theta", "noise", "variance", "rho")},
            "degrees": fitted.degrees,
            "family": NAMES.index(hyper.family.name) if isinstance(hyper.family, Stationary) else -1,
            "digest": digest,
        }
        for name, value in values.items():
            setattr(self, name, torch.tensor(value, dtype=self.get_buffer(name).dtype))

    def read(self, options: LevelOptions) -> Fitted | None:
        if self.matches(0):
            return None
        v = {name: np.array(buffer.numpy()) for name, buffer in self.named_buffers()}
        if isinstance(options.kernel, Kernel) != (v["family"] < 0):
            raise ValueError("The loaded `state_dict` comes from a model with another `kernel`. Give the same one.")
        family: Family
        if isinstance(options.kernel, Kernel):
            family = Custom(options.kernel)
        else:
            family = Stationary(FAMILIES[int(v["family"])], len(v["theta"]), options.range_prior)
        return Fitted(
            Frame(v["centre"], v["width"], float(v["offset"]), float(v["scale"])),
            Prior(v["prior_mean"], v["prior_precision"], float(v["prior_shape"]), float(v["prior_scale"])),
            Hyper(family, v["theta"], float(v["noise"]), float(v["variance"]), v["rho"]),
            float(v["degrees"]),
        )
