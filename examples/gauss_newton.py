"""A nonlinear equation, Δu = u³ + f on the unit disc, to about six digits with SQPGaussNewton."""

from math import pi

import torch
from matplotlib import pyplot as plt
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

from torch_sqp import LeastSquares, SQPGaussNewton, physics

STEPS = 120


def solution(points: Tensor) -> Tensor:
    return torch.sin(2 * points[:, 0]) * torch.exp(points[:, 1])


def residuals(u: nn.Module, points: Tensor) -> Tensor:
    source = -3 * solution(points) - solution(points) ** 3
    return physics.laplacian(u, points) - u(points)[:, 0] ** 3 - source


def polar(radii: Tensor, turns: Tensor) -> Tensor:
    return radii[:, None] * torch.stack([torch.cos(2 * pi * turns), torch.sin(2 * pi * turns)], 1)


torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
model = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
circle = polar(torch.ones(64), torch.arange(64) / 64)
probes = polar(torch.rand(4000).sqrt(), torch.rand(4000))
writer = SummaryWriter("runs/gauss_newton")
boundary = physics.boundary_values(model, circle, solution)
opt = SQPGaussNewton(model.parameters(), constraints=boundary, writer=writer)

errors, violations = [], []
for _ in trange(STEPS):
    opt.step(LeastSquares(residuals, model, polar(torch.rand(256).sqrt(), torch.rand(256))))
    error = model(probes)[:, 0].detach() - solution(probes)
    errors.append(float(error.norm() / solution(probes).norm()))
    violations.append(opt.violation())
writer.close()
print(f"relative L2 error {errors[-1]:.1e}, violation {violations[-1]:.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
left.semilogy(errors, label="relative L2 error")
left.semilogy(violations, label="boundary violation")
left.set(xlabel="step")
left.legend()
figure.colorbar(right.tripcolor(*probes.T, error.abs()))
right.set(title="|error|", aspect="equal", xlabel="x", ylabel="y")
figure.savefig("runs/gauss_newton.png")
print("Saved runs/gauss_newton.png")
