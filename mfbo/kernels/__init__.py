"""The models' covariances as GPyTorch kernels, for use in any `ExactGP`."""

from mfbo.kernels._ar1 import AR1Kernel
from mfbo.kernels._lmc import LMCKernel

__all__ = ["AR1Kernel", "LMCKernel"]
