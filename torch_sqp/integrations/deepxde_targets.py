"""DeepXDE's data that give the outputs themselves, and its operators' outputs pair by pair."""

from collections.abc import Sequence
from typing import Any

import deepxde as dde  # type: ignore[import-untyped, import-not-found, unused-ignore]
import numpy as np
import torch
from torch import Tensor, nn

from torch_sqp.common.refusal import may_refuse
from torch_sqp.common.tensors import are_close
from torch_sqp.problem.least_squares import LeastSquares

_PRODUCTS = (dde.data.TripleCartesianProd, dde.data.QuadrupleCartesianProd)
TARGETS = (dde.data.Function, dde.data.DataSet, dde.data.Triple, dde.data.Quadruple, *_PRODUCTS)
# The pairs that are read from the diagonal of one Cartesian product.
_DIAGONAL = 1024


def fit(model: Any, inputs: Any, targets: np.ndarray) -> LeastSquares:
    """The weighted mean square error on one batch of data that has targets."""
    like = next(model.net.parameters())
    is_operator = isinstance(inputs, tuple)
    *functions, places, values = (
        torch.as_tensor(each).to(like) for each in (*(inputs if is_operator else [inputs]), targets)
    )

    def misfit(net: nn.Module, values: Tensor, *inputs: Tensor) -> Tensor:
        return net(inputs if is_operator else inputs[0]).reshape(values.shape) - values

    def paired_misfit(net: nn.Module, values: Tensor, pairs: Tensor) -> Tensor:
        own = [each[pairs // len(places)] for each in functions]
        return paired(net, own, places[pairs % len(places)]).reshape(values.shape) - values

    if isinstance(model.data, _PRODUCTS):
        values = values.flatten(0, 1)
        pairs = torch.arange(len(values), device=like.device)
        loss = LeastSquares(paired_misfit, model.net, values, pairs)
    else:
        loss = LeastSquares(misfit, model.net, values, *functions, places)
    return weights_of(model.loss_weights, 1, "the data have one loss")[0] * loss


def weights_of(given: Sequence[float] | None, count: int, expected: str) -> list[float]:
    weights = [1.0] * count if given is None else [float(each) for each in given]
    if len(weights) != count:
        raise ValueError(f"loss_weights has {len(weights)} entries, but {expected}")
    return weights


def paired(net: Any, functions: Sequence[Tensor], places: Tensor) -> Tensor:
    """The outputs (p, k) of a network for Cartesian products, for function i at place i alone."""
    if type(net) is dde.nn.DeepONetCartesianProd and net._output_transform is None:
        net.merge_branch_trunk = lambda a, b, i: (a * b).sum(1, keepdim=True) + net.b[i]
        try:
            return net((*functions, places)).flatten(1)
        finally:
            del net.merge_branch_trunk
    chunks = zip(*(each.split(_DIAGONAL) for each in (*functions, places)), strict=True)
    diagonals = [net(chunk).diagonal().movedim(-1, 0) for chunk in chunks]
    return torch.cat([each.reshape(len(each), -1) for each in diagonals])


@torch.no_grad()
def check_pairs(net: nn.Module, data: Any) -> None:
    """Refuse a network whose outputs on a Cartesian product are not those of its pairs."""
    if not isinstance(data, (dde.data.PDEOperatorCartesianProd, *_PRODUCTS)):
        return
    tensor = next(net.parameters()).new_tensor
    functions, places = [tensor(each[:2]) for each in data.train_x[:-1]], tensor(data.train_x[-1])
    whole = net((*functions, places))
    some = torch.arange(len(places) - 1, -1, -2, device=places.device)[:_DIAGONAL]
    owners = torch.arange(len(some), device=places.device) % len(whole)
    with may_refuse():
        found = paired(net, [each[owners] for each in functions], places[some])
        if are_close([found], [whole[owners, some].reshape(len(some), -1)]):
            return
    raise TypeError(
        f"this {type(net).__name__} cannot be evaluated for one function at one point, as a "
        "step needs. A fixed basis or a transform that mixes points prevents that."
    )
