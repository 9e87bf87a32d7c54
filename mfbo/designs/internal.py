"""What mfbo's other packages build on. These names are not public, and may change in any release."""

from mfbo.designs._nested import nest
from mfbo.designs._samplers import SAMPLERS, sobol
from mfbo.designs._spaces import MAX_FEATURES, MAX_POOL, Bounds, Box, Pool
from mfbo.designs._variables import Array, Categorical, Integer, Real, Variable, plain_variables, variables_from_plain

__all__ = [
    "MAX_FEATURES",
    "MAX_POOL",
    "SAMPLERS",
    "Array",
    "Bounds",
    "Box",
    "Categorical",
    "Integer",
    "Pool",
    "Real",
    "Variable",
    "nest",
    "plain_variables",
    "sobol",
    "variables_from_plain",
]
