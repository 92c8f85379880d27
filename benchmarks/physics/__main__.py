"""python -m benchmarks.physics [--problems ...] [--methods ...] [--seeds ...]

Every method gets the same network and the same CPU time, on one thread in float64. An
interrupted benchmark goes on where it stopped.
"""

import argparse
import statistics
from typing import Any

from benchmarks.common import IMAGES, Store, print_table
from benchmarks.physics.methods import METHODS, OURS
from benchmarks.physics.problems import PROBLEMS
from benchmarks.physics.runs import final_error, run
from benchmarks.physics.tuning import stored


def plot(results: dict[tuple[str, str], list[dict[str, Any]]], problems: list[str]) -> None:
    from matplotlib import pyplot as plt

    columns = min(len(problems), 4)
    rows = -(-len(problems) // columns)
    figure, axes = plt.subplots(
        rows, columns, figsize=(3 * columns, 3 * rows), layout="constrained", squeeze=False
    )
    lines = {}
    for axis, name in zip(axes.flat, problems, strict=False):
        for number, method in enumerate(METHODS):
            if runs := sorted(results.get((name, method), []), key=final_error):
                curve = zip(*runs[len(runs) // 2]["curve"], strict=True)
                (lines[method],) = axis.semilogy(*curve, color=f"C{number}")
        axis.set(title=name, xlabel="CPU seconds")
    for axis in axes.flat[len(problems) :]:
        axis.set_axis_off()
    figure.supylabel("relative L2 error")
    figure.legend(lines.values(), lines.keys(), loc="outside upper center", ncols=len(lines))
    figure.savefig(IMAGES / "physics.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--rival-seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--share", type=float, default=1.0, help="of each problem's time")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--plot", action="store_true", help="write docs/images/physics.png")
    args = parser.parse_args()

    settings = stored()
    jobs = [
        (name, method, seed, args.share * PROBLEMS[name].seconds, *setting.values())
        for method in args.methods
        for seed in (args.seeds if method == OURS else args.rival_seeds)
        for name in args.problems
        for setting in [{"weight": 0.0, "lr": 0.0} if method == OURS else settings[name][method]]
    ]
    results: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for job, result in zip(jobs, Store("physics").run(run, jobs, args.workers), strict=True):
        results.setdefault(job[:2], []).append(result)

    rows = [
        [
            name,
            method,
            f"{statistics.median(map(final_error, runs)):.1e}",
            f"{max(map(final_error, runs)):.1e}",
            f"{statistics.median(each['violation'] for each in runs):.1e}",
            round(statistics.median(each["steps"] for each in runs)),
        ]
        for name in args.problems
        for method in METHODS
        if (runs := results.get((name, method)))
    ]
    print_table(["problem", "method", "error", "worst seed", "violation", "steps"], rows)
    if args.plot:
        plot(results, args.problems)


if __name__ == "__main__":
    main()
