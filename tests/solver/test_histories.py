import numpy as np
import pytest

from mfbo._solver import histories


@pytest.mark.parametrize(
    ("counters", "values", "expected"),
    [
        ([1, 2, 3, 3, 4], [5, 4, 9, 3, 2], [5, 4, 3, 2]),  # interrupted, and made again
        ([0, 1, 2, 3, 4], [6, 5, 4, 3, 2], [5, 4, 3, 2]),
        ([0, 1, 0, 1], [5, 4, 3, 2], [5, 4, 3, 2]),  # counted anew at each restart
        ([0.3, 0.4], [3, 2], [3, 2]),
        ([2, 4], [4, 2], [4, 4, 3, 2]),
        ([1, 2, 3], [5, 4, 3], [5, 4, 3, 3]),  # it stopped by itself
    ],
)
def test_a_history_is_put_on_the_iterations(counters, values, expected):
    assert histories.aligned(histories.Series(values, counters), 2, 4) == expected


def test_a_vast_history_is_refused_unread(tmp_path):
    with (tmp_path / "log").open("wb") as file:
        file.truncate(51 * 2**20)
    with pytest.raises(ValueError, match="limit of 50 MB"):
        histories.read_series([tmp_path / "log"], "Cd")


def rows_kept(folder, name, column):
    (folder / "h.csv").write_text(f"{name},Cd\n" + "".join(f"{cell},{row}\n" for row, cell in enumerate(column)))
    return histories.read_series([folder / "h.csv"], "Cd").in_order()


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("step", 0.9 ** np.arange(30)),
        ("step", range(30, 0, -1)),
        ("step", [1] * 15 + [2] * 15),  # a row for each node
        ("time_step", 1e-3 * 1.1 ** (np.arange(30) % 12)),  # it grows until it is cut
        ("time", np.repeat(np.arange(15) / 10, 2)),
        ("time", np.random.default_rng(0).random(30)),  # that each iteration took
        ("time", [f"0:00:{second:02}" for second in range(30)]),
        ("step", ["warm-up"] * 10 + ["main"] * 20),
    ],
)
def test_a_column_that_counts_nothing_drops_no_row(tmp_path, name, column):
    assert rows_kept(tmp_path, name, column) == list(range(30))


@pytest.mark.parametrize(("name", "unit"), [("iteration", 1), ("Time", 0.25)])
def test_a_restart_replaces_the_rows_that_it_repeats(tmp_path, name, unit):
    assert rows_kept(tmp_path, name, unit * np.array([1, 2, 3, 4, 3, 4, 5])) == [0, 1, 4, 5, 6]
