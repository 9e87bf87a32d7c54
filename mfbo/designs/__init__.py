"""Search spaces and nested designs. Importing this does not import torch."""

from mfbo.designs._nested import nested_design
from mfbo.designs._variables import Categorical, Integer, Ordered, Real

__all__ = ["Categorical", "Integer", "Ordered", "Real", "nested_design"]
