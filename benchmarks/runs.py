"""One optimiser on one test problem, recorded as the true value of its best design so far."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.peers import TOLERANCE, Function
from benchmarks.problems import PROBLEMS

Optimiser = Callable[[Function, np.ndarray, int, int, bool], np.ndarray | None]


def run(optimiser: Optimiser, problem: str, seed: int, budget: int = 100) -> dict[str, Any]:
    """`best` lists [evaluation, objective] wherever the incumbent changed.

    The incumbent is chosen by what the optimiser saw, and scored without the noise. A design
    that the optimiser recommends at the end replaces it.
    """
    benchmark = PROBLEMS[problem]
    noise = np.random.default_rng([seed, 1])
    best: list[tuple[int, float]] = []
    count, lowest = 0, np.inf

    def fun(x: np.ndarray) -> np.ndarray:
        nonlocal count, lowest
        count += 1
        y = benchmark(x)
        truth = float(y[0])
        y[0] += benchmark.noise * noise.standard_normal()
        if count <= budget and y[0] < lowest and np.all(y[1:] <= TOLERANCE):
            lowest = y[0]
            best.append((count, truth))
        return y

    fun.integers = benchmark.integers  # type: ignore[attr-defined]
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The method failed")  # it would pass for a poor search
        choice = optimiser(
            fun, np.array(benchmark.bounds, float), budget, seed, benchmark.noise > 0
        )
    seconds = round(time.process_time() - start, 2)
    if choice is not None and np.all((y := benchmark(choice))[1:] <= TOLERANCE):
        best.append((budget, float(y[0])))
    return {
        "problem": problem,
        "seed": seed,
        "evaluations": count,
        "cpu_seconds": seconds,
        "best": best,
    }


def gaps(record: dict[str, Any], budget: int = 100) -> np.ndarray:
    """Per cent above the optimum after each evaluation; infinite until one is feasible."""
    optimum = PROBLEMS[record["problem"]].optimum
    values = np.full(budget, np.inf)
    for evaluation, value in record["best"]:
        values[evaluation - 1 :] = value
    return 100 * (values - optimum) / abs(optimum)
