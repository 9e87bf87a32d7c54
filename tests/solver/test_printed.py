import math
import re

import pytest

from mfbo._solver.errors import SettingsError
from mfbo._solver.printed import other_numbers, printed_values


@pytest.mark.parametrize(
    "last",
    [
        "drag = 0.021",
        "Final drag = 0.021",
        "drag = 0.021 (200 iterations)",
        "drag = 0.021, 200 iterations",
        "drag = 0.021 N after 200 iterations",
        "drag = 0.021 1/s",
        "drag = 0.021 +/- 0.002",
        "drag: 2.1D-02 N",
        "Converged after 31 iterations: drag = 0.021.",
        "iteration 7: lift=1, drag=2.1e-2, done",
        "lift=1,drag=0.021,moment=3",
        "lift = 3 kN drag = 0.021 kN",
        "step = 3 lift = 1e-3 mass = 2 drag = 0.021 at= 1e-3",
        "2026-01-02 10:11:12 [INFO] drag = 0.021",
        '{"lift": 1.0, "drag": 0.021}',
        "(drag = 0.021)",
        "drag = 0.021\ninduced drag = 3",
        "drag = 0.021\nError in drag: 0.003\nuncertainty of the drag = 1e-6",
        "Final value of drag = 0.021",
        "model = viscous, drag = 0.021",
        "Converged to tolerance, final drag = 0.021",
        "drag = 0.021 (not converged)",
        "drag = 0.021\nlift = 1 wave drag = 3",
        "drag = 0.021\npressure_drag = 9\nlift/drag = 50\nDrag = 7",
        "drag = 0.021\nResiduals: lift = 1e-6 drag = 1e-7",
        "drag = 0.021\nTotal drag = 0.0210",
        "drag = 0.021\ndrag:\n  wing = 3",
        "Total drag = 5\ndrag = 0.021",
    ],
)
def test_the_last_value_counts_however_its_line_is_worded(last):
    assert printed_values("drag", f"drag = 0.9\n{last}\nbye\n")[-1] == 0.021


@pytest.mark.parametrize(
    "last",
    [
        "diverged, drag = nan",
        "The solver blew up: drag = NaN",
        "drag = -nan(ind)",
        "drag = 5 (diverged)",
        "residuals diverged, drag = nan",
        "DRAG = NaN",
    ],
)
def test_a_last_value_that_is_not_finite_is_not_passed_over(last):
    assert math.isnan(printed_values("drag", f"drag = 0.9\n{last}\n")[-1])


@pytest.mark.parametrize(
    "value",
    [
        *("1 234.5", "1\u00a0234.5 MPa", "1 234 567", "1 234.5: ok", "1,234.5", "1'234.5", "1,5", "1.234.567"),
        *("1.5 E-03", "1.5 x 10^3", "1.5 * 10**3", "1 / 3", "- 0.5", "0.9 -> 0.2", "1 2 3", "1, 2, 3", "(1 2 3)"),
        *("****", "", "1.25e-", "0:00:05", "1.5k", "n/a"),
    ],
)
def test_what_is_not_one_number_is_refused_with_its_line(value):
    with pytest.raises(ValueError, match=re.escape(repr(f"stress = {value}".strip()))):
        printed_values("stress", f"stress = 7\nstress = {value}\n")


@pytest.mark.parametrize(
    "log",
    [
        "drag = 0.9\nTotal drag = 0.021",
        "drag = 0.9\nlift = 1 mean drag = 0.021",
        "drag = 0.9\nWarning: drag = 0.021 exceeds its limit",
        "drag = 0.9\n# drag = 0.021",
        "drag = 0.9\noutput drag = 0.021",
        "drag = 0.9\nconverged (residual 1e-6), drag = 0.021",
        "drag = 0.9\nSolving...drag = 0.021",
        "wing drag = 0.9\ntail drag = 0.021",
        "drag = 0.9\nFinal Drag = 0.021",
        "drag = 0.9\ndrag [counts] = 0.021",
    ],
)
def test_two_lines_that_may_each_be_meant_are_refused(log):
    with pytest.raises(SettingsError, match=r"0\.9.*0\.021|0\.021.*0\.9"):
        printed_values("drag", log)


@pytest.mark.parametrize(
    ("name", "log", "values"),
    [
        ("drag", "drag: history\ndrag = 3\ndrag = 2\n", [3, 2]),
        ("drag", "Total drag = 3\nTotal drag = 2\n", [3, 2]),
        ("drag", "pressure_drag = 9\nDrag : 4 N\n", [4]),
        ("drag", "viscous run finished: drag = 2\n", [2]),
        ("drag", "initial drag = 0.9\n", []),
        ("pressure_drop", "Pressure drop = 5 Pa\n", [5]),
        ("t", "t = 5\nT = 300\nfinal t = 6, T = 310", [5, 6]),
        ("cd", "Cd = 1\nCD = 2\n", []),
    ],
)
def test_whole_histories(name, log, values):
    assert printed_values(name, log) == values


def test_a_later_word_of_failure_is_not_passed_over():
    with pytest.raises(ValueError, match="Total drag = diverged"):
        printed_values("drag", "drag = 0.9\nTotal drag = diverged")


def test_an_overflow_keeps_its_place_in_a_history():
    assert str(printed_values("drag", "drag = 3\ndrag = *****\ndrag = 2\n")) == "[3.0, nan, 2.0]"


def test_values_in_other_units_do_not_meet_in_a_history():
    assert str(printed_values("drag", "drag = 900 N\ndrag = 1.1 kN\ndrag = 1.2 kN\n")) == "[nan, 1.1, 1.2]"


def test_other_numbers_are_kept_only_if_they_are_plain():
    log = "nodes = 100\nnodes = 120\nmass = 1 234.5\nsize = 1,5\nmesh = fine\nReading x = 3\nlift=2, time: 4 s\n"
    assert other_numbers(log) == {"nodes": 120, "lift": 2, "time": 4}
