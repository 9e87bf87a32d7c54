"""What a campaign hands to the user."""

import os
from pathlib import Path
from typing import Any

from mfbo._campaign.results.findings import Findings
from mfbo._campaign.storage.encoding import snapshot_from_format_1


class Result(Findings):
    """A campaign's outcome so far. What needs a model is computed on first use.

    Attributes:
        history: One `Run` per finished run at any level, failed ones too, in the order they were asked.
        cost: What those runs were charged.
        notes: Levels that were dropped and model fits that failed, as text.
        maximize: Whether larger values are better.
        interrupted: Whether Ctrl-C or SIGTERM ended `minimize` early.
    """

    def report(self, path: str | os.PathLike[str], *, title: str = "Campaign", all_outputs: bool = False) -> None:
        """Write one HTML page that explains the result, and needs no other file. Its figures need the `plot` extra.

        With `all_outputs`, its table also has the numbers that a solver's command printed unasked.
        """
        from mfbo._campaign.results.report.page import write_report  # imports torch

        write_report(self, Path(path), title, all_outputs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if hasattr(state["_snapshot"], "counts"):
            vars(self).update(state)
            vars(self).pop("levels", None)  # their figures meant something else in earlier releases
        else:  # pickled by 0.1.0
            super().__init__(snapshot_from_format_1(state["_snapshot"]))
            self.interrupted = state["interrupted"]
