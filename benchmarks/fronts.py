"""Run what is missing of the comparison on several objectives, then tabulate it."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from benchmarks import front_peers, records
from benchmarks.front_problems import PROBLEMS, shortfall
from benchmarks.peers import Function
from benchmarks.runs import TOLERANCE
from benchmarks.true_fronts import true_front

Optimiser = Callable[[Function, np.ndarray, int, int, int], None]


def ours(
    fun: Function, bounds: np.ndarray, objectives: int, budget: int, seed: int, **options: Any
) -> None:
    import pplsbo_ppl as pb

    pb.minimize(fun, bounds, budget, objectives=objectives, seed=seed, **options)


class Contender(NamedTuple):
    label: str
    optimiser: Optimiser
    seeds: int
    budget: int = 100


CONTENDERS = {
    "plus": Contender('"ppls+"', ours, 3),
    "optuna": Contender("Optuna", front_peers.optuna_gp, 1),
    "botorch": Contender("BoTorch", front_peers.botorch_nehvi, 1),
    "nsga2": Contender("NSGA-II", front_peers.nsga2, 5),
    "nsga2_long": Contender("NSGA-II at 2000", front_peers.nsga2, 5, 2000),
}


def run(optimiser: Optimiser, problem: str, seed: int, budget: int = 100) -> dict[str, Any]:
    """`shortfall` is in per cent, after half of the budget and after all of it."""
    bounds, evaluate, count = PROBLEMS[problem]()
    seen: list[np.ndarray] = []

    def fun(design: np.ndarray) -> np.ndarray:
        seen.append(evaluate(design))
        return seen[-1]

    start = time.process_time()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The method failed")
        optimiser(fun, bounds, count, budget, seed)
    seconds = round(time.process_time() - start, 2)
    outputs = np.array(seen)
    kept = np.isfinite(outputs).all(axis=1) & (outputs[:, count:] <= TOLERANCE).all(axis=1)
    scores = [
        round(shortfall(outputs[:at][kept[:at], :count], true_front(problem)), 3)
        for at in (budget // 2, len(outputs))
    ]
    return {"problem": problem, "seed": seed, "cpu_seconds": seconds, "shortfall": scores}


def tables() -> list[str]:
    """Of the shortfall, and of the time. The manual shows each, and a test holds it to them."""
    timed = ["plus", "optuna", "botorch"]
    return [
        _table(list(CONTENDERS), lambda record: record["shortfall"][-1]),
        _table(timed, lambda record: record["cpu_seconds"]),
    ]


def _table(names: list[str], figure: Callable[[dict[str, Any]], float]) -> str:
    def cell(name: str, problem: str) -> str:
        found = [figure(r) for r in records.load(f"fronts/{name}") if r["problem"] == problem]
        return f"{float(f'{np.median(found):.2g}'):g} ({len(found)})" if found else "–"

    rows = [[problem, *(cell(n, problem) for n in names)] for problem in PROBLEMS]
    return records.markdown(["Problem", *(CONTENDERS[name].label for name in names)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fronts", description=__doc__)
    parser.add_argument("--only", nargs="*", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, help="instead of each optimiser's own number")
    arguments = parser.parse_args()
    for name in arguments.only:
        _, optimiser, seeds, budget = CONTENDERS[name]
        done = {(record["problem"], record["seed"]) for record in records.load(f"fronts/{name}")}
        for seed, problem in product(range(arguments.seeds or seeds), arguments.problems):
            if (problem, seed) not in done:
                record = run(optimiser, problem, seed, budget)
                records.append(f"fronts/{name}", record)
                print(name, record, file=sys.stderr)
    print(*tables(), sep="\n\n")


if __name__ == "__main__":
    main()
