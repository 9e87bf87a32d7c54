"""Multi-fidelity Bayesian optimisation for GPyTorch and BoTorch."""

__version__ = "0.1.0"
