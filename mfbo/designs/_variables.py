"""The kinds of design variable, each with its encoding as features in [0, 1]."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Real:
    """A continuous variable between `low` and `high`. With `log`, it is searched on a logarithmic scale."""

    low: float
    high: float
    _: KW_ONLY
    log: bool = False

    def __post_init__(self) -> None:
        ends = (self.low, self.high)
        if not all(isinstance(end, numbers.Real) and math.isfinite(end) for end in ends):
            raise ValueError(f"`bounds` must be finite numbers, got {ends}.")
        if not self.low < self.high:
            raise ValueError(f"`bounds` has the pair {ends}. Give (low, high) with low below high, for each variable.")
        if self.log and self.low <= 0:
            raise ValueError(f"`bounds` of a log-scaled variable must be positive, got {ends}.")

    @property
    def _width(self) -> int:
        return 1

    @property
    def _ends(self) -> tuple[float, float]:
        return self.low, self.high

    def _encode(self, values: Array) -> Array:
        low, high = np.log(self._ends) if self.log else self._ends
        return (((np.log(values) if self.log else values) - low) / (high - low))[:, None]

    def _decode(self, features: Array) -> Array:
        low, high = np.log(self._ends) if self.log else self._ends
        values = low + features[:, 0] * (high - low)
        return np.clip(np.exp(values) if self.log else values, self.low, self.high)

    def _from_uniform(self, uniform: Array) -> Array:
        return self._decode(uniform[:, None])

    def _number(self, value: Any) -> float:
        """Check a value of this variable. It may lie outside the bounds, as an earlier run can."""
        if not isinstance(value, numbers.Real) or not math.isfinite(value) or (self.log and value <= 0):
            raise ValueError(f"must be a {'positive' if self.log else 'finite'} number, got {value!r}")
        return float(value)

    def _value(self, number: float) -> Any:
        return float(number)


@dataclass(frozen=True)
class Integer(Real):
    """A whole number from `low` to `high`, both included."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low % 1 or self.high % 1:
            raise ValueError(f"`bounds` of an integer variable must be whole numbers, got {(self.low, self.high)}.")

    @property
    def _ends(self) -> tuple[float, float]:
        return self.low - 0.5, self.high + 0.5  # so that the end values get their full share of the range

    def _decode(self, features: Array) -> Array:
        return np.round(super()._decode(features)) + 0.0

    def _number(self, value: Any) -> float:
        if super()._number(value) % 1:
            raise ValueError(f"must be a whole number, got {value!r}")
        return float(value)

    def _value(self, number: float) -> Any:
        return int(number)


@dataclass(frozen=True)
class Categorical:
    """One of several unordered `choices`, which are strings, numbers or booleans. `trial.x` holds its position."""

    choices: Sequence[str | float | bool]

    def __post_init__(self) -> None:
        listed = isinstance(self.choices, list | tuple) and all(isinstance(c, str | int | float) for c in self.choices)
        if not listed or len(self.choices) < 2 or len(set(self.choices)) < len(self.choices):
            raise ValueError(f"`choices` must be a list of two or more distinct strings or numbers: {self.choices!r}.")
        object.__setattr__(self, "choices", tuple(self.choices))

    @property
    def _width(self) -> int:
        return len(self.choices)

    def _encode(self, values: Array) -> Array:
        return np.eye(self._width)[values.astype(int)]

    def _decode(self, features: Array) -> Array:
        return features.argmax(1).astype(float)

    def _from_uniform(self, uniform: Array) -> Array:
        return np.minimum(np.floor(uniform * self._width), self._width - 1)

    def _number(self, value: Any) -> float:
        if not isinstance(value, numbers.Real) or value not in range(self._width):
            raise ValueError(f"must be a position in {list(self.choices)}, got {value!r}")
        return float(value)

    def _value(self, number: float) -> Any:
        return self.choices[int(number)]


Variable = Real | Categorical
KINDS = {"real": Real, "integer": Integer, "categorical": Categorical}


def plain_variables(variables: Mapping[str, Variable]) -> list[dict[str, Any]]:
    """Variables in the form in which files store them."""
    plain: list[dict[str, Any]] = []
    for name, variable in variables.items():
        kind = next(key for key, value in KINDS.items() if type(variable) is value)
        if isinstance(variable, Categorical):
            plain.append({"name": name, "kind": kind, "choices": list(variable.choices)})
        else:
            ends = {"low": float(variable.low), "high": float(variable.high), "log": bool(variable.log)}
            plain.append({"name": name, "kind": kind, **ends})
    return plain


def variables_from_plain(plain: Sequence[Mapping[str, Any]]) -> dict[str, Variable]:
    return {
        each["name"]: KINDS[each["kind"]](**{k: v for k, v in each.items() if k not in ("name", "kind")})
        for each in plain
    }
