"""What the subspace adds to a table of 100 space-filling results, over five seeds.

Run with: python -m benchmarks.subspace_gain
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from benchmarks import records, studies
from benchmarks.problems import PROBLEMS, Benchmark
from pplsbo_ppl.search.tuning import Tuning
from pplsbo_ppl.surrogate.warped.tuning import WarpedTuning

_ROWS, _HELD_OUT, _FURTHER, _SEEDS = 100, 300, 5, 5


def measure(benchmark: Benchmark, seed: int, tuning: Any) -> tuple[float, float]:
    """The held-out error as a share of the spread, and the gap after a few more simulations.

    The error is the root mean square for each output, averaged over the outputs.
    """
    (lower, upper), dim = np.transpose(benchmark.bounds), len(benchmark.bounds)
    hypercube = qmc.LatinHypercube(dim, rng=seed)
    designs = qmc.scale(np.r_[hypercube.random(_ROWS), hypercube.random(_HELD_OUT)], lower, upper)
    results = np.array([benchmark(design) for design in designs])
    variables = [f"x{column}" for column in range(dim)]
    outputs = pd.DataFrame([studies.named(benchmark, row) for row in results])
    table = pd.DataFrame(designs, columns=variables).join(outputs)
    study = studies.build(benchmark, seed, method=tuning)
    study.add(table[:_ROWS])
    predicted = study.predict(table[variables][_ROWS:])[[f"{name}_mean" for name in outputs]]
    errors = np.sqrt(np.mean((predicted.to_numpy() - results[_ROWS:]) ** 2, axis=0))
    studies.advance(study, studies.simulator(benchmark), _FURTHER)
    best = study.best.outputs["f"] if study.best else np.inf
    return np.mean(errors / results.std(axis=0)), 100 * (best / benchmark.optimum - 1)


def main() -> None:
    rows = []
    for name in ("shared50", "ridge50", "g7", "truss10"):
        with_it, without = (
            np.median([measure(PROBLEMS[name], seed, tuning) for seed in range(_SEEDS)], axis=0)
            for tuning in (Tuning(), Tuning(model=WarpedTuning(latent_dim=0)))
        )
        rows.append([name, *(f"{x:.2g}" for x in np.c_[with_it, without].ravel())])
    print(records.markdown(["Problem", "Error", "Without it", "Gap, %", "Without it"], rows))


if __name__ == "__main__":
    main()
