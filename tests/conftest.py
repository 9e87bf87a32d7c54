import contextlib
import functools
import gc
import os
import shlex
import subprocess
import sys
import warnings

# Before NumPy loads, and for the processes that tests start: the suite runs in several processes.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = "1"
os.environ["MPLBACKEND"] = "agg"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of some hundred processes would compile mfbo again

import pytest  # noqa: E402
import torch  # noqa: E402
from hypothesis import settings  # noqa: E402

from tests.seeds import _unshifted, pytest_addoption, pytest_configure  # noqa: E402, F401

settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through all that torch, BoTorch and Ax have imported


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


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder, and return its exit code, output and errors."""
    from mfbo._cli.main import main

    def run(command):
        with warnings.catch_warnings():  # the command prints them among its errors
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("always", RuntimeWarning)
            code = main(shlex.split(command))
        return code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    return run


class SmallDisk:
    def __init__(self, path):
        self.path = path

    def fill(self):
        with contextlib.suppress(OSError), (self.path / "ballast").open("wb", buffering=0) as file:
            while True:
                file.write(bytes(4096))

    def empty(self):
        (self.path / "ballast").unlink(missing_ok=True)


@pytest.fixture
def small_disk(tmp_path):
    """A real file system of 2 MB."""
    path = tmp_path / "disk"
    path.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", path]
    if sys.platform != "linux" or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("Mounting a small disk needs root on Linux")
    yield SmallDisk(path)
    subprocess.run(["umount", "--lazy", path], check=True)
