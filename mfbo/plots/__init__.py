"""Figures of campaigns and models. Each function returns a matplotlib figure; matplotlib is the `plot` extra."""

from importlib.util import find_spec

if not find_spec("matplotlib"):
    raise ImportError("Plots need the `plot` extra. Install it with: pip install matplotlib", name="matplotlib")

from mfbo.plots._front import front
from mfbo.plots._histories import histories
from mfbo.plots._progress import progress
from mfbo.plots._slices import slices
from mfbo.plots._validation import cross_validation, importance, levels

__all__ = ["cross_validation", "front", "histories", "importance", "levels", "progress", "slices"]
