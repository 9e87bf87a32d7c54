"""Multi-fidelity Bayesian optimisation for GPyTorch and BoTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from mfbo import _old_names
from mfbo._version import __version__ as __version__

if TYPE_CHECKING:
    from mfbo._campaign.campaign import Campaign
    from mfbo._campaign.errors import CampaignFileError, RunsFailedError
    from mfbo._campaign.minimize import minimize
    from mfbo._campaign.records import Amendment, Run, Trial
    from mfbo._campaign.results.levels import LevelReport
    from mfbo._campaign.results.result import Result
    from mfbo._surrogate.surrogate import Surrogate
    from mfbo.designs import Categorical, Integer, Ordered, Real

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
    "_campaign.campaign": ["Campaign"],
    "_campaign.minimize": ["minimize"],
    "_campaign.errors": ["CampaignFileError", "RunsFailedError"],
    "_campaign.records": ["Amendment", "Run", "Trial"],
    "_campaign.results.levels": ["LevelReport"],
    "_campaign.results.result": ["Result"],
    "designs": ["Categorical", "Integer", "Ordered", "Real"],
    "_surrogate.surrogate": ["Surrogate"],
}
_PACKAGES = ["acquisition", "ax", "designs", "kernels", "models", "plots", "problems", "tables"]

_old_names.register()


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"mfbo.{name}")
    for module, names in _NAMES.items():
        if name in names:
            return getattr(importlib.import_module(f"mfbo.{module}"), name)
    raise AttributeError(f"module 'mfbo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
