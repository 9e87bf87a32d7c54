"""Thread limits for small matrices, on which a thread pool costs more than it saves."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

from mfbo._kriging.constants import THREADED_ROWS


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def threads_for(rows: int) -> Iterator[None]:
    """Use one thread while working on matrices of this many rows, if they are small."""
    if rows > THREADED_ROWS:
        yield
        return
    before = torch.get_num_threads()
    with _controller().limit(limits=1, user_api="blas"):
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(before)
