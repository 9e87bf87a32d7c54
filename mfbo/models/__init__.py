"""Multi-fidelity BoTorch models."""

from mfbo.models import _paths  # noqa: F401 (registers the models with BoTorch)
from mfbo.models._ar1.estimates import LevelEstimates
from mfbo.models._ar1.model import RecursiveAR1GP
from mfbo.models._ar1.predictive import BayesianPredictive
from mfbo.models._ar1.priors import ConjugatePrior
from mfbo.models._continuous.estimates import ContinuousEstimates
from mfbo.models._continuous.model import ContinuousFidelityGP
from mfbo.models._lmc.estimates import LMCEstimates
from mfbo.models._lmc.model import LMCGP
from mfbo.models._space_time.estimates import SpaceTimeEstimates
from mfbo.models._space_time.model import SpaceTimeGP
from mfbo.models._space_time.planner import BudgetPlan
from mfbo.models._validation import CrossValidation

__all__ = [
    "LMCGP",
    "BayesianPredictive",
    "BudgetPlan",
    "ConjugatePrior",
    "ContinuousEstimates",
    "ContinuousFidelityGP",
    "CrossValidation",
    "LMCEstimates",
    "LevelEstimates",
    "RecursiveAR1GP",
    "SpaceTimeEstimates",
    "SpaceTimeGP",
]

# Pickles then name these by their public path, and outlive any change of the private layout.
for _saved in (ConjugatePrior, ContinuousFidelityGP, LMCGP, RecursiveAR1GP, SpaceTimeGP):
    _saved.__module__ = __name__
