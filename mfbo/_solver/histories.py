"""A column of a solver's files as a history."""

import glob
import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfbo._solver.errors import SettingsError
from mfbo.tables._files import Dialect, read_sheet
from mfbo.tables._numbers import parse_number
from mfbo.tables._prose import SUMMARY
from mfbo.tables._sheet import Sheet
from mfbo.tables._status import is_failure

MEGABYTES = 50
COUNTERS = ("iteration", "iter", "iterations", "step", "epoch", "time_step", "inner_iter", "outer_iter", "time_iter")
TIME = "time"


@dataclass(frozen=True)
class Series:
    """Values as they were written, and the iteration or time of each, if the files have such a column.

    `summary` is the label of a last row, such as `total`, that is made from the others.
    """

    values: list[float]
    counters: list[float] | None = None
    summary: str | None = None

    def by_counter(self) -> dict[float, float]:
        """In order. A restart that goes back replaces what came after its start."""
        kept: list[tuple[float, float]] = []
        for counter, value in zip(self.counters or range(1, len(self.values) + 1), self.values, strict=True):
            while kept and kept[-1][0] >= counter:
                kept.pop()
            kept.append((counter, value))
        return dict(kept)

    def in_order(self) -> list[float]:
        return list(self.by_counter().values())


def natural_order(path: Path) -> list[tuple[float, str]]:
    """OpenFOAM starts a folder at each restart, and 100 comes after 50."""
    parts = re.split(r"(\d+(?:\.\d+)?)", str(path), flags=re.ASCII)
    return [(float(part), "") if k % 2 else (0.0, part) for k, part in enumerate(parts)]


def files_of(folder: Path, name: str) -> list[Path]:
    """The file of this name, or those that match it as a pattern, in order."""
    found = (
        [folder / name]
        if (folder / name).is_file()
        else map(Path, glob.glob(os.path.join(glob.escape(str(folder)), name)))
    )
    return sorted((path for path in found if path.is_file()), key=natural_order)


def read_series(paths: list[Path], column: str | int, table: str | None = None) -> Series:
    """One column, by its name or its number from 1, of files that follow each other.

    Args:
        table: A part of the title of the wanted table, in files that hold several.

    Raises:
        SettingsError: If a table with rows has no such column.
    """
    if sum(path.stat().st_size for path in paths) > MEGABYTES * 2**20:
        raise ValueError(f"{paths[-1]} takes the history past the limit of {MEGABYTES} MB. Write fewer rows.")
    values: list[float] = []
    summary = None
    candidates: dict[str, list[float]] = {name: [] for name in (*COUNTERS, TIME)}
    for path in (path for path in paths if path.stat().st_size):
        expected = [column] if isinstance(column, str) else []
        try:
            sheet = read_sheet(path, Dialect(decimal=".", sheet=table), expected, megabytes=MEGABYTES, growing=True)
        except ValueError as error:
            if re.search("not clear which table|no table has", str(error)):
                raise SettingsError(str(error).replace("--sheet", "`table`")) from None
            raise
        at = sheet.column(column) if isinstance(column, str) else column - 1
        if at is None or at >= len(sheet.header):
            remedy = "Name one as `column`." if sheet.header_line else "Give `column` as a number, counted from 1."
            raise (SettingsError if sheet.rows else ValueError)(str(sheet.lacks(str(column), remedy)))
        if len(sheet.rows) > 1 and SUMMARY.fullmatch(label := sheet.rows[-1][1][0]):
            summary = label
        values += _numbers(sheet, at)
        for name, numbers in candidates.items():
            with suppress(ValueError):  # such as a time of 0:00:00, which then counts nothing
                position = sheet.column(name)
                numbers += [] if position is None or position == at else _numbers(sheet, position)
    counters = [each for name, each in candidates.items() if len(each) == len(values) and _counts(name, each)]
    # SU2 writes three counters, of which a steady run advances one.
    return Series(values, max(counters, key=_fitness, default=None), summary)


def _numbers(sheet: Sheet, at: int) -> list[float]:
    numbers = []
    for line, cells in sheet.rows:
        try:
            lost = is_failure(cells[at]) or re.search(r"(?i)\*\*|nan\(|\.#(ind|inf|qnan)", cells[at])
            numbers.append(math.nan if lost else parse_number(cells[at]))
        except ValueError as error:
            raise ValueError(f"{sheet.title}, line {line}: {error}") from None
    return numbers


def _counts(name: str, numbers: list[float]) -> bool:
    """Whether a column counts the rows. Where a counter does not rise, the rows before it are taken to be undone."""
    if not np.isfinite(numbers).all():
        return False
    rising = np.diff(numbers) > 0
    if rising.all():
        return True
    if rising.mean() < 2 / 3 - 1e-9:
        return False
    if all(number.is_integer() for number in numbers):
        return True
    # A step size, or the time that an iteration took, goes up and down too. A restart retraces its times, or is rare.
    before = set(numbers[: int(rising.argmin()) + 1])
    retraces = numbers[int(rising.argmin()) + 1] in before
    return name == TIME and (retraces or rising.mean() >= 0.9)


def _fitness(counter: list[float]) -> tuple[int, int]:
    return len(set(counter)), int((np.diff(counter) > 0).sum())


def aligned(series: Series, start: int, stop: int) -> list[float]:
    """The values at the iterations after `start`, or at all iterations, up to `stop`."""
    known = series.by_counter()
    counters, values = np.array(list(known)), list(known.values())
    whole = series.counters is not None and not (counters % 1).any()
    if whole and counters[-1] == stop and counters[0] <= start + 1 + np.diff(counters).max(initial=0):
        return _resampled(counters, values, start, stop)
    for each in (series.values, values):  # counted from zero, or in seconds
        if len(each) in (stop, stop - start):
            return each
    if (whole and start < counters[-1] < stop) or not math.isfinite(values[-1]):  # it has converged, or diverged, early
        return _resampled(counters, values, start, stop) if math.isfinite(values[-1]) else [math.nan]
    raise ValueError(
        f"the history has {len(series.values)} rows. It needs one for each of the iterations {start + 1} to {stop}, "
        f"or 1 to {stop}, or a column `iteration` that ends at {stop}."
    )


def _resampled(counters: np.ndarray, values: list[float], start: int, stop: int) -> list[float]:
    first = 1 if counters[0] <= start else start + 1
    return np.interp(np.arange(first, stop + 1), counters, values).tolist()
