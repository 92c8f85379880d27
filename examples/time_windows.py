"""The chaotic Kuramoto-Sivashinsky equation, marched in windows of time. It takes minutes.

u_t + a u u_x + b u_xx + c u_xxxx = 0 cannot be learnt over its whole interval at once. So each
short window starts from where the last one ended, which is its one hard condition.
"""

import copy
from math import pi

import numpy as np
import torch
from torch import Tensor, nn

from torch_sqp import LeastSquares, SQPGaussNewton, physics

A, B, C = 100 / 16, 100 / 16**2, 100 / 16**4
SPAN, WINDOWS = 0.1, 5
# Each window multiplies the errors of those before it, so all need many steps.
STEPS = 350

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)


class Periodic(nn.Module):
    """A function of (t, x) that has the period 2π in x by construction."""

    def __init__(self) -> None:
        super().__init__()
        self.network = physics.network([0, -1, -1], [SPAN, 1, 1])

    def forward(self, points: Tensor) -> Tensor:
        t, x = points.T
        return self.network(torch.stack([t, x.cos(), x.sin()], dim=1))


def residuals(u: nn.Module, points: Tensor) -> Tensor:
    def slopes(values: Tensor) -> Tensor:
        return torch.autograd.grad(values.sum(), points, create_graph=True)[0].T

    points = points.detach().requires_grad_()
    value = u(points)[:, 0]
    u_t, u_x = slopes(value)
    u_xx = slopes(u_x)[1]
    u_xxxx = slopes(slopes(u_xx)[1])[1]
    return u_t + A * value * u_x + B * u_xx + C * u_xxxx


def inside(count: int) -> Tensor:
    return physics.box_points([0, 0], [SPAN, 2 * pi], count)


def reference(values: np.ndarray, dt: float = 1e-5) -> np.ndarray:
    """Evenly spaced values one window later, by Heun's method with an integrating factor."""
    k = np.arange(len(values) // 2 + 1.0)
    growth = np.exp(dt * (B * k**2 - C * k**4))

    def advection(modes: np.ndarray) -> np.ndarray:
        return -0.5j * A * k * np.fft.rfft(np.fft.irfft(modes) ** 2)

    modes = np.fft.rfft(values)
    for _ in range(round(SPAN / dt)):
        rate = advection(modes)
        guess = growth * (modes + dt * rate)
        modes = growth * (modes + dt / 2 * rate) + dt / 2 * advection(guess)
    return np.fft.irfft(modes)


def start(x: Tensor) -> Tensor:
    return x.cos() * (1 + x.sin())


u, grid = Periodic(), torch.arange(512)[:, None] * 2 * pi / 512
exact = start(grid)[:, 0].numpy()
for window in range(1, WINDOWS + 1):
    condition = physics.initial_values(u, lambda: inside(160)[:, 1:], start)
    opt = SQPGaussNewton(u.parameters(), constraints=condition)
    sampler = physics.ResidualSampler(lambda points: residuals(u, points), inside, 512)
    for _ in range(STEPS):
        opt.step(LeastSquares(residuals, u, sampler()))

    # A frozen copy gives the next window its start, while u itself trains on.
    finished = copy.deepcopy(u).requires_grad_(False)

    def start(x: Tensor, finished: nn.Module = finished) -> Tensor:
        return finished(torch.cat([torch.full_like(x, SPAN), x], dim=1))

    exact = reference(exact)
    error = np.linalg.norm(start(grid)[:, 0].numpy() - exact) / np.linalg.norm(exact)
    print(f"t = {window * SPAN:.1f}: relative L2 error {error:.1e}", flush=True)
