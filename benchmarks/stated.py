"""Problems stated with formulas and vectors: what that gains, and what a long vector costs.

    python -m benchmarks.stated [CASE ...] [--seeds 10]

Finished runs are kept in results/stated.jsonl, and are not repeated.
"""

import argparse
import multiprocessing
import resource
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

import pplsbo_ppl as pb
from benchmarks import records, studies
from benchmarks.problems import PROBLEMS, stepped_beam, truss_parts


class Case(NamedTuple):
    problem: pb.Problem
    simulate: Callable[[dict[str, Any]], dict[str, Any]]
    budget: int
    optimum: float = 0.0  # if it is not 0, the score is the gap in per cent


def beam(limit: str) -> Case:
    def simulate(params: dict[str, Any]) -> dict[str, Any]:
        y = stepped_beam(np.ravel([params["width"], params["height"]], "F"), apart=True)
        return {"deflection": y[1] + 2.7, "stress": y[2:17] + 14000}

    problem = pb.Problem(
        {"width": pb.Real(1, 5, size=15), "height": pb.Real(30, 65, size=15)},
        formulas={"volume": "500 / 15 * sum(width * height)"},
        minimize="volume",
        constraints=["deflection <= 2.7", limit, "height <= 20 * width"],
    )
    return Case(problem, simulate, 60, PROBLEMS["stepped_beam30"].optimum)


def tower() -> Case:
    def simulate(params: dict[str, Any]) -> dict[str, Any]:
        parts = truss_parts(np.array(params["area"]))
        return dict(zip(["weight", "sway", "stress"], parts, strict=True))

    limits = ["abs(sway) <= 0.25", "abs(stress) <= 25"]
    problem = pb.Problem({"area": pb.Real(0.1, 3, size=72)}, "weight", limits)
    return Case(problem, simulate, 100, PROBLEMS["truss72_ungrouped"].optimum)


def body() -> Case:
    """The gauges of 124 panels, under 68 limits that each depend mostly on ten of them.

    It has the size of Jones's MOPTA08 car body. It is convex, so SLSQP finds its optimum.
    """
    rng = np.random.default_rng(0)
    areas, powers = rng.uniform(0.5, 2, 124), rng.choice([1.0, 2.0], (68, 1))
    shares = 0.01 * rng.random((68, 124)) + rng.random((68, 124)) * (rng.random((68, 124)) < 0.08)
    shares *= rng.uniform(0.35, 1, (68, 1)) * 1.5**powers / shares.sum(axis=1, keepdims=True)

    def responses(gauges: np.ndarray) -> np.ndarray:
        return (shares / gauges**powers).sum(axis=1)

    def simulate(params: dict[str, Any]) -> dict[str, Any]:
        gauges = np.array([*params.values()])
        return {"mass": areas @ gauges} | {f"g{j}": g for j, g in enumerate(responses(gauges))}

    least = optimize.minimize(
        lambda gauges: (areas @ gauges, areas),
        np.full(124, 2.0),
        jac=True,
        bounds=[(0.7, 3)] * 124,
        constraints={
            "type": "ineq",
            "fun": lambda gauges: 1 - responses(gauges),
            "jac": lambda gauges: powers * shares / gauges ** (powers + 1),
        },
        method="SLSQP",
    ).fun
    variables, limits = {f"t{i}": (0.7, 3) for i in range(124)}, [f"g{j} <= 1" for j in range(68)]
    return Case(pb.Problem(variables, "mass", limits), simulate, 200, least)


def curve(objective: str, points: int = 25) -> Case:
    """A damped vibration, whose four parameters are to be found again."""
    times = np.linspace(0, 4, points)

    def motion(size: float, damping: float, frequency: float, phase: float) -> np.ndarray:
        return size * np.exp(-damping * times) * np.cos(frequency * times + phase)

    def simulate(params: dict[str, Any]) -> dict[str, Any]:
        residual = motion(**params) - motion(1.3, 0.45, 2.2, 0.35)
        return {"residual": residual, "total": residual @ residual}

    bounds = {"size": (0.5, 2.5), "damping": (0.1, 1.5), "frequency": (1, 3), "phase": (-1, 1)}
    return Case(pb.Problem(bounds, objective), simulate, 25)


def mesh(points: int, limited: bool = True) -> Case:
    """The stress at points along a beam of ten plates, under a moment that has several peaks.

    It is the least mass for a limit on the stress, or else the least peak stress for a mass.
    """
    along = (np.arange(points) + 0.5) / points
    moment, plate = 60 + 40 * np.sin(17 * along) + 80 * along, (10 * along).astype(int)
    least = np.sqrt([moment[plate == each].max() / 10 for each in range(10)]).sum()

    def simulate(params: dict[str, Any]) -> dict[str, Any]:
        return {"stress": moment / np.array(params["t"])[plate] ** 2}

    variables = {"t": pb.Real(1, 8, size=10)}
    if limited:
        return Case(pb.Problem(variables, "sum(t)", ["stress <= 10"]), simulate, 40, least)
    return Case(pb.Problem(variables, "max(stress)", [f"sum(t) <= {least}"]), simulate, 40, 10)


CASES: dict[str, Callable[[], Case]] = {
    "beam": partial(beam, "stress <= 14000"),
    "beam_max": partial(beam, "max(stress) <= 14000"),
    "tower": tower,
    "body": body,
    "curve": partial(curve, "sum(residual ** 2)"),
    "curve_total": partial(curve, "total"),
    "curve50": partial(curve, "sum(residual ** 2)", 50),
    "curve5000": partial(curve, "sum(residual ** 2)", 5000),
    "mesh50": partial(mesh, 50),
    "mesh5000": partial(mesh, 5000),
    "peak50": partial(mesh, 50, limited=False),
    "peak5000": partial(mesh, 5000, limited=False),
}


def run(name: str, seed: int, **options: Any) -> dict[str, Any]:
    """`seconds` is the mean CPU time of a proposal and of storing its result."""
    problem, simulate, budget, optimum = CASES[name]()
    study, seconds = pb.Study(problem, seed=seed, **options), []
    for _ in range(budget):
        start = time.process_time()
        [trial] = studies.advance(study, simulate)
        if trial.origin == "search":
            seconds.append(time.process_time() - start)
    value = best.outputs[problem.objective] if (best := study.best) else np.inf
    return {
        "case": name,
        "seed": seed,
        "score": 100 * (value / optimum - 1) if optimum else value,
        "seconds": round(statistics.mean(seconds[1:]), 4),  # the first imports and compiles
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
    }


def measure(name: str, seeds: int) -> str:
    done = {record["seed"] for record in records.load("stated") if record["case"] == name}
    for seed in sorted(set(range(seeds)) - done):
        records.append("stated", run(name, seed))
    own = [record for record in records.load("stated") if record["case"] == name]
    scores = [record["score"] for record in own]
    return (
        f"{name}: median {statistics.median(scores):.3g} of {len(own)} seeds, worst "
        f"{max(scores):.3g}; {statistics.median(record['seconds'] for record in own):.2f} s a "
        f"proposal, peak {max(record['megabytes'] for record in own)} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    records.use_one_core()
    for name in arguments.cases or CASES:  # each in a fresh process, for its peak of memory
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(pool.submit(measure, name, arguments.seeds).result(), flush=True)


if __name__ == "__main__":
    main()
