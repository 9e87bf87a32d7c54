"""The structures of a linear model of coregionalisation: maps from a few parameters to the loadings `Q = D P`.

`D` is the diagonal of the `m` outputs' scales. `B[target, source]` is the coefficient of an edge, and

    P = I + B + B'     in the symmetric structure,
    P = (I - B)^-1     in a graph.

The parameters are the `m` log scales, and then one unconstrained number for each name; tied edges share a name. On a
cycle, a coefficient is a limit times the tanh of its number. Any other untied edge of a graph has the number
`b * scale[target] / scale[source]`, which the data determine whatever the scales are. The rest are `b` itself.
"""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from mfbo.kernels._constants import CYCLE_MARGIN

Edge = tuple[int, int]
Structure = str | Sequence[Edge] | Mapping[Edge, Hashable]


class Coupling:
    """A structure over `count` outputs. Released pickles hold its attributes, so they keep their names.

    Attributes:
        labels: The name of each edge, which is the edge itself unless the user gave one.
        limits: On the size of each name's coefficient. Off a cycle it is infinite. On one it is just under one over
            the number of such edges into the target, which keeps `I - B` invertible.
        feeds_back: Whether an output depends, through others, on itself.
        separable: Whether each log scale changes what its output adds to its sources, and nothing else.
    """

    def __init__(self, structure: Structure, count: int) -> None:
        self.count = count
        self.symmetric = isinstance(structure, str) and structure == "symmetric"
        self.labels = _labelled_edges(structure, count)
        self.edges = list(self.labels)
        self.names = list(dict.fromkeys(self.labels.values()))
        self._slots = [self.names.index(name) for name in self.labels.values()]
        self._sources = [source for source, _ in self.edges]
        self._targets = [target for _, target in self.edges]

        cyclic = _edges_on_cycles(self.edges, count)
        inflows = Counter(target for _, target in cyclic)
        self.limits = np.full(len(self.names), np.inf)
        ratios = np.zeros((len(self.names), count))  # times the log scales, the log of each coefficient over its number
        for (source, target), slot in zip(self.edges, self._slots, strict=True):
            if (source, target) in cyclic:
                self.limits[slot] = min(self.limits[slot], (1 - CYCLE_MARGIN) / inflows[target])
            elif not self.symmetric and self._slots.count(slot) == 1:
                ratios[slot, [source, target]] = 1, -1
        self.feeds_back = bool(self.edges if self.symmetric else cyclic)
        self.separable = bool(ratios.any(1).all())
        self._ratios = torch.from_numpy(ratios)
        self._bounded = torch.from_numpy(np.isfinite(self.limits))
        self._limits = torch.where(self._bounded, torch.from_numpy(self.limits), 1.0)  # inf would spoil gradients

    def coefficients(self, parameters: Tensor) -> Tensor:
        """One per name: entries of `B`, or of `P` if that is symmetric."""
        log_scales, raw = parameters[: self.count], parameters[self.count :]
        free = raw * (self._ratios.to(raw) @ log_scales).exp()
        return torch.where(self._bounded.to(raw.device), self._limits.to(raw) * raw.tanh(), free)

    def parameters(self, scales: Tensor, coefficients: Tensor) -> Tensor:
        """The parameters that give these `m` scales and these coefficients."""
        if (self._bounded & (coefficients.abs() >= self._limits)).any():
            raise ValueError(
                "`coefficients` on a cycle must be smaller in size than 1 over the number of the cycle's edges into "
                f"their target, got {coefficients.tolist()}."
            )
        bounded = torch.where(self._bounded, coefficients / self._limits, 0.0).atanh()
        free = coefficients / (self._ratios @ scales.log()).exp()
        return torch.cat([scales.log(), torch.where(self._bounded, bounded, free)])

    def mixing(self, parameters: Tensor) -> Tensor:
        """`P`."""
        identity = torch.eye(self.count).to(parameters)
        entries = tuple(torch.tensor(ends, dtype=torch.long) for ends in (self._targets, self._sources))
        B = torch.zeros_like(identity).index_put(entries, self.coefficients(parameters)[self._slots])
        return identity + B + B.mT if self.symmetric else torch.linalg.inv(identity - B)

    def loadings(self, parameters: Tensor) -> Tensor:
        """`Q`: output `i` is the sum over `k` of `Q[i, k]` times latent process `k`."""
        return parameters[: self.count].exp().unsqueeze(-1) * self.mixing(parameters)


def _edges_on_cycles(edges: Sequence[Edge], count: int) -> list[Edge]:
    adjacency = np.zeros((count, count))
    for edge in edges:
        adjacency[edge] = 1
    _, components = connected_components(adjacency, connection="strong")
    return [(source, target) for source, target in edges if components[source] == components[target]]


def _labelled_edges(structure: Any, count: int) -> dict[Edge, Hashable]:
    if isinstance(structure, str):
        named = {
            "markovian": [(target - 1, target) for target in range(1, count)],
            "symmetric": [(source, target) for target in range(count) for source in range(target)],
        }
        structure = named.get(structure, structure)
    if not isinstance(structure, list | tuple | Mapping):
        raise ValueError(
            "`structure` must be 'markovian', 'symmetric', a list of (source, target) edges, or a dict from such edges "
            f"to names that tie their coefficients; got {structure!r}."
        )
    labels: dict[Edge, Hashable] = {}
    for given in structure:
        is_pair = isinstance(given, list | tuple) and len(given) == 2
        if not is_pair or not all(isinstance(end, Integral) and 0 <= int(end) < count for end in given):
            raise ValueError(
                f"`structure` has the edge {given!r}. Give (source, target) positions from 0 to {count - 1}."
            )
        edge = (int(given[0]), int(given[1]))
        if edge[0] == edge[1] or edge in labels:
            raise ValueError(
                f"`structure` has the edge {edge} {'twice' if edge in labels else 'to itself'}. Remove it."
            )
        labels[edge] = structure[given] if isinstance(structure, Mapping) else edge
        if isinstance(structure, Mapping) and not isinstance(labels[edge], str):
            raise ValueError(f"`structure` maps {edge} to {labels[edge]!r}. Map it to a name; equal names are tied.")
    return labels
