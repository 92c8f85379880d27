"""What the benchmarks share: a resumable store of results, timing, and Markdown tables."""

import json
import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch

RESULTS = Path(__file__).parent / "results"
IMAGES = Path(__file__).parent.parent / "docs" / "images"


class Store:
    """Results by job, one JSON line each, so that an interrupted benchmark can go on."""

    def __init__(self, name: str) -> None:
        RESULTS.mkdir(exist_ok=True)
        self._path = RESULTS / f"{name}.jsonl"
        lines = self._path.read_text().splitlines(keepends=True) if self._path.exists() else []
        whole = [line for line in lines if line.endswith("}\n")]
        if whole != lines:
            self._path.write_text("".join(whole))
        self._results = {json.dumps(row["job"]): row["result"] for row in map(json.loads, whole)}

    def run(
        self, work: Callable[..., Any], jobs: Iterable[Sequence[Any]], workers: int = 1
    ) -> list[Any]:
        """`work(*job)` for each job, unless it is stored already. A worker has one thread."""
        jobs = list(jobs)
        pending = [(work, job) for job in jobs if json.dumps(job) not in self._results]
        if pending:
            with multiprocessing.get_context("spawn").Pool(
                workers, torch.set_num_threads, (1,)
            ) as pool:
                for count, (job, result) in enumerate(pool.imap_unordered(_do, pending), 1):
                    self._results[json.dumps(job)] = result
                    with self._path.open("a") as file:
                        print(json.dumps({"job": job, "result": result}), file=file)
                    print(f"\r{self._path.stem}: {count}/{len(pending)}", end="", flush=True)
            print()
        return [self._results[json.dumps(job)] for job in jobs]


def _do(task: tuple[Callable[..., Any], Sequence[Any]]) -> tuple[Sequence[Any], Any]:
    work, job = task
    return job, work(*job)


def seconds(work: Callable[[], Any], repeats: int) -> float:
    """The median time of `work`, after one call to warm up."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
