"""A report's figures, as images within the page."""

import base64
import io

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from mfbo._campaign.results.figures.front import front
from mfbo._campaign.results.figures.histories import histories
from mfbo._campaign.results.figures.progress import progress
from mfbo._campaign.results.figures.slices import slices_figure
from mfbo._campaign.results.figures.validation import importance_figure, levels, validation_figure
from mfbo._campaign.results.findings import Findings, level_pairs, snapshot_of
from mfbo._campaign.results.report.words import Model
from mfbo._surrogate.surrogate import contents

MOST_SLICES = 9
FOLLOWING = ("auto", "space-time")
"""The models that follow histories."""


class Images:
    """Each method returns a data URL, or None if there is nothing to draw."""

    def __init__(self, result: Findings) -> None:
        self._result, self._problem = result, snapshot_of(result).problem
        self._levels_run = {run.level for run in result.history if run.y is not None}

    @staticmethod
    def _image(figure: Figure) -> str:
        content = io.BytesIO()
        figure.savefig(content, format="svg", metadata={"Date": None, "Creator": None})
        plt.close(figure)
        return "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()

    def progress(self) -> str | None:
        return self._image(progress(self._result)) if self._result.history else None

    def front(self) -> str:
        return self._image(front(self._result))

    def levels(self) -> list[str]:
        """One for each objective that can be compared."""
        return [
            self._image(levels(self._result, output=each.name))
            for k, each in enumerate(self._problem.objectives)
            if any(len(level_pairs(self._result, level, k)[0]) for level in range(self._problem.top))
        ]

    def histories(self) -> str | None:
        finished = any(run.level == self._problem.top and run.y is not None for run in self._result.history)
        followed = self._problem.checkpoints and finished and snapshot_of(self._result).policy.model in FOLLOWING
        return self._image(histories(self._result)) if followed and len(self._levels_run) > 1 else None

    def validation(self, model: Model) -> str | None:
        return None if model.validation is None else self._image(validation_figure(model.validation, model.surrogate))

    def importance(self, models: list[Model]) -> str:
        return self._image(importance_figure({each.output: each.importance for each in models}))

    def slices(self, model: Model) -> str:
        """Along the variables that matter most."""
        names = sorted(contents(model.surrogate).runs.inputs.variables, key=lambda name: -model.importance[name])
        return self._image(slices_figure(self._result, None, model.output, names[:MOST_SLICES]))
