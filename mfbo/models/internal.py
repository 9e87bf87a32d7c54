"""What mfbo's other packages build on. These names are not public, and may change in any release."""

from mfbo.kernels.internal import CONVERGED
from mfbo.models._ar1.fitting import frame_of, prior_of
from mfbo.models._ar1.level import Level, Solved, process_of
from mfbo.models._ar1.options import default_options, range_shift
from mfbo.models._ar1.state import Fitted, Frame
from mfbo.models._base import MultiFidelityGP
from mfbo.models._continuous.model import LadderGP
from mfbo.models._data import MAX_ROWS, Observations, match_rows, noise_policy, spread, used_inputs
from mfbo.models._levelled import LevelledGP
from mfbo.models._options import NOISES, number, one_of, per_level
from mfbo.models._space_time.histories import flatten
from mfbo.models._space_time.model import forecasts_of
from mfbo.models._validation import Folds, make_folds

__all__ = [
    "CONVERGED",
    "MAX_ROWS",
    "NOISES",
    "Fitted",
    "Folds",
    "Frame",
    "LadderGP",
    "Level",
    "LevelledGP",
    "MultiFidelityGP",
    "Observations",
    "Solved",
    "default_options",
    "flatten",
    "forecasts_of",
    "frame_of",
    "make_folds",
    "match_rows",
    "noise_policy",
    "number",
    "one_of",
    "per_level",
    "prior_of",
    "process_of",
    "range_shift",
    "spread",
    "used_inputs",
]

LadderGP.__module__ = __name__  # a pickle of `result.model` names it by this path, which must stay
