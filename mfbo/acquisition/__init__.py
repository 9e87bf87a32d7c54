"""Multi-fidelity acquisition functions in log form, and their maximiser."""

from mfbo.acquisition import _constructors  # noqa: F401 (registers them with BoTorch)
from mfbo.acquisition._criteria import LogCostWeightedEI, LogStepOrStop, LogTopLevelEI
from mfbo.acquisition._propose import propose
from mfbo.acquisition._screening import LogHypervolumeIndex, LogScreeningIndex

__all__ = ["LogCostWeightedEI", "LogHypervolumeIndex", "LogScreeningIndex", "LogStepOrStop", "LogTopLevelEI", "propose"]
