"""Fast convection, u_t + 20 u_x = 0, on which Adam with a penalty gets no digit right."""

from math import pi

import torch
from matplotlib import pyplot as plt
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

from torch_sqp import LeastSquares, SQPGaussNewton, physics

STEPS, SPEED = 200, 20
LOWER, UPPER = [0, 0], [1, 2 * pi]  # The corners of the domain, as (t, x).


def solution(points: Tensor) -> Tensor:
    return torch.sin(points[:, 1] - SPEED * points[:, 0])


def residuals(u: nn.Module, points: Tensor) -> Tensor:
    u_t, u_x = physics.gradient(u, points).T
    return u_t + SPEED * u_x


torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
model = physics.network(LOWER, UPPER, width=24)
conditions = [
    physics.initial_values(model, lambda: physics.box_points(0, 2 * pi, 48), torch.sin),
    physics.periodic(model, lambda: physics.box_points([0, 0], [1, 0], 96), 1, 2 * pi),
]
writer = SummaryWriter("runs/gauss_newton")
opt = SQPGaussNewton(model.parameters(), constraints=conditions, writer=writer)

probes = physics.box_points(LOWER, UPPER, 4000)
errors, violations = [], []
for _ in trange(STEPS):
    opt.step(LeastSquares(residuals, model, physics.box_points(LOWER, UPPER, 160)))
    found = model(probes)[:, 0].detach()
    errors.append(float((found - solution(probes)).norm() / solution(probes).norm()))
    violations.append(opt.violation())
writer.close()
print(f"relative L2 error {errors[-1]:.1e}, violation {violations[-1]:.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
left.semilogy(errors, label="relative L2 error")
left.semilogy(violations, label="violation of the conditions")
left.set(xlabel="step")
left.legend()
figure.colorbar(right.tripcolor(*probes.T, found))
right.set(title="u", xlabel="t", ylabel="x")
figure.savefig("runs/gauss_newton.png")
print("Saved runs/gauss_newton.png")
