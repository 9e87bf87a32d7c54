"""Checks on the options that the models share."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

from mfbo._kriging.correlations import BY_NAME, GAUSSIAN, MATERN52, Correlation

NOISES = ("auto", "none", "learn")


def per_level(name: str, value: Any, count: int, each: str = "level") -> list[Any]:
    """Expand an option that is one value for all levels, or a list with one per level."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise ValueError(f"`{name}` has {len(value)} entries. Give one value for all, or one per {each} ({count}).")
    return list(value)


def one_of(name: str, value: Any, choices: Sequence[str], other: str = "") -> Any:
    """Check an option that is a name. `other` tells the user what else it may be."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {list(choices)}{other}, got {value!r}.")
    return value


def number(name: str, value: Any, positive: bool = True) -> float:
    """A finite number that is positive, or else at least zero."""
    if not isinstance(value, Real) or not math.isfinite(value) or value < 0 or (positive and value == 0):
        raise ValueError(f"`{name}` must be a {'positive' if positive else 'non-negative'} number, got {value!r}.")
    return float(value)


def correlations(kernel: Any, other: str = "") -> tuple[Correlation, ...]:
    """The correlations among which the option `kernel` leaves the choice."""
    if one_of("kernel", kernel, ["auto", *BY_NAME], other) == "auto":
        return MATERN52, GAUSSIAN
    return (BY_NAME[kernel],)
