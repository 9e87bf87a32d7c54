"""Figures of campaigns and models. Each function returns a matplotlib figure; matplotlib is the `plot` extra."""

from importlib.util import find_spec

if not find_spec("matplotlib"):
    raise ImportError("Plots need the `plot` extra. Install it with: pip install matplotlib", name="matplotlib")

from mfbo._campaign.results.figures.front import front
from mfbo._campaign.results.figures.histories import histories
from mfbo._campaign.results.figures.progress import progress
from mfbo._campaign.results.figures.slices import slices
from mfbo._campaign.results.figures.validation import cross_validation, importance, levels

__all__ = ["cross_validation", "front", "histories", "importance", "levels", "progress", "slices"]
