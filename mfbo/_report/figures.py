"""A report's figures, as images within the page."""

import base64
import io
from importlib.util import find_spec
from typing import Any

from mfbo._campaign.results.result import Result, level_pairs, snapshot_of
from mfbo._report.findings import Model
from mfbo._surrogate.surrogate import contents

MOST_SLICES = 9
FOLLOWING = ("auto", "space-time")
"""The models that follow histories."""


class Figures:
    """Each method returns a data URL, or None if there is nothing to draw. They need `available` to be true."""

    def __init__(self, result: Result) -> None:
        self._result, self._problem = result, snapshot_of(result).problem
        self._levels_run = {run.level for run in result.history if run.y is not None}
        self.available = bool(find_spec("matplotlib"))

    @staticmethod
    def _image(figure: Any) -> str:
        import matplotlib.pyplot as plt

        content = io.BytesIO()
        figure.savefig(content, format="svg", metadata={"Date": None, "Creator": None})
        plt.close(figure)
        return "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()

    def progress(self) -> str | None:
        from mfbo import plots

        return self._image(plots.progress(self._result)) if self._result.history else None

    def front(self) -> str:
        from mfbo import plots

        return self._image(plots.front(self._result))

    def levels(self) -> list[str]:
        """One for each objective that can be compared."""
        from mfbo import plots

        return [
            self._image(plots.levels(self._result, output=each.name))
            for k, each in enumerate(self._problem.objectives)
            if any(len(level_pairs(self._result, level, k)[0]) for level in range(self._problem.top))
        ]

    def histories(self) -> str | None:
        from mfbo import plots

        finished = any(run.level == self._problem.top and run.y is not None for run in self._result.history)
        followed = self._problem.checkpoints and finished and snapshot_of(self._result).policy.model in FOLLOWING
        return self._image(plots.histories(self._result)) if followed and len(self._levels_run) > 1 else None

    def validation(self, model: Model) -> str | None:
        from mfbo.plots._validation import validation_figure

        return None if model.validation is None else self._image(validation_figure(model.validation, model.surrogate))

    def importance(self, models: list[Model]) -> str:
        from mfbo.plots._validation import importance_figure

        return self._image(importance_figure({each.output: each.importance for each in models}))

    def slices(self, model: Model) -> str:
        """Along the variables that matter most."""
        from mfbo.plots._slices import slices_figure

        names = sorted(contents(model.surrogate).runs.inputs.variables, key=lambda name: -model.importance[name])
        return self._image(slices_figure(self._result, None, model.output, names[:MOST_SLICES]))
