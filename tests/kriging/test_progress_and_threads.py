import io
import sys

import pytest
import torch

import mfbo
from mfbo._kriging import progress
from mfbo._kriging.threads import threads_for


@pytest.mark.parametrize("terminal", [False, True])
def test_a_long_fit_shows_progress_on_a_terminal_alone(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    mfbo.Surrogate().fit([[0.0], [0.3], [0.6], [1.0]], [1.0, 2.0, 2.5, 1.5])
    assert ("Fitting 4 runs: step" in stream.getvalue(), bool(stream.getvalue())) == (terminal, terminal)


@pytest.mark.parametrize(("rows", "inside"), [(1500, 1), (1501, 3)])
def test_small_matrices_get_one_thread_for_the_while(rows, inside):
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        with threads_for(rows):
            assert torch.get_num_threads() == inside
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)
