"""When to give up on a level that only fails."""

from collections.abc import Collection, Sequence

from mfbo._campaign.errors import RunsFailedError
from mfbo._campaign.records import Run

HOPELESS = 6
"""A level that has failed this often without one success ends the search."""


def hopeless_level(history: Sequence[Run], earlier: Collection[int], least: int = HOPELESS) -> RunsFailedError | None:
    """The failures with the `earlier` ids do not count, so that a campaign can go on once its solver is mended."""
    working = {run.level for run in history if run.status == "done"}
    for level in sorted({run.level for run in history} - working):
        failed = [run for run in history if run.level == level and run.id not in earlier]
        if len(failed) >= least:
            return RunsFailedError(
                f"All {len(failed)} runs at level {failed[0].level_name} failed. The first, at "
                f"{failed[0].params}:\n{failed[0].reason}\n"
                "Once that is mended, retry() offers them again, and refunds them."
            )
    return None
