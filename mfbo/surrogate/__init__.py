"""Private: from runs to a model. It encodes the variables, warps the outputs and chooses the links.

Use it through `mfbo.Surrogate`.
"""

from mfbo.surrogate.choice import Options
from mfbo.surrogate.failures import Success
from mfbo.surrogate.fitted import FittedRuns
from mfbo.surrogate.growing import Growing, HierarchyModel
from mfbo.surrogate.inputs import Inputs
from mfbo.surrogate.recipe import Recipe, SingleModel, tensors
from mfbo.surrogate.runs import Runs
from mfbo.surrogate.summary import validation_words
from mfbo.surrogate.surrogate import Surrogate, contents, surrogate_of

__all__ = [
    "FittedRuns",
    "Growing",
    "HierarchyModel",
    "Inputs",
    "Options",
    "Recipe",
    "Runs",
    "SingleModel",
    "Success",
    "Surrogate",
    "contents",
    "surrogate_of",
    "tensors",
    "validation_words",
]
