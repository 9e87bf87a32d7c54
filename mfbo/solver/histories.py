"""A column of a solver's files as a history."""

import glob
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfbo.tables.internal import Dialect, Sheet, is_failure, parse_number, read_sheet

MEGABYTES = 50
COUNTERS = (
    "iteration",
    "iter",
    "iterations",
    "step",
    "epoch",
    "time_step",
    "time",
    "inner_iter",
    "outer_iter",
    "time_iter",
)


@dataclass(frozen=True)
class Series:
    """Values as they were written, and the iteration or time of each, if the files have such a column."""

    values: list[float]
    counters: list[float] | None = None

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


def read_series(paths: list[Path], column: str | int) -> Series:
    """One column, by its name or its number from 1, of files that follow each other."""
    if sum(path.stat().st_size for path in paths) > MEGABYTES * 2**20:
        raise ValueError(f"{paths[-1]} takes the history past the limit of {MEGABYTES} MB. Write fewer rows.")
    values, counters = list[float](), list[float]()
    for path in (path for path in paths if path.stat().st_size):
        expected = [column] if isinstance(column, str) else []
        sheet = read_sheet(path, Dialect(decimal="."), expected, megabytes=MEGABYTES, growing=True)
        at = sheet.column(column) if isinstance(column, str) else column - 1
        if at is None or at >= len(sheet.header):
            raise sheet.lacks(str(column), "Name one as `column`.")
        values += _numbers(sheet, at)
        counters += _counter(sheet, at)
    return Series(values, counters if len(counters) == len(values) else None)


def _numbers(sheet: Sheet, at: int) -> list[float]:
    numbers = []
    for line, cells in sheet.rows:
        try:
            numbers.append(math.nan if is_failure(cells[at]) or "**" in cells[at] else parse_number(cells[at]))
        except ValueError as error:
            raise ValueError(f"{sheet.title}, line {line}: {error}") from None
    return numbers


def _counter(sheet: Sheet, value_column: int) -> list[float]:
    """SU2 writes three counters, of which a steady run advances one."""
    columns = [at for name in COUNTERS if (at := sheet.column(name)) not in (None, value_column)]
    found = [numbers for at in columns if at is not None and np.isfinite(numbers := _numbers(sheet, at)).all()]
    return max(found, key=lambda numbers: len(set(numbers)), default=[])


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
