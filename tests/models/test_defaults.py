"""Leaving an argument out means what the manual says."""

import numpy as np
import pytest
import torch

from mfbo._hierarchy.spec import Choices
from mfbo.models import LMCGP, ContinuousFidelityGP, RecursiveAR1GP
from mfbo.models._spec import ModelSpec
from tests.helpers import at, three_levels
from tests.hierarchy.levels import observations


@pytest.mark.parametrize("kind", [RecursiveAR1GP, LMCGP, ContinuousFidelityGP])
def test_cross_validation_takes_a_design_from_the_top_level_alone_and_has_the_seed_zero(kind):
    model = kind(*three_levels(sizes=(12, 8)), kernel="matern52", noise="none")
    stated = {} if kind is ContinuousFidelityGP else {"depth": 1}
    default, same, other = (model.cross_validate(3, **each).mean for each in ({}, {"seed": 0, **stated}, {"seed": 1}))
    assert torch.equal(default, same)
    assert not torch.allclose(default, other)


def test_the_predictive_has_the_seed_zero():
    model, x = RecursiveAR1GP(*three_levels(sizes=(8,))), at([[0.3, 0.3]], 0)
    default, same, other = (
        model.predictive(x, draws=2, **each).quantile(0.9) for each in ({}, {"seed": 0}, {"seed": 1})
    )
    assert default == same != other


@pytest.mark.parametrize("noise", [("learn", "none"), ("none", "learn")])
def test_numbered_levels_share_the_noise_option_of_the_top(noise):
    x = np.linspace(0, 1, 6)
    spec = ModelSpec("continuous", [0, 1], Choices((), (), (), noise), distances=[1.0, 0.5])
    model = spec.build(observations((x, np.sin(4 * x)), (x, np.sin(4 * x) + x)))
    assert (model.estimates().noise > 0) == (noise[-1] == "learn")
