"""Multi-fidelity BoTorch models."""

from mfbo.models._ar1.estimates import LevelEstimates
from mfbo.models._ar1.model import RecursiveAR1GP
from mfbo.models._ar1.predictive import BayesianPredictive
from mfbo.models._ar1.priors import ConjugatePrior
from mfbo.models._validation import CrossValidation

__all__ = ["BayesianPredictive", "ConjugatePrior", "CrossValidation", "LevelEstimates", "RecursiveAR1GP"]
