"""What search spaces share. Users see designs `x`; models and strategies see features `u` in the unit cube."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from mfbo.designs._samplers import Sampler, latin_hypercube
from mfbo.designs._variables import Array, Categorical, Variable, is_constant, two_readings
from mfbo.tables._labelled import by_label

MAX_FEATURES = 200


class Space(ABC):
    """`len(names)` variables, of which `dimension` vary, encoded as `width` features.

    Attributes:
        one_hot, discrete, constant: Mark the features of categories, of all that is not continuous, and of constants.
    """

    def __init__(self, variables: Mapping[str, Variable]) -> None:
        self.names, self.variables = list(variables), list(variables.values())
        widths = [variable._width for variable in self.variables]
        edges = np.cumsum([0, *widths])
        self.width, self._columns = int(edges[-1]), list(map(slice, edges[:-1], edges[1:]))
        self.one_hot = np.repeat([isinstance(variable, Categorical) for variable in self.variables], widths)
        self.discrete = np.repeat([not variable._continuous for variable in self.variables], widths)
        self.constant = np.repeat(list(map(is_constant, self.variables)), widths)
        self.dimension = max(1, len(self.names) - int(self.constant.sum()))

    @property
    def named(self) -> dict[str, Variable]:
        return dict(zip(self.names, self.variables, strict=True))

    @property
    def numbered(self) -> bool:
        """Whether the variables have only their default names."""
        return self.names == [f"x{i}" for i in range(len(self.names))]

    def encode(self, x: Array) -> Array:
        """`n x d` designs to `n x width` features."""
        return np.hstack([v._encode(column) for v, column in zip(self.variables, x.T, strict=True)]) + 0.0

    @abstractmethod
    def decode(self, u: Array) -> Array:
        """Features to the nearest designs."""

    @abstractmethod
    def sample(self, count: int, rng: np.random.Generator, sampler: Sampler = latin_hypercube) -> Array:
        """The features of up to `count` distinct feasible designs."""

    @abstractmethod
    def allows(self, u: Array) -> np.ndarray:
        """Which of these features belong to designs that may be proposed."""

    @abstractmethod
    def objection(self, x: Array) -> str | None:
        """Why one design could not be proposed, if it could not."""

    def params(self, x: Array) -> dict[str, Any]:
        """One design's values by name."""
        return {name: v._value(number) for name, v, number in zip(self.names, self.variables, x, strict=True)}

    def design(self, x: Any, others: Collection[str] = ()) -> Array:
        """Check one design from the user: `d` numbers, or values by label, among which `others` are ignored."""
        given = by_label(x, self.names, "`x`", self.numbered)
        values = self._in_order(x) if given is None else self._by_name(given, {"Index", *others})  # pandas' own field
        numbers = []
        for name, variable, value in zip(self.names, self.variables, values, strict=True):
            itself = given is not None or isinstance(value, str)
            if isinstance(variable, Categorical) and itself:
                if value not in variable.choices:
                    raise ValueError(f"`x`: {name} must be one of {list(variable.choices)}, got {value!r}.")
                value = variable.choices.index(value)
            try:
                numbers.append(variable._number(value))
            except ValueError as error:
                raise ValueError(f"`x`: {name} {error}.") from None
            if not itself and (message := two_readings(name, variable, value)):
                warnings.warn(message, stacklevel=4)
        return np.array(numbers)

    def _by_name(self, given: Mapping[str, Any], others: set[str]) -> list[Any]:
        if not set(self.names) <= set(given) <= set(self.names) | others:
            raise ValueError(f"`x` must have exactly the variables {self.names}, got {list(given)}.")
        return [given[name] for name in self.names]

    def _in_order(self, x: Any) -> list[Any]:
        values = x.tolist() if hasattr(x, "tolist") else x
        values = list(values) if isinstance(values, list | tuple) else [values]
        if len(values) != len(self.names):
            raise ValueError(f"`x` must have one value per variable ({len(self.names)}), got {len(values)}.")
        return values


class NamedDesign(np.ndarray):
    """A design as a 1-D array that can also be indexed by name, like a dict: `x[0]` or `x["span"]`."""

    _by_name: Mapping[str, Any] = {}

    @classmethod
    def of(cls, x: Array, by_name: Mapping[str, Any]) -> "NamedDesign":
        design = np.array(x, dtype=float).view(cls)
        design._by_name = dict(by_name)
        return design

    def __getitem__(self, key: Any) -> Any:
        return self._by_name[key] if isinstance(key, str) else self.view(np.ndarray)[key]

    def keys(self) -> Any:
        return self._by_name.keys()

    def values(self) -> Any:
        return self._by_name.values()

    def items(self) -> Any:
        return self._by_name.items()

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        plain = array.view(np.ndarray)  # the names do not hold for what is computed from it
        return plain if plain.ndim else plain[()]

    def __reduce__(self) -> Any:
        return NamedDesign.of, (self.view(np.ndarray), self._by_name)
