"""Functions from the multi-fidelity literature."""

import math

import torch
from botorch.test_functions import Hartmann
from torch import Tensor

from mfbo.problems._base import MultiFidelityProblem


class Forrester(MultiFidelityProblem):
    """Forrester's function, over `0.5 f + 10 (x - 0.5) - 5`."""

    design_bounds = ((0.0, 1.0),)
    _optimal_value = -6.02074006
    _best_design = (0.757249,)

    def _levels(self, x: Tensor) -> list[Tensor]:
        exact = (6 * x[..., 0] - 2) ** 2 * torch.sin(12 * x[..., 0] - 4)
        return [0.5 * exact + 10 * (x[..., 0] - 0.5) - 5, exact]


class Hartmann6(MultiFidelityProblem):
    """The six-dimensional Hartmann function. The cheap level has other weights on its four wells."""

    design_bounds = ((0.0, 1.0),) * 6
    costs = (0.05, 0.95)
    _optimal_value = -3.32236801
    _best_design = (0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573)

    def __init__(self, noise_std: float | None = None, negate: bool = False, dtype: torch.dtype = torch.double) -> None:
        super().__init__(noise_std, negate, dtype)
        wells = Hartmann(dim=6)
        self._widths, self._centres = wells.get_buffer("A"), wells.get_buffer("P")

    def _levels(self, x: Tensor) -> list[Tensor]:
        depths = torch.exp(-(self._widths.to(x) * (x.unsqueeze(-2) - self._centres.to(x) / 1e4) ** 2).sum(-1))
        return [-depths @ x.new_tensor(weights) for weights in ([1.1, 1.1, 2.7, 3.4], [1.0, 1.2, 3.0, 3.2])]


class Currin(MultiFidelityProblem):
    """Currin's exponential function, over Xiong, Qian and Wu's mean of four nearby values."""

    design_bounds = ((0.0, 1.0),) * 2

    def _levels(self, x: Tensor) -> list[Tensor]:
        def value(a: Tensor, b: Tensor) -> Tensor:
            ratio = (2300 * a**3 + 1900 * a**2 + 2092 * a + 60) / (100 * a**3 + 500 * a**2 + 4 * a + 20)
            return (1 - torch.exp(-1 / (2 * b.clamp_min(1e-6)))) * ratio

        a, b = x.unbind(-1)
        nearby = [value(a + i, b + j) for i in (-0.05, 0.05) for j in (-0.05, 0.05)]
        return [torch.stack(nearby).mean(0), value(a, b)]


class Park(MultiFidelityProblem):
    """Park's first function of 1991, with Xiong, Qian and Wu's cheap level."""

    design_bounds = ((0.0, 1.0),) * 4

    def _levels(self, x: Tensor) -> list[Tensor]:
        a, b, c, d = x.unbind(-1)
        exact = (torch.sqrt(a**2 + (b + c**2) * d) - a) / 2 + (a + 3 * d) * torch.exp(1 + c.sin())
        return [(1 + a.sin() / 10) * exact - 2 * a + b**2 + c**2 + 0.5, exact]


class Borehole(MultiFidelityProblem):
    """The flow of water through a borehole, in physical units, with Xiong, Qian and Wu's cheap level."""

    design_bounds = (
        (0.05, 0.15),
        (100.0, 50000.0),
        (63070.0, 115600.0),
        (990.0, 1110.0),
        (63.1, 116.0),
        (700.0, 820.0),
        (1120.0, 1680.0),
        (9855.0, 12045.0),
    )

    def _levels(self, x: Tensor) -> list[Tensor]:
        rw, r, Tu, Hu, Tl, Hl, L, Kw = x.unbind(-1)
        log = torch.log(r / rw)
        resistance = 2 * L * Tu / (log * rw**2 * Kw) + Tu / Tl
        return [a * Tu * (Hu - Hl) / (log * (b + resistance)) for a, b in ((5, 1.5), (2 * math.pi, 1))]


class Ishigami(MultiFidelityProblem):
    """The Ishigami function, whose three terms make three levels."""

    design_bounds = ((-math.pi, math.pi),) * 3
    costs = (0.01, 0.1, 0.89)
    _optimal_value = -1 - 0.1 * math.pi**4
    _best_design = (-math.pi / 2, 0.0, math.pi)
    _check_grad_at_opt = False

    def _levels(self, x: Tensor) -> list[Tensor]:
        first = x[..., 0].sin()
        second = first + 7 * x[..., 1].sin() ** 2
        return [first, second, second + 0.1 * x[..., 2] ** 4 * first]
