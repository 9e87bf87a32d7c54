"""Each private name of another library that mfbo leans on. An upgrade that moves one fails here, and by name."""

import inspect
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from os import getpid

import numpy as np
import pytest
import torch
from botorch.acquisition import AcquisitionFunction, qLogExpectedImprovement
from botorch.models import MultiTaskGP, SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Log, Normalize, Standardize
from distributed import Client
from gpytorch import Module
from linear_operator.operators import LinearOperator
from scipy.stats import norm

from mfbo._upstream import botorch as upstream
from mfbo._upstream import executors


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (upstream.LogValued, [qLogExpectedImprovement, AcquisitionFunction]),
        (upstream.SingleOutput, [Model, SingleTaskGP, MultiTaskGP]),
        (upstream.LoadHook, [Module]),
        (upstream.ModuleHooks, [Module]),
        (upstream.LazyCovariance, [LinearOperator]),
    ],
    ids=lambda each: getattr(each, "__name__", ""),
)
def test_what_is_overridden_still_exists(ours, theirs):
    private = [name for name in vars(ours) if name.startswith("_") and not name.startswith(("__", "_abc"))]
    source = "".join(inspect.getsource(base) for each in theirs for base in each.__mro__[:-1] if "torch" in repr(base))
    assert private
    assert [name for name in private if name not in source and not any(hasattr(each, name) for each in theirs)] == []


def test_the_log_of_the_expected_improvement():
    u = np.array([-8.0, -1.0, 0.0, 3.0])
    np.testing.assert_allclose(upstream.log_improvement(torch.tensor(u)), np.log(norm.pdf(u) + u * norm.cdf(u)))


def test_which_outcome_transforms_are_linear():
    assert [upstream.is_linear(each) for each in (Standardize(1), Log())] == [True, False]


def test_the_training_inputs_are_in_the_users_units():
    X = 5 + torch.rand(4, 2, dtype=torch.float64)
    model = SingleTaskGP(X, X[:, :1], input_transform=Normalize(2))
    for mode in (model.train, model.eval):
        torch.testing.assert_close(upstream.training_inputs(mode()), X)


def test_what_executors_hold():
    with ProcessPoolExecutor(1, get_context("spawn")) as processes, ThreadPoolExecutor(3) as threads:
        assert [processes.submit(getpid).result()] == executors.pool_processes(processes)
        assert (executors.pool_size(processes), executors.pool_size(threads)) == (1, 3)
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        assert (executors.dask_client(client.get_executor()), executors.dask_client(threads)) == (client, None)
