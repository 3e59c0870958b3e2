"""One optimiser on one test problem: what is recorded of the run, and how it is scored."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist, squareform

from benchmarks.problems import PROBLEMS, Benchmark, optimum_of

BUDGET = 100  # simulations
TOLERANCE = 1e-6  # a constraint this close to zero counts as met, for every optimiser
TARGETS = (10, 1, 0.1, 0.01)  # gaps in per cent, each worth an equal share of the score
NEAR = 1e-4  # of every variable's range; a design this close to an earlier one repeats it

Record = dict[str, Any]


class _Solved(BaseException):
    """The run has its full score. No optimiser may take this for a failed simulation."""


class Simulator:
    """The function that an optimiser calls. It adds the noise, and keeps what it was asked."""

    def __init__(self, benchmark: Benchmark, seed: int, enough: float = -np.inf) -> None:
        """A feasible objective that is low `enough` ends the run."""
        self.benchmark, self._enough = benchmark, enough
        self.designs: list[np.ndarray] = []
        self.best: list[tuple[int, float]] = []  # the simulation, and its true objective
        self.seconds = 0.0
        self._noise = np.random.default_rng([seed, 1])
        self._lowest = np.inf

    def __call__(self, design: np.ndarray) -> np.ndarray:
        """Return the outputs, which are all NaN if the simulation fails."""
        start = time.process_time()
        outputs = self.benchmark(design)
        self.seconds += time.process_time() - start
        self.designs.append(self.benchmark.rounded(design))
        if not np.isfinite(outputs).all():
            return np.full(len(outputs), np.nan)
        truth = float(outputs[0])
        outputs[0] += self.benchmark.noise * self._noise.standard_normal()
        if outputs[0] < self._lowest and _is_feasible(outputs):
            self._lowest = outputs[0]
            self.best.append((len(self.designs), truth))
            if truth <= self._enough:
                raise _Solved
        return outputs


# It takes (fun, bounds, budget, seed, noisy), calls `fun` at most `budget` times, and returns the
# design that it recommends, or None for the best one seen.
Optimiser = Callable[[Simulator, np.ndarray, int, int, bool], np.ndarray | None]


def run(
    optimiser: Optimiser, problem: str, seed: int, budget: int = BUDGET, whole: bool = True
) -> Record:
    """Return a record whose `best` lists [simulation, objective] wherever the incumbent changed.

    The incumbent is chosen by what the optimiser saw, and scored without the noise. A design
    that the optimiser recommends at the end replaces it. The time leaves out the simulations.
    A run that need not be `whole` ends at the last target, and has no share of repeats.
    """
    benchmark = PROBLEMS[problem]
    optimum = benchmark.optimum
    enough = -np.inf if whole or benchmark.noise else optimum + abs(optimum) * min(TARGETS) / 100
    fun, bounds = Simulator(benchmark, seed, enough), np.array(benchmark.bounds, float)
    start = time.process_time()
    try:
        choice = optimiser(fun, bounds, budget, seed, benchmark.noise > 0)
    except _Solved:
        choice = None
    seconds = time.process_time() - start - fun.seconds
    best = [(count, value) for count, value in fun.best if count <= budget]
    if choice is not None and _is_feasible(outputs := benchmark(choice)):
        best.append((budget, float(outputs[0])))
    record = {
        "problem": problem,
        "seed": seed,
        "evaluations": len(fun.designs),
        "cpu_seconds": round(seconds, 2),
        "best": best,
    }
    if whole:
        points = np.array(fun.designs[:budget]) / np.ptp(bounds, axis=1)
        record["repeats"] = round(_repeats(points), 4)
    return record


def gaps(record: Record, budget: int = BUDGET) -> np.ndarray:
    """Return the per cent above the optimum after each simulation; infinite until feasible."""
    optimum = optimum_of(record["problem"])
    values = np.full(budget, np.inf)
    for simulation, value in record["best"]:
        values[simulation - 1 :] = value
    return 100 * (values - optimum) / abs(optimum)


def score(records: Iterable[Record], budget: int = BUDGET) -> np.ndarray:
    """Return the share of the targets that the runs have reached, after each simulation.

    It is a mean over each problem's runs and then over the problems. Unlike a mean of gaps it is
    bounded, so that one run in the wrong basin cannot sway it.
    """
    reached: dict[str, list[np.ndarray]] = {}
    for record in records:
        shares = np.mean(gaps(record, budget)[:, None] <= TARGETS, axis=1)
        reached.setdefault(record["problem"], []).append(shares)
    return np.mean([np.mean(shares, axis=0) for shares in reached.values()], axis=0)


def _is_feasible(outputs: np.ndarray) -> bool:
    return bool(np.isfinite(outputs).all() and np.all(outputs[1:] <= TOLERANCE))


def _repeats(points: np.ndarray) -> float:
    """Return the share of the points that lie near an earlier one."""
    near = squareform(pdist(points, "chebyshev")) <= NEAR
    return float(np.tril(near, k=-1).any(axis=1).mean())
