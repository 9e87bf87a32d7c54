"""Multi-fidelity Bayesian optimisation for GPyTorch and BoTorch."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mfbo.campaign.campaign import Campaign
    from mfbo.campaign.driver import minimize
    from mfbo.campaign.errors import CampaignFileError, RunsFailedError
    from mfbo.campaign.records import Amendment, Run, Trial
    from mfbo.campaign.result import LevelReport, Result
    from mfbo.designs import Categorical, Integer, Ordered, Real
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

# Names load on first use: `mfbo tell` must not wait for torch, nor the process beside each solver for NumPy.
_NAMES = {
    "campaign.campaign": ["Campaign"],
    "campaign.driver": ["minimize"],
    "campaign.errors": ["CampaignFileError", "RunsFailedError"],
    "campaign.records": ["Amendment", "Run", "Trial"],
    "campaign.result": ["LevelReport", "Result"],
    "designs": ["Categorical", "Integer", "Ordered", "Real"],
    "surrogate": ["Surrogate"],
}
_PACKAGES = ["acquisition", "ax", "designs", "kernels", "models", "plots", "problems", "tables"]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"mfbo.{name}")
    for module, names in _NAMES.items():
        if name in names:
            return getattr(importlib.import_module(f"mfbo.{module}"), name)
    raise AttributeError(f"module 'mfbo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
