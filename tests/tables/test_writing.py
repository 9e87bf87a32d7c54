import os
import stat

import pytest

from mfbo.tables._writing import write_table, write_whole

pytestmark = pytest.mark.skipif(os.name == "nt", reason="Windows has no modes")


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
@pytest.mark.parametrize("name", ["runs.csv", "runs.xlsx"])
def test_saving_over_a_file_keeps_its_mode(tmp_path, name, mode):
    path = tmp_path / name
    path.write_bytes(b"old")
    path.chmod(mode)
    write_table({"span": [1.5]}, path)
    assert path.read_bytes() != b"old"
    assert mode_of(path) == mode


def test_a_new_file_gets_the_usual_mode(tmp_path):
    (tmp_path / "usual").touch()
    write_whole(b"new", tmp_path / "new")
    assert mode_of(tmp_path / "new") == mode_of(tmp_path / "usual")
