"""The paths by which released pickles name mfbo's classes, where those have moved since.

A pickle stores each class as a module and a name. Importing `mfbo` puts a stand-in for each old module into
`sys.modules`, which looks its names up here. Rows are only ever added, and an old module's name is never used again.
"""

import pkgutil
import sys
from functools import partial
from types import ModuleType
from typing import Any

NEW_PATHS = {
    "mfbo.campaign.driver.RunsFailedError": "mfbo:RunsFailedError",
    "mfbo.campaign.errors.CampaignFileError": "mfbo:CampaignFileError",
    "mfbo.campaign.errors.NotPendingError": "mfbo._campaign.errors:NotPendingError",
    "mfbo.campaign.errors.OtherProblemError": "mfbo._campaign.errors:OtherProblemError",
    "mfbo.campaign.errors.RunsFailedError": "mfbo:RunsFailedError",
    "mfbo.campaign.execution.local.UnsendableError": "mfbo._campaign.execution.local:UnsendableError",
    "mfbo.campaign.execution.workers.ExecutorLostError": "mfbo._campaign.execution.workers:ExecutorLostError",
    "mfbo.campaign.records.Amendment": "mfbo:Amendment",
    "mfbo.campaign.records.Params": "mfbo._campaign.records:Params",
    "mfbo.campaign.records.Row": "mfbo._campaign.records:Row",
    "mfbo.campaign.records.Run": "mfbo:Run",
    "mfbo.campaign.records.Trial": "mfbo:Trial",
    "mfbo.campaign.result.LevelReport": "mfbo:LevelReport",
    "mfbo.campaign.result.Result": "mfbo:Result",
    "mfbo.campaign.settings.Objective": "mfbo._campaign.state.settings:Objective",
    "mfbo.campaign.settings.Policy": "mfbo._campaign.state.settings:Policy",
    "mfbo.campaign.settings.Problem": "mfbo._campaign.state.settings:Problem",
    "mfbo.campaign.snapshot.Snapshot": "mfbo._campaign.state.snapshot:Snapshot",
    "mfbo.campaign.store.CampaignFileError": "mfbo:CampaignFileError",
    "mfbo.cli.main.main": "mfbo._cli.main:main",  # the `mfbo` script of an editable installation
    "mfbo.designs._spaces.Box": "mfbo.designs._box:Box",
    "mfbo.designs._spaces.Pool": "mfbo.designs._pool:Pool",
    "mfbo.models._data.Observations": "mfbo._hierarchy.observations:Observations",
    "mfbo.models._regressors.Regressors": "mfbo._hierarchy.regressors:Regressors",
    "mfbo.models.internal.LadderGP": "mfbo.models._continuous.model:LadderGP",
    "mfbo.strategies.auto.Auto": "mfbo._strategies.auto:Auto",
    "mfbo.strategies.cost_weighted.CostWeighted": "mfbo._strategies.cost_weighted:CostWeighted",
    "mfbo.strategies.ego.Ego": "mfbo._strategies.ego:Ego",
    "mfbo.strategies.ego_cokriging.EgoCokriging": "mfbo._strategies.ego_cokriging:EgoCokriging",
    "mfbo.strategies.models.Models": "mfbo._strategies.models:Models",
    "mfbo.strategies.situation.Entry": "mfbo._strategies.state:Entry",
    "mfbo.strategies.situation.Situation": "mfbo._strategies.state:SearchState",
    "mfbo.strategies.step_or_stop.StepOrStop": "mfbo._strategies.step_or_stop:StepOrStop",
    "mfbo.surrogate.surrogate.Surrogate": "mfbo:Surrogate",
    "mfbo.surrogate.validation.SurrogateValidation": "mfbo._surrogate.validation:SurrogateValidation",
}
# A `BayesianPredictive` held these. It reads their attributes once, so they load as bare namespaces.
_READ_ONCE = {
    "mfbo.kriging.correlations": ["Gaussian", "Matern52", "TensorMatern52"],
    "mfbo.kriging.families": ["Custom", "Stationary"],
    "mfbo.kriging.likelihood": ["Hyper", "System"],
    "mfbo.kriging.regression": ["Prior", "Regression"],
    "mfbo.kriging.search": ["RangePrior"],
    "mfbo.models._ar1.level": ["Given", "Level", "Solved"],
    "mfbo.models._ar1.options": ["LevelOptions"],
    "mfbo.models._ar1.state": ["Fitted", "Frame"],
}
NEW_PATHS |= {f"{module}.{name}": "types:SimpleNamespace" for module, names in _READ_ONCE.items() for name in names}
OLD_PACKAGES = ["campaign", "campaign.execution", "cli", "kriging", "strategies", "surrogate"]


def _look_up(module: str, name: str) -> Any:
    if (path := NEW_PATHS.get(f"{module}.{name}")) is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return pkgutil.resolve_name(path)


def register() -> None:
    modules = {path.rpartition(".")[0] for path in NEW_PATHS}
    for name in modules | {f"mfbo.{package}" for package in OLD_PACKAGES}:
        stand_in = ModuleType(name)
        vars(stand_in)["__getattr__"] = partial(_look_up, name)
        sys.modules[name] = stand_in
