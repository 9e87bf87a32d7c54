"""The models' covariances as GPyTorch kernels, for use in any `ExactGP`."""

from mfbo.kernels._ar1 import AR1Kernel
from mfbo.kernels._lmc import LMCKernel
from mfbo.kernels._space_time import MonteCarloKernel, SpaceTimeKernel

__all__ = ["AR1Kernel", "LMCKernel", "MonteCarloKernel", "SpaceTimeKernel"]
