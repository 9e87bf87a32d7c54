"""Multi-fidelity acquisition functions in log form, and their maximiser."""

from mfbo.acquisition import _constructors  # noqa: F401 (registers them with BoTorch)
from mfbo.acquisition._criteria import LogCostWeightedEI, LogStepOrStop, LogTopLevelEI
from mfbo.acquisition._propose import propose

__all__ = ["LogCostWeightedEI", "LogStepOrStop", "LogTopLevelEI", "propose"]
