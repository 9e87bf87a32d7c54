import pytest


@pytest.fixture(params=["ar1", "lmc", "shapes", "continuous"])
def case(request, cases):
    """One for each class of model. The contract's tests cover the other kind of space-time fit."""
    return cases(request.param)
