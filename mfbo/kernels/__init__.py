"""The models' covariances as GPyTorch kernels, for use in any `ExactGP`."""

from mfbo.kernels._ar1 import AR1Kernel

__all__ = ["AR1Kernel"]
