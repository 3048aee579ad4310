"""SOAP (Vyas et al., arXiv 2409.11321): Adam in the eigenbases of each weight's gradients.

Admittances make the loss badly conditioned, and Adam alone only rescales single weights.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

MOMENTUM, AVERAGING = 0.95, 0.99
OBSERVE_EVERY, ROTATE_EVERY = 2, 40
MAX_ROTATED = 400  # a longer side keeps its own axes, as in Adam


class _Weight:
    """A tensor of any shape counts as a matrix."""

    def __init__(self, weight: Tensor) -> None:
        self.weight = weight
        self.shape = shape = (len(weight), weight[0].numel()) if weight.ndim else (1, 1)
        self.first, self.second = weight.new_zeros(shape), weight.new_zeros(shape)
        sides = [side for side in (0, 1) if 1 < shape[side] <= MAX_ROTATED]
        self.covariance = {side: weight.new_zeros([shape[side]] * 2) for side in sides}
        self.basis: dict[int, Tensor] = {}

    def rotate(self, matrix: Tensor, *, back: bool = False) -> Tensor:
        for side, basis in self.basis.items():
            turn = basis.T if back else basis
            matrix = matrix @ turn if side else turn.T @ matrix
        return matrix

    def observe(self, gradient: Tensor) -> None:
        for side, covariance in self.covariance.items():
            g = gradient.T if side else gradient
            covariance.addmm_(g, g.T, beta=AVERAGING, alpha=1 - AVERAGING)

    def refresh(self) -> None:
        first = self.rotate(self.first, back=True)
        for side, covariance in self.covariance.items():
            scaled = covariance / (covariance.diagonal().mean() + 1e-30)
            scaled.diagonal().add_(1e-6)
            if side in self.basis:  # one step of subspace iteration keeps the axes in order
                self.basis[side] = torch.linalg.qr(scaled @ self.basis[side]).Q
            else:
                self.basis[side] = torch.linalg.eigh(scaled.double())[1].flip(1).to(scaled.dtype)
        self.first = self.rotate(first)


class Soap:
    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._weights = [_Weight(parameter) for parameter in parameters if parameter.numel()]
        self._steps = 0

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Apply the gradients, and clear them."""
        count = self._steps = self._steps + 1
        rate *= (1 - AVERAGING**count) ** 0.5 / (1 - MOMENTUM**count)
        for state in self._weights:
            gradient, state.weight.grad = state.weight.grad, None
            if gradient is None:
                continue
            gradient = gradient.to_dense().reshape(state.shape)
            gradient.nan_to_num_(0, 0, 0)  # one lost batch must not spoil the averages
            if (count - 1) % OBSERVE_EVERY == 0:
                state.observe(gradient)
            if count in (1, 5, 15) or count % ROTATE_EVERY == 0:
                state.refresh()
            gradient = state.rotate(gradient)
            state.first.lerp_(gradient, 1 - MOMENTUM)
            state.second.lerp_(gradient * gradient, 1 - AVERAGING)
            update = state.first / state.second.sqrt().add_(1e-12)
            state.weight.sub_(state.rotate(update, back=True).view_as(state.weight), alpha=rate)
