"""What mfbo's other packages build on. These names are not public, and may change in any release."""

from mfbo.plots._slices import slices_figure
from mfbo.plots._validation import importance_figure, validation_figure

__all__ = ["importance_figure", "slices_figure", "validation_figure"]
