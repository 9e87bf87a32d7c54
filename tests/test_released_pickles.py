"""What earlier releases pickled still loads, and gives the numbers that it gave there."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest

from tests.pickled import numbers_of

FILES = sorted((Path(__file__).parent / "fixtures").glob("pickles-*.pkl.gz"))
STORED = {
    f"{path.name.removeprefix('pickles-').removesuffix('.pkl.gz')} {name}": entry
    for path in FILES
    for name, entry in pickle.loads(gzip.decompress(path.read_bytes())).items()
}


@pytest.mark.usefixtures("_unshifted")
@pytest.mark.parametrize("name", STORED)
def test_a_released_pickle_gives_its_numbers(name):
    content, expected = STORED[name]
    np.testing.assert_allclose(numbers_of(pickle.loads(content)), expected, rtol=1e-5, atol=1e-7)
