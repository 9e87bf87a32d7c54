"""What mfbo's other packages build on. These names are not public, and may change in any release."""

from mfbo.designs._box import Bounds, Box, split_constraints
from mfbo.designs._nested import nest
from mfbo.designs._pool import MAX_POOL, Pool, has_names, read_pool
from mfbo.designs._rounding import DIGITS, Precision, rounded_designs
from mfbo.designs._samplers import SAMPLERS, sobol
from mfbo.designs._space import MAX_FEATURES, NamedDesign
from mfbo.designs._variables import (
    Array,
    Categorical,
    Integer,
    Numeric,
    Ordered,
    Real,
    Variable,
    is_constant,
    plain_variables,
    two_readings,
    variables_from_plain,
)

__all__ = [
    "DIGITS",
    "MAX_FEATURES",
    "MAX_POOL",
    "SAMPLERS",
    "Array",
    "Bounds",
    "Box",
    "Categorical",
    "Integer",
    "NamedDesign",
    "Numeric",
    "Ordered",
    "Pool",
    "Precision",
    "Real",
    "Variable",
    "has_names",
    "is_constant",
    "nest",
    "plain_variables",
    "read_pool",
    "rounded_designs",
    "sobol",
    "split_constraints",
    "two_readings",
    "variables_from_plain",
]
