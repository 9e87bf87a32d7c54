"""Multi-fidelity Bayesian optimisation for GPyTorch and BoTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from mfbo.campaign.campaign import Campaign
from mfbo.campaign.driver import minimize
from mfbo.campaign.errors import CampaignFileError, RunsFailedError
from mfbo.campaign.records import Amendment, Run, Trial
from mfbo.campaign.result import LevelReport, Result
from mfbo.designs import Categorical, Integer, Ordered, Real

if TYPE_CHECKING:
    from mfbo.surrogate import Surrogate

__version__ = "0.2.0"
__all__ = [
    "Amendment",
    "Campaign",
    "CampaignFileError",
    "Categorical",
    "Integer",
    "LevelReport",
    "Ordered",
    "Real",
    "Result",
    "Run",
    "RunsFailedError",
    "Surrogate",
    "Trial",
    "minimize",
]


def __getattr__(name: str) -> Any:
    # These import torch, which takes seconds that `mfbo tell` should not spend.
    if name == "Surrogate":
        return importlib.import_module("mfbo.surrogate").Surrogate
    if name in ("acquisition", "ax", "kernels", "models", "plots", "problems", "tables"):
        return importlib.import_module(f"mfbo.{name}")
    raise AttributeError(f"module 'mfbo' has no attribute {name!r}")
