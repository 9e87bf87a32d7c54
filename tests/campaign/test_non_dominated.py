import numpy as np
import pytest

from mfbo._campaign.state.pareto import non_dominated


@pytest.mark.parametrize("objectives", [1, 2, 3, 4])
@pytest.mark.parametrize("rows", [0, 1, 60])
@pytest.mark.parametrize("seed", range(3))
def test_the_front_is_what_comparing_all_pairs_gives(objectives, rows, seed):
    scores = np.random.default_rng(seed).integers(0, 5, (rows, objectives)).astype(float)  # with many ties
    scores[:, -1] -= scores[:, :-1].sum(1)
    beaten = [any((other >= row).all() and (other > row).any() for other in scores) for row in scores]
    found = non_dominated(scores)
    assert sorted(found) == [row for row in range(rows) if not beaten[row]]
    assert (np.diff(scores[found, 0]) <= 0).all()
