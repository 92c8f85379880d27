"""Training a DeepXDE model with its boundary and initial conditions as hard constraints.

DeepXDE keeps its own training loop, and with it callbacks, metrics and saving. Only the step is
replaced: its closure sums everything into one number, where we need each residual and condition.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import deepxde as dde  # type: ignore[import-untyped, import-not-found, unused-ignore]
import numpy as np
import torch

from torch_sqp.common.overrides import Overrides
from torch_sqp.errors import warn
from torch_sqp.integrations.deepxde_conditions import OBSERVATIONS
from torch_sqp.integrations.deepxde_targets import TARGETS, check_pairs, fit
from torch_sqp.integrations.deepxde_terms import Terms
from torch_sqp.optim.first_order.adam import SQPAdam
from torch_sqp.optim.gauss_newton.optimizer import SQPGaussNewton
from torch_sqp.optim.gauss_newton.sample import ROWS
from torch_sqp.problem.constraint import Constraint

__all__ = ["train"]

_EQUATIONS = (dde.data.PDE, dde.data.PDEOperator, dde.data.PDEOperatorCartesianProd)
# Usual first weights are about 1/4, and tanh is flat beyond 5. Below the inverse, it is linear.
_LARGE_INPUT = 20
# Steps on fresh points are shortened, so these first ones go further on the training points alone.
_PLAIN_STEPS = 10
_UNKNOWNS = "external_trainable_variables"


def train(
    model: Any,
    iterations: int,
    optimizer: type[SQPGaussNewton] | type[SQPAdam] = SQPGaussNewton,
    *,
    options: dict[str, Any] | None = None,
    hard: Sequence[Any] | None = None,
    metrics: Sequence[Any] | None = None,
    loss_weights: Sequence[float] | None = None,
    external_trainable_variables: Any = None,
    decay: Any = None,
    fresh_points: bool = True,
    **train_options: Any,
) -> tuple[Any, Any]:
    """Compile and train a `dde.Model`, and return what `model.train` does.

    Afterwards `model.opt` is the optimizer, and `model.train` goes on with it. With `SQPAdam`,
    each of them ends with `model.opt.restore()`.

    Args:
        optimizer: The class, which is called with `options`.
        hard: The conditions that become constraints. The others are fitted beside the equation.
            By default all are hard but the observations, `PointSetBC` and `PointSetOperatorBC`.
        metrics, loss_weights, external_trainable_variables: As for `model.compile`, and by default
            what the model was last compiled with. Hard conditions ignore their weights.
        decay: As for `model.compile`. `SQPAdam`'s default is a cosine to 0 over `iterations`.
        fresh_points: Whether `SQPGaussNewton`'s steps add random points of the geometry to the
            equation's. Without them it can fit the training points with a false solution.
        **train_options: For `model.train`, such as `callbacks` and `display_every`.
    """
    _check(model, optimizer)
    has_equation = _is_one_of(model.data, _EQUATIONS)
    is_operator = has_equation and not isinstance(model.data, dde.data.PDE)
    bcs = (model.data.pde if is_operator else model.data).bcs if has_equation else []
    if hard is None:
        hard = [bc for bc in bcs if not isinstance(bc, OBSERVATIONS)]
    if any(bc not in bcs for bc in hard):
        raise ValueError("hard must list conditions out of model.data.bcs, or model.data.pde.bcs")
    variables = external_trainable_variables
    variables = model.external_trainable_variables if variables is None else variables
    variables = list(variables) if isinstance(variables, list | tuple) else [variables]
    loss_weights = model.loss_weights if loss_weights is None else loss_weights
    if decay is None and issubclass(optimizer, SQPAdam):
        decay = ("cosine", iterations, 0.0)

    parameters = [*model.net.parameters(), *variables]
    terms = Terms(model, parameters, bcs, hard, loss_weights) if has_equation else None
    draws = issubclass(optimizer, SQPGaussNewton)
    adds_points = fresh_points and draws and terms is not None and terms.takes_fresh_points()
    constraints = [
        Constraint(each, model.net, each.numbers, equals=0.0, name=each.name, pointwise=draws)
        for each in (terms.conditions if terms else [])
        if each.is_hard
    ]
    # Small first draws bend an operator between its places, and no fresh points would mend that.
    defaults: dict[str, Any] = {"max_rows": ROWS} if is_operator and draws else {}
    opt = optimizer(parameters, constraints=constraints, **defaults | (options or {}))
    if variables:
        _save_with(opt, variables)
    model.compile(
        opt,
        metrics=model.metrics if metrics is None else metrics,
        decay=decay,
        loss_weights=loss_weights,
        external_trainable_variables=variables,
        verbose=train_options.get("verbose", 1),
    )

    def finish() -> None:
        if isinstance(opt, SQPAdam) and opt.restore().steps:
            model._test(verbose=0)  # So that the last losses and metrics are those of the result.

    ending = dde.callbacks.Callback()
    ending.on_train_end = finish

    def train_step(inputs: Any, targets: Any, _: Any) -> None:
        # Each `model.train` makes a new list. Going first shows the others the final parameters.
        if ending not in model.callbacks.callbacks:
            model.callbacks.callbacks.insert(0, ending)
        model.net.train()
        seed = opt._steps if adds_points and opt._steps >= _PLAIN_STEPS else None
        opt.step(
            terms.objective(seed, model.loss_weights) if terms else fit(model, inputs, targets)
        )
        if model.lr_scheduler is not None:
            model.lr_scheduler.step()

    model.train_step, model._outputs_losses = train_step, partial(_outputs_losses, model)
    return model.train(iterations=iterations, **train_options)


def _outputs_losses(model: Any, *args: Any) -> Any:
    """DeepXDE's own evaluation of the losses, which would leave frozen layers trainable."""
    with Overrides() as overrides:
        for parameter in model.net.parameters():
            overrides.attribute(parameter, "requires_grad", parameter.requires_grad)
        return type(model)._outputs_losses(model, *args)


def _save_with(opt: torch.optim.Optimizer, variables: list[Any]) -> None:
    """DeepXDE saves the network and the optimizer alone, so the latter carries the unknowns."""
    loaded: dict[str, Any] = {}

    def save(_: Any, saved: dict[str, Any]) -> None:
        saved[_UNKNOWNS] = [each.detach().clone() for each in variables]

    def note(_: Any, saved: dict[str, Any]) -> None:
        loaded[_UNKNOWNS] = saved.get(_UNKNOWNS, [])

    def adopt(_: Any) -> None:
        if not loaded[_UNKNOWNS]:
            warn("the checkpoint lacks the external_trainable_variables: set their values yourself")
        for variable, value in zip(variables, loaded[_UNKNOWNS], strict=False):
            variable.detach().copy_(value)

    opt.register_state_dict_post_hook(save)
    opt.register_load_state_dict_pre_hook(note)
    opt.register_load_state_dict_post_hook(adopt)


def _is_one_of(data: Any, kinds: Sequence[type]) -> bool:
    """Subclasses with other losses, such as integral equations, lay their points out otherwise."""
    methods = ("losses", "losses_train", "train_next_batch")
    return any(
        all(getattr(type(data), name, None) is getattr(kind, name) for name in methods)
        for kind in kinds
    )


def _check(model: Any, optimizer: Any) -> None:
    if dde.backend.backend_name != "pytorch":
        raise RuntimeError(f"DeepXDE runs on {dde.backend.backend_name}: set DDE_BACKEND=pytorch")
    if not (isinstance(optimizer, type) and issubclass(optimizer, SQPGaussNewton | SQPAdam)):
        raise TypeError(f"optimizer must be the class SQPGaussNewton or SQPAdam, not {optimizer!r}")
    if not _is_one_of(model.data, _EQUATIONS + TARGETS):
        kinds = ", ".join(kind.__name__ for kind in _EQUATIONS + TARGETS)
        raise TypeError(
            f"model.data must be a TimePDE or one of dde.data's {kinds}, "
            f"not {type(model.data).__name__}"
        )
    if dde.config.autodiff != "reverse" or isinstance(model, dde.zcs.Model):
        raise ValueError("only set_default_autodiff('reverse') is supported, and no dde.zcs.Model")
    if model.net.regularizer is not None:
        raise ValueError("the network's regularization would be ignored: build it without one")
    check_pairs(model.net, model.data)
    inputs = model.data.train_x
    inputs = model.data.train_next_batch()[0] if inputs is None else inputs
    # An operator's coordinates come last, and its feature transform acts on them.
    reach = np.abs(inputs[-1] if isinstance(inputs, tuple) else inputs).max(0)
    is_odd = (reach > _LARGE_INPUT) | ((reach > 0) & (reach < 1 / _LARGE_INPUT))
    if is_odd.any() and getattr(model.net, "_input_transform", True) is None:
        scales = np.where(is_odd, reach, 1.0).tolist()
        warn(
            f"inputs of size {reach[is_odd][0]:.3g} are far from 1, and can stall a network. Call "
            f"net.apply_feature_transform(lambda x: x / x.new_tensor({scales}))."
        )
