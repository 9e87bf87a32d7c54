"""Trade-offs between several objectives. Here they are all maximised."""

from collections.abc import Sequence

import numpy as np

from mfbo._campaign.records import Run
from mfbo._campaign.state.settings import Problem
from mfbo.designs._variables import Array


def scores_of(problem: Problem, runs: Sequence[Run]) -> Array:
    """`n x M`, with NaN for what a run did not report."""
    rows = [[each.sign * run.outputs.get(each.name, np.nan) for each in problem.objectives] for run in runs]
    return np.array(rows, dtype=float).reshape(len(runs), len(problem.objectives))


def non_dominated(scores: Array) -> list[int]:
    """The rows that no other beats in one objective and matches in all, from the best in the first objective on."""
    order = np.lexsort(-scores.T[::-1]).tolist()
    if scores.shape[1] == 2 and np.isfinite(scores).all():
        return _front_of_two(scores.tolist(), order)
    kept: list[int] = []
    front = np.empty(scores.shape, order="F")  # by column, since each objective is compared in turn
    for row in order:
        others = front[: len(kept)]
        as_good = others[(others >= scores[row]).all(1)]
        if not (as_good > scores[row]).any():
            front[len(kept)] = scores[row]
            kept.append(row)
    return kept


def _front_of_two(scores: list[list[float]], order: list[int]) -> list[int]:
    """In the `order` of the first objective, a row joins the front if it is the best so far in the second."""
    kept = order[:1]
    for row in order[1:]:
        last = scores[kept[-1]]
        if scores[row][1] > last[1] or scores[row] == last:
            kept.append(row)
    return kept


def reference_of(problem: Problem, scores: Array) -> Array:
    """The worst acceptable values, or where there are none, a little beyond the front's worst.

    That is the outermost of the search's references. The search's warp keeps a few very bad runs from moving it far
    off, where every front has much the same volume. Here, a run counts as no worse than the median or the front.
    """
    import torch

    from mfbo.acquisition._front import inferred_reference

    floor = np.minimum(np.median(scores, axis=0), scores[non_dominated(scores)].min(0))
    inferred = inferred_reference(torch.from_numpy(np.maximum(scores, floor))).tolist()
    return np.array(
        [
            v if each.worst is None else each.sign * each.worst
            for each, v in zip(problem.objectives, inferred, strict=True)
        ]
    )


def hypervolumes(scores: Array, reference: Array) -> Array:
    """The volume that the first 1, 2, ... rows dominate."""
    import torch
    from botorch.utils.multi_objective.hypervolume import Hypervolume

    measure, volumes, front = Hypervolume(torch.from_numpy(reference)), [0.0], scores[:0]
    for row in scores:
        if (row > reference).all() and not (front >= row).all(1).any():
            front = np.vstack([front[~(front <= row).all(1)], row])
            volumes.append(measure.compute(torch.from_numpy(front)))
        else:
            volumes.append(volumes[-1])
    return np.array(volumes[1:])
