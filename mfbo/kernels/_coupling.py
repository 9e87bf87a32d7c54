"""The structures of a linear model of coregionalisation: maps from a few parameters to the loadings `Q = D P`."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

Edge = tuple[int, int]
Structure = str | Sequence[Edge] | Mapping[Edge, Hashable]


class Coupling:
    """A structure over `count` outputs, whose parameters are `count` log scales and then `len(names)` raw couplings.

    In a graph, `P = (I - B)^-1`. A coefficient on a cycle stays below one over the number of such edges into its
    target, which keeps `I - B` invertible. Any other untied coefficient is held as `b * scale[target] / scale[source]`,
    which the data determine whatever the scales are.
    """

    def __init__(self, structure: Structure, count: int) -> None:
        self.count, self.symmetric = count, isinstance(structure, str) and structure == "symmetric"
        labels = self.labels = _labelled_edges(structure, count)
        self.edges, self.names = list(labels), list(dict.fromkeys(labels.values()))
        self._slots = [self.names.index(label) for label in labels.values()]
        self._sources, self._targets = ([edge[end] for edge in self.edges] for end in (0, 1))
        links = np.zeros((count, count))
        links[self._sources, self._targets] = 1
        groups = connected_components(links, connection="strong")[1]
        cyclic = [
            (edge, slot) for edge, slot in zip(self.edges, self._slots, strict=True) if len({*groups[[*edge]]}) == 1
        ]
        self.feeds_back = (self.symmetric and count > 1) or bool(cyclic)
        inputs, uses = Counter(edge[1] for edge, _ in cyclic), Counter(self._slots)
        limits, ratios = np.full(len(self.names), np.inf), np.zeros((len(self.names), count))
        for edge, slot in cyclic:
            limits[slot] = min(limits[slot], (1 - 1e-6) / inputs[edge[1]])
        for edge, slot in zip(self.edges, self._slots, strict=True):
            if not self.symmetric and uses[slot] == 1 and np.isinf(limits[slot]):
                ratios[slot, list(edge)] = 1, -1
        # Then a log scale changes what its output adds to its sources, and nothing else.
        self.separable = bool(ratios.any(1).all())
        self.limits = limits  # on the size of each name's coefficient; infinite off a cycle
        self._bounded, self._ratios = torch.from_numpy(np.isfinite(limits)), torch.from_numpy(ratios)
        self._limits = torch.from_numpy(np.where(np.isfinite(limits), limits, 1.0))

    def coefficients(self, parameters: Tensor) -> Tensor:
        """One per name: entries of `B`, or of `P` if that is symmetric."""
        logs, raw = parameters[: self.count], parameters[self.count :]
        free = raw * (self._ratios.to(raw) @ logs).exp()
        return torch.where(self._bounded.to(raw.device), self._limits.to(raw) * raw.tanh(), free)

    def parameters(self, scales: Tensor, coefficients: Tensor) -> Tensor:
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
        at = tuple(torch.tensor(ends, dtype=torch.long) for ends in (self._targets, self._sources))
        B = torch.zeros_like(identity).index_put(at, self.coefficients(parameters)[self._slots])
        return identity + B + B.mT if self.symmetric else torch.linalg.inv(identity - B)

    def loadings(self, parameters: Tensor) -> Tensor:
        """`Q`: output `i` is the sum over `k` of `Q[i, k]` times latent process `k`."""
        return parameters[: self.count].exp().unsqueeze(-1) * self.mixing(parameters)


def _labelled_edges(structure: Any, count: int) -> dict[Edge, Hashable]:
    if isinstance(structure, str) and structure in ("markovian", "symmetric"):
        first = (lambda target: target - 1) if structure == "markovian" else (lambda target: 0)
        structure = [(source, target) for target in range(1, count) for source in range(first(target), target)]
    if not isinstance(structure, list | tuple | Mapping):
        raise ValueError(
            "`structure` must be 'markovian', 'symmetric', a list of (source, target) edges, or a dict from such edges "
            f"to names that tie their coefficients; got {structure!r}."
        )
    labels: dict[Edge, Hashable] = {}
    for given in structure:
        pair = isinstance(given, list | tuple) and len(given) == 2
        if not pair or not all(isinstance(end, Integral) and 0 <= int(end) < count for end in given):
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
