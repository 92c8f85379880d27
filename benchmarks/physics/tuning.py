"""python -m benchmarks.physics.tuning

Chooses each method's weight and learning rate for each problem, by short runs on seed 0, and
writes them to settings.json. SQPGaussNewton has nothing to choose.
"""

import json
from pathlib import Path

from benchmarks.common import Store
from benchmarks.physics.problems import PROBLEMS
from benchmarks.physics.runs import final_error, run

_PATH = Path(__file__).with_name("settings.json")
_SECONDS = 10.0
_START = {"weight": 100.0, "lr": 3e-3}
_WEIGHTS, _RATES = (1.0, 100.0, 1e4), (1e-3, 3e-3, 1e-2, 3e-2)
# The axes are searched one after the other.
_AXES = {
    "SQPAdam": {"lr": _RATES},
    "Adam+L-BFGS": {"weight": _WEIGHTS},
    "SOAP": {"weight": _WEIGHTS, "lr": _RATES},
    "SSBroyden": {"weight": _WEIGHTS},
    "natural-gradient": {"weight": _WEIGHTS},
}


def stored() -> dict[str, dict[str, dict[str, float]]]:
    """The weight and the learning rate, by problem and method."""
    return json.loads(_PATH.read_text())


def main() -> None:
    store = Store("physics_tuning")
    settings = {name: dict.fromkeys(_AXES, _START) for name in PROBLEMS}
    for method, axes in _AXES.items():
        for axis, values in axes.items():
            trials = [
                (name, settings[name][method] | {axis: value})
                for name in PROBLEMS
                for value in values
            ]
            jobs = [(name, method, 0, _SECONDS, *each.values()) for name, each in trials]
            errors = map(final_error, store.run(run, jobs))
            ranked = sorted(zip(errors, trials, strict=True), key=lambda pair: pair[0])
            for _, (name, each) in reversed(ranked):
                settings[name][method] = each
    _PATH.write_text(json.dumps(settings, indent=1) + "\n")


if __name__ == "__main__":
    main()
