"""Hyperparameters as buffers, which is how they get into a `state_dict`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

StateValues = dict[str, Any]


class State(torch.nn.Module):
    """Float64 arrays of the given shapes, by name."""

    def __init__(self, **shapes: tuple[int, ...]) -> None:
        super().__init__()
        for name, shape in {**shapes, "fitted": ()}.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    def store(self, values: Mapping[str, Any]) -> None:
        for name, value in {**values, "fitted": 1.0}.items():
            setattr(self, name, torch.tensor(value, dtype=torch.float64).view_as(self.get_buffer(name)))

    def read(self) -> StateValues | None:
        """Copies of the arrays, with floats for scalars; None until values are stored."""
        values = {name: np.array(each.numpy()) if each.dim() else each.item() for name, each in self.named_buffers()}
        return values if values.pop("fitted") else None
