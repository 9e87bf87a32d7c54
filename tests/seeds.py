"""`pytest --seed-shift N` adds N to every seed, to show up the tests that pass by luck."""

import linecache
import sys

import numpy as np
import pytest
import torch

DEFAULT_RNG = np.random.default_rng


def pytest_addoption(parser):
    parser.addoption("--seed-shift", type=int, default=0, metavar="N", help="add N to the seed of every random stream")


@pytest.fixture
def _unshifted(monkeypatch):
    """For a test that draws again the data from which a stored fixture was made."""
    monkeypatch.setattr(np.random, "default_rng", DEFAULT_RNG)


def is_chosen_by_a_test(caller):
    """A test's own seeds, and those that it gives to mfbo. mfbo's constant streams are part of the product."""
    package = caller.f_globals.get("__name__", "").partition(".")[0]
    line = linecache.getline(caller.f_code.co_filename, caller.f_lineno)
    return package == "tests" or (package == "mfbo" and "default_rng(0)" not in line)


def shifted(seeder, shift):
    def seed_with(seed=None):
        if isinstance(seed, int | np.integer | list) and is_chosen_by_a_test(sys._getframe(1)):
            seed = [seed[0] + shift, *seed[1:]] if isinstance(seed, list) else seed + shift
        return seeder(seed)

    return seed_with


def pytest_configure(config):
    """Before the tests are collected, since some draw their data then."""
    if shift := config.getoption("--seed-shift"):
        patch = pytest.MonkeyPatch()
        patch.setattr(np.random, "default_rng", shifted(np.random.default_rng, shift))
        patch.setattr(torch, "manual_seed", shifted(torch.manual_seed, shift))
        config.add_cleanup(patch.undo)
