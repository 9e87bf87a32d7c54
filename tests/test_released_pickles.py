"""What earlier releases pickled still loads, and gives the numbers that it gave there."""

import gzip
import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mfbo
from mfbo._old_names import NEW_PATHS
from tests.pickled import ar1, numbers_of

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


def test_each_old_path_leads_somewhere_and_hides_no_module_of_today():
    for old, new in NEW_PATHS.items():
        module, _, name = old.rpartition(".")
        assert getattr(sys.modules[module], name) is pkgutil.resolve_name(new)
        assert not Path(mfbo.__file__).parents[1].joinpath(*module.split(".")).with_suffix(".py").exists()


def test_pickles_load_in_a_process_that_has_not_imported_mfbo():
    """The first is an old one, so that its path is what imports the package."""
    model = ar1()
    contents = [STORED["0.2.0 used result"][0], pickle.dumps(model)]
    script = "import pickle, sys; print(*(each.summary() for each in map(pickle.loads, pickle.load(sys.stdin.buffer))))"
    printed = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(contents)).decode()
    assert printed.startswith("best y")
    assert printed.endswith(model.summary() + "\n")
