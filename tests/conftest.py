import functools
import os

# Before NumPy loads, and for the processes that tests start: the suite runs one process per core.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = "1"
os.environ["MPLBACKEND"] = "agg"

import pytest  # noqa: E402
import torch  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def cases():
    from tests.helpers import Case

    return functools.cache(Case)


@pytest.fixture(params=["ar1", "lmc", "space-time", "shapes", "continuous"])
def case(request, cases):
    """A fitted model of each kind over two inputs, with the fidelities 2 and 8. Tests must leave it as it is."""
    return cases(request.param)
