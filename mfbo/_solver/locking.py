"""One driver at a time for a campaign, and for a folder of runs."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from mfbo._campaign.errors import CampaignFileError
from mfbo._campaign.storage.ledger import Ledger
from mfbo._campaign.storage.store import is_database
from mfbo._solver.errors import MachineError


@contextmanager
def only_driver(campaign: Path | None, root: Path) -> Iterator[None]:
    """Lock the folder of runs, and the one that the campaign's last driver used.

    Through a link or another problem file, one campaign can be given two folders. A copy of it is free of the original.
    """
    roots = {root.resolve()}
    if campaign is not None and is_database(campaign):
        last = Ledger.open(campaign).snapshot().notes.get("driver")
        if last and os.path.isdir(last["root"]) and os.path.isfile(last["file"]) and campaign.samefile(last["file"]):
            roots.add(Path(last["root"]).resolve())
    with ExitStack() as stack:
        for each in sorted(roots):
            stack.enter_context(_locked(each))
        yield


@contextmanager
def _locked(root: Path) -> Iterator[None]:
    """SQLite's lock is portable, and ends with its process."""
    root.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            lock = stack.enter_context(closing(sqlite3.connect(root / ".lock", timeout=1, isolation_level=None)))
            lock.execute("PRAGMA journal_mode = MEMORY")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise MachineError(f"{root} cannot be locked ({error}). Check its disk and permissions.") from None
            raise CampaignFileError(
                f"Another `mfbo run` is at work in {root}. Stop it first; for more runs at once, use --workers."
            ) from None
        yield
