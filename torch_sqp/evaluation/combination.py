"""The outer function of a constraint on means, c = combine(μ), and its derivative."""

import torch
from torch import Tensor

from torch_sqp.data.samples import Samples
from torch_sqp.jacobians.backward import has_constant_gradient

# Values within this share of a line's are taken to be on it.
_ON_LINE = 1e-12


class Combination:
    """`means` (k,) are float64 and flat; `combine` sees them in `entry_shape`."""

    def __init__(self, samples: Samples, entry_shape: torch.Size, label: str) -> None:
        self._samples, self._entry_shape, self._label = samples, entry_shape, label
        self._line: tuple[Tensor, Tensor] | None = None

    def shaped_values(self, means: Tensor) -> Tensor:
        output = self._samples.combine(means.view(self._entry_shape))
        if not isinstance(output, Tensor):
            raise TypeError(
                f"combine of {self._label} must return a tensor, not {type(output).__name__}"
            )
        return output

    def values(self, means: Tensor) -> Tensor:
        """c, float64 (m,)."""
        return self.shaped_values(means).detach().double().reshape(-1)

    def derivative(self, means: Tensor, values: Tensor) -> Tensor:
        """∂c/∂μ (m, k) at `means`, where c is `values`. That of a linear `combine` is kept."""
        if self._line is not None:
            slope, intercept = self._line
            if torch.allclose(values, intercept.addmv(slope, means), _ON_LINE, _ON_LINE):
                return slope
        with torch.enable_grad():
            means = means.detach().clone().requires_grad_()
            output = self.shaped_values(means).reshape(-1)
        slope = _jacobian(output, means)
        is_linear = output.requires_grad and has_constant_gradient(
            output, [means], torch.ones_like(output)
        )
        self._line = (slope, values - slope @ means.detach()) if is_linear else None
        return slope


def _jacobian(output: Tensor, means: Tensor) -> Tensor:
    if not output.requires_grad or not len(output):
        return means.new_zeros(len(output), len(means))
    seeds = torch.eye(len(output), dtype=output.dtype, device=output.device)
    try:
        return torch.autograd.grad(output, means, seeds, True, is_grads_batched=True)[0]
    except RuntimeError:  # An operation that cannot be batched; any other fault raises again.
        return torch.stack([torch.autograd.grad(output, means, seed, True)[0] for seed in seeds])
