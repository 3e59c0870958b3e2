"""The CPU time that a study's own bookkeeping takes for each trial, with no model to fit.

Run with: python -m benchmarks.overhead
"""

import tempfile
import time

import pplsbo_ppl as pb

VARIABLES, SIZES = 20, (100, 1000, 5000)


def milliseconds(trials: int, path: str | None) -> float:
    variables = {f"x{number}": (0, 1) for number in range(VARIABLES)}
    problem = pb.Problem(variables, minimize="f", constraints=["g <= 0.5"])
    study = pb.Study(problem, path, seed=0, init=pb.LatinHypercube(trials))
    started = time.process_time()
    study.optimize(lambda params: {"f": params["x0"], "g": params["x1"]}, budget=trials)
    return 1000 * (time.process_time() - started) / trials


if __name__ == "__main__":
    for size in SIZES:
        print(f"{size} trials in memory: {milliseconds(size, None):.2f} ms each")
    with tempfile.TemporaryDirectory() as folder:
        print(f"{SIZES[0]} trials on disk: {milliseconds(SIZES[0], folder):.2f} ms each")
