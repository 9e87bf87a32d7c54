"""What mfbo's other packages build on. These names are not public, and may change in any release."""

from mfbo.kernels._space_time import CONVERGED
from mfbo.models._ar1.fitting import frame_of, prior_of
from mfbo.models._ar1.level import Level, Solved, process_of
from mfbo.models._ar1.options import default_options, range_shift
from mfbo.models._ar1.state import Fitted, Frame
from mfbo.models._base import MultiFidelityGP, warps_outputs
from mfbo.models._data import MAX_ROWS, Observations, match_rows, noise_policy, spread, used_inputs
from mfbo.models._levelled import LevelledGP
from mfbo.models._options import NOISES, one_of, per_level
from mfbo.models._validation import Folds, make_folds

__all__ = [
    "CONVERGED",
    "MAX_ROWS",
    "NOISES",
    "Fitted",
    "Folds",
    "Frame",
    "Level",
    "LevelledGP",
    "MultiFidelityGP",
    "Observations",
    "Solved",
    "default_options",
    "frame_of",
    "make_folds",
    "match_rows",
    "noise_policy",
    "one_of",
    "per_level",
    "prior_of",
    "process_of",
    "range_shift",
    "spread",
    "used_inputs",
    "warps_outputs",
]
