"""What mfbo's other packages build on. These names are not public, and may change in any release."""

from mfbo.acquisition._base import Constraint, Criterion
from mfbo.acquisition._front import inferred_reference
from mfbo.acquisition._search import Region, best_run

__all__ = ["Constraint", "Criterion", "Region", "best_run", "inferred_reference"]
