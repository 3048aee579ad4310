"""Tensors that hold one scenario per *column*, so that gathering a bus copies a whole row."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class Constants(nn.Module):
    """A module whose arrays follow it from device to device."""

    def keep(self, **arrays: np.ndarray) -> None:
        """Indices stay vectors. Values become columns, which broadcast over scenarios."""
        for name, array in arrays.items():
            shaped = array[:, None] if array.ndim == 1 and array.dtype.kind == "f" else array
            self.register_buffer(name, torch.tensor(np.array(shaped)), persistent=False)

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(name)


def columns(rows: np.ndarray, device: torch.device | str = "cpu") -> Tensor:
    """From NumPy's one scenario per row."""
    return torch.tensor(np.array(rows.T, order="C"), device=device)


def rows(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().cpu().numpy().T)
