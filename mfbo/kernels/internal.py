"""What mfbo's other packages build on. These names are not public, and may change in any release."""

from mfbo.kernels._coupling import Coupling, Structure
from mfbo.kernels._levels import join, level_indices, sorted_levels, split
from mfbo.kernels._space_time import CONVERGED, check_times, deviation, same_design, sampling_error, time_correlation

__all__ = [
    "CONVERGED",
    "Coupling",
    "Structure",
    "check_times",
    "deviation",
    "join",
    "level_indices",
    "same_design",
    "sampling_error",
    "sorted_levels",
    "split",
    "time_correlation",
]
