"""Reading checkpoints of earlier formats. Each function works on plain keys, and knows no class."""

import math
from typing import Any

import torch

FORMAT_VERSION = 3
Checkpoint = dict[str, Any]

# Keys of format 2 that format 3 names differently, in an optimizer's state and a constraint's.
_RENAMED = {"anchor": "reference_point", "response": "fitted_metric"}
_RENAMED_IN_CONSTRAINTS = {
    "answer": "qp_multipliers",
    "held": "momentum_multipliers",
    "swing": "typical_change",
    "rate": "lr",
    "earlier": "earlier_values",
    "checked": "evaluated_at",
}


def migrated(saved: Checkpoint) -> Checkpoint:
    """`saved` in the present format."""
    for upgrade in (_from_format_1, _from_format_2)[saved["format_version"] - 1 :]:
        saved = upgrade(saved)
    return saved


def _from_format_2(saved: Checkpoint) -> Checkpoint:
    saved = _renamed(saved, _RENAMED)
    if saved["problem"]["optimizer"] == "SQPGaussNewton":
        saved["retained"] = {}
    if saved.get("last"):
        saved["last"] = _renamed(saved["last"], {"pull": "constraint_gradient"})
    if "tracks" in saved:
        # One schedule was followed, that of the largest lr. All groups are taken to share it.
        lr, peak, _, restored = saved["pace"]
        lrs = [float(group.get("initial_lr", group["lr"])) for group in saved["param_groups"]]
        shares = [each / max(lrs) if max(lrs) else 1.0 for each in lrs]
        stage = lr, peak, min(restored, peak / 100)
        saved["stages"] = [[share * each for each in stage] for share in shares]
        saved["squared_steps"], saved["gradient_rms"] = math.inf, saved["gradient_peak"]
        saved |= {"has_jumped": False, "gradient_squares": (0.0, 0.0, 0.0)}
        saved["constraints"] = {n: _constraint_from_format_2(c) for n, c in saved["tracks"].items()}
    return saved


def _constraint_from_format_2(old: Checkpoint) -> Checkpoint:
    new: Checkpoint = dict.fromkeys(("frequencies", "misses", "signs", "trend", "row_lengths"))
    new |= dict.fromkeys(("iterations", "momentum_terms", "visits"))
    new |= {"longest": 0.0, "squared_slope": 0.0, "has_held": False, "squared_step": math.inf}
    new |= _renamed(old, _RENAMED_IN_CONSTRAINTS) | {"kind": old["kind"].lower(), "noise": None}
    new |= {"shown": torch.ones_like(old["values"]), "unit": 1.0, "units": 1.0}
    new |= {"wanted_penalty": 0.0, "matching_penalty": 0.0}
    if old["kind"] != "Implicit":
        return new
    # Very many equalities had a kind of their own, and are now exact constraints like any other.
    zeros = 0 * old["values"]
    new |= {"kind": "exact", "forecast": old["values"], "qp_multipliers": old["multipliers"]}
    new["momentum_multipliers"] = zeros if old["held"] is None else old["held"]
    new["row_lengths"] = None if old["squares"] is None else old["squares"].sqrt().double()
    new |= {"typical_change": zeros, "jacobian": None, "rows": None, "interval": 1}
    new |= dict.fromkeys(("age", "lr", "jacobian_age", "drift", "violation", "weight"), 0)
    return new | {"is_inexact": False, "is_stuck": False}


def _renamed(saved: Checkpoint, names: dict[str, str]) -> Checkpoint:
    return {names.get(key, key): value for key, value in saved.items()}


def _from_format_1(saved: Checkpoint) -> Checkpoint:
    method = saved["problem"]["optimizer"]
    if method == "SQPGaussNewton":
        return saved | {"alarms": {}, "reached": None, "samples": 0, "kept": {}}
    if method != "SQPAdam":
        return saved | {"tau_ceiling": math.inf}
    # Format 1 kept no peaks of lr or of the gradient. The groups and the moments tell them.
    groups = saved["param_groups"]
    lr = max(float(group["lr"]) for group in groups)
    peak = max(float(g.get(key, 0.0)) for g in groups for key in ("lr", "initial_lr", "max_lr"))
    squares = (
        float(entry["exp_avg_sq"].sum()) / (1 - groups[0]["betas"][1] ** max(entry["step"], 1))
        for entry in saved["state"].values()
    )
    return saved | {
        "tracks": {name: _constraint_from_format_1(old) for name, old in saved["tracks"].items()},
        "pace": [lr, peak, lr, math.inf],
        "gradient_peak": sum(squares) ** 0.5,
        "anchor": None,
    }


def _constraint_from_format_1(old: Checkpoint) -> Checkpoint:
    """One that is now known from minibatches takes over these multipliers in its next step."""
    new = old | {"multipliers": old["price"], "outer": None, "saturated": False}
    if old["noise"] is None:
        new |= {"kind": "Exact", "forecast": old["values"], "is_stuck": False}
        new |= {"answer": old["multipliers"], "held": old["held_price"]}
        return new | {"is_inexact": old["margin"] is not None, "weight": old["price_weight"]}
    basis = None if old["jacobian"] is None else old["jacobian"]["tiles"][0][2]
    new |= {"kind": "Observed", "means": old["values"], "bias": None, "checked": 0, "basis": basis}
    new |= {"ages": None if basis is None else basis.new_zeros(len(basis))}
    return new | {"earlier": None, "noise": 0.0, "is_violated": False}
