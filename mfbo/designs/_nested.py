"""Nested space-filling designs (Le Gratiet, recursive paper, section 5.3)."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from mfbo.designs._box import Bounds, Box
from mfbo.designs._samplers import SAMPLERS, Sampler
from mfbo.designs._variables import Array


def nested_design(
    bounds: Bounds,
    sizes: Sequence[int],
    *,
    sampler: str | Sampler = "latin-hypercube",
    existing: Sequence[Any] | None = None,
    seed: int | None = None,
) -> list[Array]:
    """Designs for each level, such that every design of a level is also in all levels below it.

    Each level draws its own space-filling sample, in which the designs that it must contain replace their nearest
    neighbours.

    Args:
        bounds: One `(low, high)` pair or variable per input, as for `Campaign`.
        sizes: The number of designs at each level, from the cheapest up.
        sampler: `"latin-hypercube"`, `"sobol"`, `"halton"`, `"random"`, or a function `(n, d, rng)` that returns
            `n x d` points in the unit cube.
        existing: For each level, `k x d` designs to keep exactly, or None. They count towards `sizes`, and a level
            grows if they exceed it.
        seed: The same seed gives the same designs.

    Returns:
        An `n x d` array per level. Each begins with the rows of the level above.
    """
    box = Box(bounds)
    counts = list(sizes) if np.ndim(sizes) == 1 else []
    if not counts or not all(isinstance(size, int | np.integer) and size >= 0 for size in counts):
        raise ValueError(f"`sizes` must be a list with a whole number of designs per level, got {sizes!r}.")
    if any(lower < upper for lower, upper in pairwise(counts)):
        raise ValueError(f"`sizes` must not grow with the level, got {counts}. List the cheapest level first.")
    if not callable(sampler) and sampler not in SAMPLERS:
        raise ValueError(f"`sampler` must be one of {list(SAMPLERS)} or a function (n, d, rng), got {sampler!r}.")
    if existing is not None and len(existing) != len(counts):
        raise ValueError(f"`existing` must have one array or None per level ({len(counts)}), got {len(existing)}.")
    draw, rng, dim = sampler if callable(sampler) else SAMPLERS[sampler], np.random.default_rng(seed), len(box.names)

    def checked(count: int, dim: int, rng: np.random.Generator) -> Array:
        u = np.asarray(draw(count, dim, rng), dtype=float)
        if u.shape != (count, dim) or not ((u >= 0) & (u <= 1)).all():
            raise ValueError(f"`sampler` must return {count} x {dim} points in the unit cube, got shape {u.shape}.")
        return u

    kept = [
        np.array([box.design(row) for row in _rows(rows)]).reshape(-1, dim)
        for rows in ([None] * len(counts) if existing is None else existing)
    ]
    exact = {u.tobytes(): x for rows in kept for u, x in zip(box.encode(rows), rows, strict=True)}
    levels = nest(lambda count: box.sample(count, rng, checked), counts, list(map(box.encode, kept)))
    return [
        np.array([exact.get(row.tobytes(), x) for row, x in zip(u, box.decode(u), strict=True)]).reshape(-1, dim)
        for u in levels
    ]


def _rows(table: Any) -> Any:
    if hasattr(table, "columns"):  # a data frame, whose rows keep their labels
        return [table[row : row + 1] for row in range(len(table))]
    return [] if table is None else table


def nest(draw: Callable[[int], Array], sizes: Sequence[int], existing: Sequence[Array]) -> list[Array]:
    """The same on features, where `draw(n)` returns up to `n` distinct points."""
    levels = [existing[-1][:0]]
    for size, own in zip(sizes[::-1], existing[::-1], strict=True):
        kept = np.vstack([levels[0], own])
        kept = kept[np.sort(np.unique(kept, axis=0, return_index=True)[1])]
        if size > len(kept):
            fresh = draw(size)
            distances = scipy.spatial.distance.cdist(kept, fresh)
            distances[distances == 0] = -1e9  # a point that is drawn again must replace itself
            kept = np.vstack([kept, np.delete(fresh, scipy.optimize.linear_sum_assignment(distances)[1], axis=0)])
        levels.insert(0, kept)
    return levels[:-1]
