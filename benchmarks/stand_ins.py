"""How often honest outputs are taken for stand-in values, and how often stand-ins are found.

Run `python -m benchmarks.stand_ins`. No model is fitted: a cheap search makes the histories.
"""

import argparse
import itertools
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.problems import BUILT_IN, Benchmark
from pplsbo_ppl.problem.formulation import Formulation
from pplsbo_ppl.problem.goals import Goals
from pplsbo_ppl.problem.penalties import Penalties

TRIALS = 60
CHECKED = (10, 12, 15, 20, 30, 45, 60)  # the lengths at which a history is judged
SEARCHES = ("random", "converging", "corners first")
HONEST: dict[str, Callable[[np.ndarray], float]] = {  # of four variables from 0 to 1
    "zero plateau": lambda x: max(0, 300 * (x[0] + x[1] - 1)),
    "zero with rounding errors": lambda x: max(1e-16 * x[2], 2e5 * (x[0] - 0.5)),
    "clipped above": lambda x: min(100, 30 + 120 * x[0] * (1 + x[1])),
    "clipped to -1 and 1": lambda x: np.clip(4 * x[0] + 3 * x[1] - 2, -1, 1),
    "efficiency": lambda x: -min(1, 0.3 + x[0] * x[1]),
    "safety factor capped at 10": lambda x: min(10, 1 / (1e-9 + x[0] * (1 + x[1]))),
    "safety factor capped at 100": lambda x: min(100, 1 / (1e-9 + x[0] * (1 + x[1]))),
    "life capped at 1e7": lambda x: min(1e7, 10 ** (3 + 3 * x[0] + 2 * x[1])),
    "life capped at 1e10": lambda x: min(1e10, 10 ** (2 + 7 * x[0] + 3 * x[1])),
    "residual floored at 1e-12": lambda x: max(1e-12, 10 ** (-15 * x[0] - x[1])),
    "decibels floored at -100": lambda x: max(-100, -20 - 70 * x[0] - 40 * x[1]),
    "count": lambda x: int(12 * x[0] * x[1]),
    "count less a target": lambda x: int(8 * x[0] + 4 * x[1]) - 1,
    "iterations capped at 1000": lambda x: min(1000, int(8 / (1e-3 + x[0] * (1 + x[1]) / 2))),
    "catalogue": lambda x: [5, 10, 20, 50, 100, 5000][int(5.99 * x[0])],
    "shop prices": lambda x: [199, 349, 499, 799, 999][int(4.99 * x[0])],
    "tooling cost": lambda x: 40 * x[1] + 10 + 5000 * (x[0] > 0.7),
    "flag": lambda x: 1 if x[0] > 0.3 else -1,
    "powers of ten": lambda x: 10.0 ** int(12.99 * x[0]),
    "twelve decades": lambda x: 10 ** (8 * x[0] + 4 * x[1] - 3),
    "thirty decades": lambda x: 10 ** (20 * x[0] + 10 * x[1] - 15),
    "resonance": lambda x: 1 / np.hypot(1 - (0.5 + x[0]) ** 2, 0.002 * (1 + x[1])),
    "inverse cube": lambda x: 1 / ((0.1 + x[0]) * (0.01 + x[1]) ** 3),
    "inverse of one variable": lambda x: 1 / (0.01 + x[0]),
    "profit": lambda x: 1000 * x[0] + 500 * x[1] - 100,
    "bowl down to -1": lambda x: 30 * (x[0] ** 2 + x[1] ** 2) - 1,
    "narrow well": lambda x: -np.exp(-60 * ((x[:2] - 0.5) ** 2).sum()),
    "stress in pascals": lambda x: 2e8 * (1 + x[0]) / (0.1 + x[1]),
}
STAND_INS = (-9999, -999, -99, -1, -1e10, -1e30, 9999, 99999, 1e6, 1e10, 1e30)


def history(problem: Benchmark, search: str, seed: int, digits: int) -> np.ndarray:
    """Return (trials, outputs), as a solver that prints `digits` significant digits gives them."""
    rng, (low, high) = np.random.default_rng(seed), np.array(problem.bounds, float).T
    designs, rows = list[np.ndarray](), list[np.ndarray]()
    for number in range(TRIALS):
        design = rng.random(len(low))
        if search == "corners first" and number < 8:
            design = design.round() if number else np.full(len(low), 0.5)
        elif search != "random" and number >= 8:
            step = 0.4 * 0.9 ** (number - 8) * rng.normal(size=len(low))
            design = np.clip(designs[ranking(np.array(rows))[0]] + step, 0, 1)
        designs.append(design)
        with np.errstate(all="ignore"):
            outputs = problem(low + design * (high - low))
        rows.append(np.array([float(f"{value:.{digits}g}") for value in outputs]))
    return np.array(rows)


def ranking(rows: np.ndarray) -> np.ndarray:
    return np.lexsort([rows[:, 0], rows[:, 1:].clip(0).sum(axis=1)])


def judge(rows: np.ndarray) -> tuple[bool, bool]:
    """Tell whether a value is suspected at any checked length, and whether that stops the run."""
    limits = [f"g{column} <= 0" for column in range(1, rows.shape[1])]
    goals, suspected = Goals.of(Formulation({"x": (0, 1)}, "f", limits)), False
    for length in CHECKED:
        found = Penalties.among(np.arange(length), rows[:length], goals)
        best = ranking(rows[:length])[0]
        suspected |= bool(found.suspects)
        if best in found.suspects and (rows[best, 1:] <= 0).all():
            return True, True
    return suspected, False


def histories(problem: Benchmark, seeds: int) -> Iterator[np.ndarray]:
    for search, seed, digits in itertools.product(SEARCHES, range(seeds), (3, 17)):
        yield history(problem, search, seed, digits)


def false_alarms(title: str, problems: dict[str, Benchmark], seeds: int) -> None:
    runs, suspected, stopped = 0, Counter[str](), Counter[str]()
    for name, problem in problems.items():
        for rows in histories(problem, seeds):
            is_suspected, is_stopped = judge(rows)
            runs += 1
            suspected[name] += is_suspected
            stopped[name] += is_stopped
    print(f"{title}: {runs} runs, {suspected.total()} warned, {stopped.total()} stopped")
    for name, count in (+suspected).items():
        print(f"  {name}: {count} warned, {stopped[name]} stopped")


def detections(seeds: int) -> None:
    """Put each stand-in into a tenth of the objective's values, where it lies outside them."""
    runs, found = Counter[float](), Counter[float]()
    goals = Goals.of(Formulation({"x": (0, 1)}, "f"))
    for problem, seed in itertools.product(BUILT_IN.values(), range(seeds)):
        rows = history(problem, "converging", seed, 6)[:30, :1]
        for value in STAND_INS:
            if not np.nanmin(rows) <= value <= np.nanmax(rows):
                marked = np.where(np.arange(30)[:, None] % 10 == 9, value, rows)
                runs[value] += 1
                found[value] += 9 in Penalties.among(np.arange(30), marked, goals).suspects
    print("Found:", ", ".join(f"{value:g} in {found[value]} of {n}" for value, n in runs.items()))


def objective(output: Callable[[np.ndarray], float], sign: int) -> Benchmark:
    return Benchmark([(0, 1)] * 4, lambda x: np.array([sign * output(x)], float), np.nan)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = parser.parse_args().seeds
    false_alarms("Benchmark problems", BUILT_IN, seeds)
    awkward = {
        f"{name}, {goal}": objective(output, sign)
        for name, output in HONEST.items()
        for goal, sign in (("minimised", 1), ("maximised", -1))
    }
    false_alarms("Awkward honest outputs", awkward, seeds)
    detections(seeds)


if __name__ == "__main__":
    main()
