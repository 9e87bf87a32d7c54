"""The kinds of design variable, each with its encoding as features in [0, 1]."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
ROUNDING = 1e-6
"""A value this close to a permitted one, relative to its size, is that value after rounding or float32."""


class Numeric:
    """What the variables whose values are numbers share: one feature, on a linear or a logarithmic scale."""

    low: float
    high: float
    log: bool

    @property
    def _width(self) -> int:
        return 1

    @property
    def _continuous(self) -> bool:
        return False

    @property
    def _ends(self) -> tuple[float, float]:
        """The values at the features 0 and 1. A constant lies halfway, so that a run at another value differs."""
        if self.low < self.high:
            return self.low, self.high
        half = abs(self.low) / 2 or 0.5
        return (self.low / 2, self.low * 2) if self.log else (self.low - half, self.low + half)

    def _nearest(self, values: Array) -> Array:
        """The closest permitted values."""
        return np.clip(values, self.low, self.high)

    def _encode(self, values: Array) -> Array:
        low, high = np.log(self._ends) if self.log else self._ends
        return (((np.log(values) if self.log else values) - low) / (high - low))[:, None]

    def _decode(self, features: Array) -> Array:
        low, high = np.log(self._ends) if self.log else self._ends
        values = low + features[:, 0] * (high - low)
        return self._nearest(np.exp(values) if self.log else values)

    def _from_uniform(self, uniform: Array) -> Array:
        return self._decode(uniform[:, None])

    def _number(self, value: Any) -> float:
        """Check a value of this variable. It may lie outside the bounds, as an earlier run can."""
        if not isinstance(value, numbers.Real) or not math.isfinite(value) or (self.log and value <= 0):
            raise ValueError(f"must be a {'positive' if self.log else 'finite'} number, got {value!r}")
        number, nearest = float(value), float(self._nearest(np.array([float(value)]))[0])
        span = self._ends[1] - self._ends[0]
        rounded = abs(nearest - number) <= min(ROUNDING * abs(nearest) + 1e-12 * span, 1e-4 * span)
        return nearest if rounded else number

    def _value(self, number: float) -> Any:
        return float(number)

    def _describe(self) -> str:
        return f"from {self.low:g} to {self.high:g}" if self.low < self.high else f"{self.low:g}"


def _finite(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


@dataclass(frozen=True)
class Real(Numeric):
    """A number from `low` to `high`. Equal ends make it a constant.

    Attributes:
        log: Whether it is searched on a logarithmic scale.
        step: With it, the only values are `low`, `low + step`, and so on up to `high`.
    """

    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    step: float | None = None

    def __post_init__(self) -> None:
        ends = (self.low, self.high)
        if not all(map(_finite, ends)):
            raise ValueError(f"`bounds` must be finite numbers, got {ends}.")
        if self.low > self.high:
            raise ValueError(f"`bounds` has the pair {ends}. Give (low, high) with low below high, for each variable.")
        if self.log and self.low <= 0:
            raise ValueError(f"`bounds` of a log-scaled variable must be positive, got {ends}.")
        if self.step is not None and not (_finite(self.step) and self.step > 0 and self._steps >= (ends[0] < ends[1])):
            raise ValueError(f"`step` must be above 0 and fit between the bounds {ends}, got {self.step!r}.")

    @property
    def _continuous(self) -> bool:
        return self.step is None and self.low < self.high

    @property
    def _steps(self) -> int:
        return math.floor((self.high - self.low) / self.step + 1e-9) if self.step else 0

    def _on_grid(self, counts: Array) -> Array:
        """`low` plus so many steps, as the decimals that the user would write: 0.15, not 0.15000000000000002."""
        step = float(self.step or 0)
        digits = max(-int(Decimal(repr(float(each))).as_tuple().exponent) for each in (self.low, step))
        values = self.low + step * np.clip(counts, 0, self._steps)
        return np.clip(values.round(digits) if 0 < digits < 15 else values, self.low, self.high) + 0.0

    def _nearest(self, values: Array) -> Array:
        return self._on_grid(np.round((values - self.low) / self.step)) if self.step else super()._nearest(values)

    def _from_uniform(self, uniform: Array) -> Array:
        if self.step and not self.log:  # so that the end values get their full share
            return self._on_grid(np.floor(uniform * (self._steps + 1)))
        return super()._from_uniform(uniform)

    def _describe(self) -> str:
        return super()._describe() + (f" in steps of {self.step:g}" if self.step else "")


@dataclass(frozen=True)
class Integer(Real):
    """A whole number from `low` to `high`, both included."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low % 1 or self.high % 1:
            raise ValueError(f"`bounds` of an integer variable must be whole numbers, got {(self.low, self.high)}.")
        if (self.step or 0) % 1:
            raise ValueError(f"`step` of an integer variable must be a whole number, got {self.step}.")

    @property
    def _continuous(self) -> bool:
        return False

    @property
    def _ends(self) -> tuple[float, float]:
        return self.low - 0.5, self.high + 0.5  # so that the end values get their full share of the range

    def _nearest(self, values: Array) -> Array:
        return np.round(super()._nearest(values)) + 0.0

    def _number(self, value: Any) -> float:
        super()._number(value)
        if value % 1:
            raise ValueError(f"must be a whole number, got {value!r}")
        return float(value)

    def _value(self, number: float) -> Any:
        return int(number)


def _plain_list(values: Any) -> Any:
    """Python's own numbers and text, from a list, an array, a Series or a range."""
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, list | tuple | range):
        return values
    return tuple(each.item() if isinstance(each, np.generic) else each for each in values)


@dataclass(frozen=True)
class Ordered(Numeric):
    """One of some numbers, such as the sizes in a catalogue. `trial.x` holds the number itself.

    The model knows that close values behave alike. With `log`, it measures closeness by their ratio.
    """

    values: Sequence[float]
    _: KW_ONLY
    log: bool = False

    def __post_init__(self) -> None:
        values = _plain_list(self.values)
        if not isinstance(values, tuple) or not values or not all(map(_finite, values)):
            raise ValueError(f"`values` must be a list of finite numbers, got {self.values!r}. Text needs `choices`.")
        if len(set(values)) < len(values) or (self.log and min(values) <= 0):
            raise ValueError(f"`values` must be distinct{' and positive' if self.log else ''}, got {list(values)}.")
        for name, value in {"values": tuple(sorted(values)), "low": min(values), "high": max(values)}.items():
            object.__setattr__(self, name, value)

    def _nearest(self, values: Array) -> Array:
        own = np.array(self.values, dtype=float)
        borders = np.sqrt(own[1:] * own[:-1]) if self.log else (own[1:] + own[:-1]) / 2
        return own[np.searchsorted(borders, values)]

    def _from_uniform(self, uniform: Array) -> Array:
        count = len(self.values)
        return np.array(self.values, dtype=float)[np.minimum(uniform * count, count - 1).astype(int)]

    def _value(self, number: float) -> Any:
        return self.values[self.values.index(number)] if number in self.values else float(number)

    def _describe(self) -> str:
        return f"one of {list(self.values)}"


@dataclass(frozen=True)
class Categorical:
    """One of some unordered `choices`, which are strings, numbers or booleans. `trial.x` holds its position."""

    choices: Sequence[str | float | bool]

    def __post_init__(self) -> None:
        choices = _plain_list(self.choices)
        listed = isinstance(choices, tuple) and all(isinstance(each, str) or _finite(each) for each in choices)
        if not listed or not choices or len(set(choices)) < len(choices):
            raise ValueError(f"`choices` must be a list of distinct strings or numbers: {self.choices!r}.")
        object.__setattr__(self, "choices", choices)

    @property
    def _width(self) -> int:
        return len(self.choices)

    @property
    def _continuous(self) -> bool:
        return False

    def _encode(self, values: Array) -> Array:
        return np.eye(self._width)[values.astype(int)]

    def _decode(self, features: Array) -> Array:
        return features.argmax(1).astype(float)

    def _from_uniform(self, uniform: Array) -> Array:
        return np.minimum(np.floor(uniform * self._width), self._width - 1)

    def _number(self, value: Any) -> float:
        if not isinstance(value, numbers.Real) or value not in range(self._width):
            remedy = ". To give the choice itself, use a dict by name" * (value in list(self.choices))
            raise ValueError(f"must be a position in {list(self.choices)}, got {value!r}{remedy}")
        return float(value)

    def _value(self, number: float) -> Any:
        return self.choices[int(number)]


Variable = Numeric | Categorical
KINDS: dict[str, Any] = {"real": Real, "integer": Integer, "ordered": Ordered, "categorical": Categorical}


def is_constant(variable: Variable) -> bool:
    return len(variable.choices) == 1 if isinstance(variable, Categorical) else variable.low == variable.high


def two_readings(name: str, variable: Variable, position: float) -> str | None:
    """A warning if a number that is read as a position is also one of the choices, and another one."""
    if not isinstance(variable, Categorical) or variable.choices[int(position)] == position:
        return None
    if not any(choice == position and not isinstance(choice, bool) for choice in variable.choices):
        return None
    return (
        f"{name} = {position:g} is read as a position, which is the choice {variable.choices[int(position)]!r}, and "
        f"not as the choice {position:g}. Give the design as a dict by name, or use Ordered({list(variable.choices)})."
    )


def plain_variables(variables: Mapping[str, Variable]) -> list[dict[str, Any]]:
    """Variables in the form in which files store them."""
    plain: list[dict[str, Any]] = []
    for name, variable in variables.items():
        fields: dict[str, Any]
        if isinstance(variable, Categorical):
            fields = {"choices": list(variable.choices)}
        elif isinstance(variable, Ordered):
            fields = {"values": list(variable.values), "log": bool(variable.log)}
        else:
            fields = {"low": float(variable.low), "high": float(variable.high), "log": bool(variable.log)}
        if isinstance(variable, Real) and variable.step:
            fields["step"] = float(variable.step)
        kind = next(key for key, value in KINDS.items() if type(variable) is value)
        plain.append({"name": name, "kind": kind, **fields})
    return plain


def variables_from_plain(plain: Sequence[Mapping[str, Any]]) -> dict[str, Variable]:
    return {
        each["name"]: KINDS[each["kind"]](**{k: v for k, v in each.items() if k not in ("name", "kind")})
        for each in plain
    }
