"""What can go wrong with a campaign."""

import sqlite3
from collections.abc import Iterable
from typing import Any


class RunsFailedError(RuntimeError):
    """A level's function never succeeded. `result` is the `Result` of the runs made."""

    result: Any


class NotPendingError(ValueError):
    """A trial that is told has a result already, or has been removed."""


class CampaignFileError(OSError):
    """A campaign's file is missing, damaged, locked, newer than this mfbo, or belongs to something else."""


class DiskFullError(CampaignFileError):
    """A change did not fit on the disk, and nothing of it was written."""


class OtherProblemError(CampaignFileError):
    """The file holds a campaign whose `changed` settings are not those given."""

    changed: list[str]

    @classmethod
    def of(cls, name: str, changed: Iterable[str]) -> "OtherProblemError":
        listed = list(dict.fromkeys("input_constraints" if each == "rules" else each for each in changed))
        error = cls(
            f"{name} holds a campaign with other `{'`, `'.join(listed)}`. To change it and keep its runs, use "
            "Campaign.load(path).revise(...). To start a new one, choose another `path`."
        )
        error.changed = listed
        return error


class Damage(sqlite3.DatabaseError):
    """A record is missing or wrong."""
