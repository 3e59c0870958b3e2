"""The one way in which the benchmarks build a study of ours and run it."""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import pplsbo_ppl as pb
from benchmarks.problems import Benchmark

Simulate = Callable[[dict[str, Any]], Mapping[str, Any]]


def build(
    benchmark: Benchmark,
    seed: int,
    path: Path | None = None,
    levels: dict[str, float] | None = None,
    **options: Any,
) -> pb.Study:
    """Return a study of the variables x0, x1, …, and of `level` if `levels` gives their costs.

    An equality is one output with a limit on either side. The options are those of `Study`.
    """
    variables: dict[str, Any] = {
        f"x{column}": (pb.Integer if column in benchmark.integers else pb.Real)(*ends)
        for column, ends in enumerate(benchmark.bounds)
    }
    if levels:
        variables["level"] = pb.Fidelity(levels)
    names = named(benchmark, benchmark(np.mean(benchmark.bounds, axis=1)))
    limits = [f"{name} <= 0" for name in names if name.startswith("g")]
    for number, tolerance in enumerate(benchmark.tolerances, start=1):
        limits.append(f"{-tolerance} <= h{number} <= {tolerance}")
    return pb.Study(pb.Problem(variables, "f", limits), path, seed=seed, **options)


def design_of(params: Mapping[str, Any]) -> np.ndarray:
    """Return a trial's variables as the array that a benchmark takes."""
    return np.array([value for name, value in params.items() if name != "level"], dtype=float)


def named(benchmark: Benchmark, outputs: np.ndarray) -> dict[str, float]:
    """Return a benchmark's outputs as f, the inequalities g1, g2, … and the equalities h1, …."""
    (objective, *limits), residuals = benchmark.split(outputs)
    return {
        "f": float(objective),
        **{f"g{number}": float(value) for number, value in enumerate(limits, start=1)},
        **{f"h{number}": float(value) for number, value in enumerate(residuals, start=1)},
    }


def simulator(
    benchmark: Benchmark, evaluate: Callable[[np.ndarray], np.ndarray] | None = None
) -> Simulate:
    """Return the function that a study from `build` calls. By default, it has no noise."""
    return lambda params: named(benchmark, (evaluate or benchmark)(design_of(params)))


def advance(
    study: pb.Study,
    simulate: Simulate,
    count: int = 1,
    batch: int = 1,
) -> list[pb.Trial]:
    """Run `count` more simulations, `batch` at a time, and return their trials. NaN fails one."""
    finished: list[pb.Trial] = []
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The method failed")  # it would pass for a poor search
        while len(finished) < count:
            for trial in study.ask_batch(min(batch, count - len(finished))):
                finished.append(study.tell(trial, simulate(trial.params)))
    return finished
