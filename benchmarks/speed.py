"""Time and memory of "ppls+" on one core. Every case runs in a fresh process, with no cache.

    python -m benchmarks.speed [race] [scaling] [growth]

`race` also runs Optuna, so it needs the `peers` group.
"""

import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any

from benchmarks import records

SIZES = [  # variables, rows and constraints
    *((20, rows, 2) for rows in (100, 1000, 5000, 20_000, 99_999)),
    (200, 100, 2),
    (20, 100, 60),
    (124, 200, 68),
]


def race(name: str, problem: str) -> str:
    """The first run pays for imports and compilation; the later ones do not."""
    from benchmarks import runs
    from benchmarks.contenders import CONTENDERS

    label, optimiser, *_ = CONTENDERS[name]
    first, *later = (runs.run(optimiser, problem, seed)["cpu_seconds"] for seed in range(3))
    return f"{label} on {problem}: first run {first:.1f} s, later {sum(later) / len(later):.1f} s"


def scaling(dim: int, rows: int, constraints: int) -> str:
    """The first proposal fits everything from nothing. The next ten are the usual kind."""
    import numpy as np
    import pandas as pd

    import pplsbo_ppl as pb
    from benchmarks import studies

    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(dim, 3)) / np.sqrt(dim)
    weights = rng.normal(size=(6, 1 + constraints))
    inputs, outputs = [f"x{i}" for i in range(dim)], [f"y{i}" for i in range(1 + constraints)]

    def simulate(designs: np.ndarray) -> np.ndarray:
        latents = designs @ mixing
        return np.hstack([latents, np.cos(2 * latents) - 1]) @ weights

    def answer(params: dict[str, Any]) -> dict[str, float]:
        return dict(zip(outputs, simulate(studies.design_of(params)), strict=True))

    limits = [f"{name} <= 1" for name in outputs[1:]]
    problem = pb.Problem(dict.fromkeys(inputs, (-1, 1)), minimize="y0", constraints=limits)
    study = pb.Study(problem, seed=0)
    designs = rng.uniform(-1, 1, (rows - 10, dim))
    study.add(pd.DataFrame(np.hstack([designs, simulate(designs)]), columns=inputs + outputs))
    seconds = []
    for _ in range(11):
        start = time.process_time()
        studies.advance(study, answer)
        seconds.append(time.process_time() - start)
    start = time.process_time()
    study.predict(pd.DataFrame(designs[:10], columns=inputs))
    predicting = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        f"{dim} variables, {rows} rows, {constraints} constraints: first {seconds[0]:.1f} s, "
        f"then {np.mean(seconds[1:]):.3f} s, a prediction {predicting:.2f} s, peak {peak:.0f} MB"
    )


def growth() -> str:
    import numpy as np
    import psutil

    import pplsbo_ppl as pb
    from benchmarks.problems import PROBLEMS

    benchmark, resident = PROBLEMS["truss72"], []

    def watched(design: np.ndarray) -> np.ndarray:
        resident.append(psutil.Process().memory_info().rss / 2**20)
        return benchmark.evaluate(design)

    pb.minimize(watched, benchmark.bounds, budget=300, seed=0)
    return ", ".join(f"{resident[count - 1]:.0f} MB at {count}" for count in range(25, 301, 25))


def main() -> None:
    records.use_one_core()
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    cases: dict[str, list[tuple[Callable[..., str], tuple[Any, ...]]]] = {
        "race": [(race, pair) for pair in product(("plus", "optuna"), ("truss72", "g7"))],
        "scaling": [(scaling, size) for size in SIZES],
        "growth": [(growth, ())],
    }
    for name in sys.argv[1:] or cases:
        for function, arguments in cases[name]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print(pool.submit(function, *arguments).result(), flush=True)


if __name__ == "__main__":
    main()
