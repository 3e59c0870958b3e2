"""Compare the search with cases against simulating every design in every case.

    python -m benchmarks.cases [--seeds N] [--problems NAME ...]

Each run is counted in simulations until `study.best` is within 1% of the optimum. It is not told
its budget, so no confirmation is timed for the end.
"""

import argparse
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import minimize

import pplsbo_ppl as pb
from benchmarks import records, studies
from benchmarks.classics import bays

GAP = 0.01
_MOST_DESIGNS = 80  # in every case, after which a run has missed the gap


@dataclass(frozen=True)
class WithCases:
    bounds: list[tuple[float, float]]
    loads: np.ndarray  # a row for each case
    evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray]  # the cost, then ratios of at most 1
    has_values: bool  # whether a study is told each case's row, or only its name

    def in_every_case(self, design: np.ndarray) -> np.ndarray:
        return np.array([self.evaluate(design, load) for load in self.loads])

    @cached_property
    def solution(self) -> np.ndarray:
        """The best of ten runs of SLSQP on the true functions."""
        low, high = np.transpose(self.bounds)
        starts = np.random.default_rng(0).uniform(low, high, (10, len(low)))
        scale = self.cost(starts[0])

        def margins(design: np.ndarray) -> np.ndarray:
            return 1 - self.in_every_case(design)[:, 1:].ravel()

        options = {"bounds": self.bounds, "constraints": {"type": "ineq", "fun": margins}}
        ends = [minimize(lambda x: self.cost(x) / scale, x, tol=1e-10, **options).x for x in starts]
        return min((end for end in ends if margins(end).min() > -1e-6), key=self.cost)

    def cost(self, design: np.ndarray) -> float:
        return float(self.evaluate(design, self.loads[0])[0])

    @property
    def binding(self) -> int:
        """How many cases are at a limit in the solution."""
        return int((self.in_every_case(self.solution)[:, 1:].max(axis=1) > 1 - 1e-4).sum())


def _truss(areas: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """The ten-bar truss, with each bar's stress and the sag of its tip."""
    strain, length = bays()
    motion = np.linalg.solve(1e4 * (strain.T * areas * length) @ strain, forces)
    stress = 1e4 * strain @ motion / 25
    return np.r_[0.1 * areas @ length, np.abs(stress), np.abs(motion[3]) / 4]


def _bracket(design: np.ndarray, load: np.ndarray) -> np.ndarray:
    """The welded beam, for a force at an overhang, and a temperature that weakens the weld."""
    (weld, length, depth, width), (force, overhang, heat) = design, load
    cost = 1.10471 * weld**2 * length + 0.04811 * depth * width * (14 + length)
    direct, arm = force / (2**0.5 * weld * length), np.hypot(length, weld + depth) / 2
    polar = 2**1.5 * weld * length * (length**2 / 12 + (weld + depth) ** 2 / 4)
    twisting = force * (overhang + length / 2) * arm / polar
    shear = np.sqrt(direct**2 + direct * twisting * length / arm + twisting**2)
    buckling = 4.013 * 3e7 * depth * width**3 / 6 / overhang**2
    buckling *= 1 - depth / (2 * overhang) * 0.625**0.5
    bending = 6 * force * overhang / (width * depth**2)
    return np.array([cost, shear / (13600 - 12 * heat), bending / 3e4, force / buckling])


def _shaft(sections: np.ndarray, load: np.ndarray) -> np.ndarray:
    """A stepped shaft on two bearings, with a force and a torque that enter at one place."""
    place, force, torque = load
    middles = (np.arange(len(sections)) + 0.5) / len(sections)
    moment = force * np.minimum(middles * (1 - place), place * (1 - middles))
    stress = np.hypot(moment, torque * (middles <= place)) / sections**3
    sag = np.mean(moment**2 / sections**4) / force
    return np.r_[np.sum(sections**2), stress, sag / 0.6]


def _drawn(seed: int, low: list[float], high: list[float], count: int = 20) -> np.ndarray:
    return np.random.default_rng(seed).uniform(low, high, (count, len(low))).round(2)


def _truss_loads(milder: int) -> np.ndarray:
    """Three heavy loads, and some that mix them at a lower level."""
    heavy = np.zeros((3, 8))
    heavy[0, [3, 7]] = -100, -100
    heavy[1, [1, 5]] = -60, -180
    heavy[2, [0, 2, 7]] = 150, 150, 90
    rng = np.random.default_rng(1)
    mixes = rng.dirichlet([0.5] * 3, milder) * rng.uniform(0.5, 0.95, (milder, 1))
    return rng.permutation(np.vstack([heavy, mixes @ heavy]))


_AREAS = [(1.0, 30.0)] * 10
_WELD = [(0.2, 2.0), (1.0, 10.0), (3.0, 10.0), (0.2, 2.0)]
_SECTIONS = [(0.5, 3.0)] * 6
_GEARS = np.c_[(np.arange(6) + 0.5) / 6, [30, 16, 14, 14, 16, 30], np.ones(6)]
PROBLEMS = {
    "truss, 20 cases": WithCases(_AREAS, _truss_loads(17), _truss, False),
    "bracket, 20 cases": WithCases(
        _WELD, _drawn(3, [3000, 9, 20], [7000, 18, 400]), _bracket, True
    ),
    "shaft, 20 cases": WithCases(_SECTIONS, _drawn(0, [0.1, 4, 0], [0.9, 16, 2]), _shaft, True),
    "truss, 3 cases": WithCases(_AREAS, _truss_loads(0), _truss, False),
    "shaft, 6 cases": WithCases(_SECTIONS, _GEARS, _shaft, False),
}


def simulations(benchmark: WithCases, seed: int, choosing: bool, **options: Any) -> int | None:
    """Return how many simulations reach the gap, or None if the most allowed do not."""
    names = [f"case{number}" for number in range(len(benchmark.loads))]
    loads = dict(zip(names, benchmark.loads, strict=True))
    low, high = np.transpose(benchmark.bounds).tolist()
    variables: dict[str, Any] = {"x": pb.Real(low, high)}
    if choosing:
        values = {name: {f"v{at}": v for at, v in enumerate(load)} for name, load in loads.items()}
        variables["case"] = pb.Cases(values if benchmark.has_values else names)

    def simulate(params: Mapping[str, Any]) -> dict[str, Any]:
        design = np.array(params["x"])
        if choosing:
            cost, *ratios = benchmark.evaluate(design, loads[params["case"]])
            return {"cost": cost, "ratio": ratios}
        by_case = dict(zip(names, benchmark.in_every_case(design)[:, 1:], strict=True))
        return {"cost": benchmark.cost(design), "ratio": by_case}

    objective = "max(cost)" if choosing else "cost"
    study = pb.Study(pb.Problem(variables, objective, ["ratio <= 1"]), seed=seed, **options)
    enough, each = (1 + GAP) * benchmark.cost(benchmark.solution), 1 if choosing else len(names)
    for spent in range(each, _MOST_DESIGNS * len(names) + 1, each):
        studies.advance(study, simulate)
        if (best := study.best) and best.outputs[objective] <= enough:
            return spent
    return None


def table() -> str:
    """Return the medians, with a run that missed the gap counting as infinite."""
    counts: dict[str, dict[bool, list[float]]] = {}
    for record in records.load("cases"):
        own = counts.setdefault(record["problem"], {True: [], False: []})
        own[record["choosing"]].append(record["simulations"] or np.inf)
    binding = {record["problem"]: record["binding"] for record in records.load("cases")}
    rows = []
    for name in filter(counts.__contains__, PROBLEMS):
        ours, every = (np.median(counts[name][choosing]) for choosing in (True, False))
        cells = str(binding[name]), f"{ours:g}", f"{every:g}", f"{ours / every:.2f}"
        rows.append([name.capitalize(), *cells])
    return records.markdown(["Problem", "Cases that bind", "`Cases`", "Every case", "Ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cases", description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=list(PROBLEMS))
    arguments = parser.parse_args()
    done = {(r["seed"], r["problem"], r["choosing"]) for r in records.load("cases")}
    for seed, name, choosing in product(range(arguments.seeds), arguments.problems, (False, True)):
        if (seed, name, choosing) not in done:
            count = simulations(PROBLEMS[name], seed, choosing)
            record = {"problem": name, "seed": seed, "choosing": choosing, "simulations": count}
            record["binding"] = PROBLEMS[name].binding
            records.append("cases", record)
    print(table())


if __name__ == "__main__":
    main()
