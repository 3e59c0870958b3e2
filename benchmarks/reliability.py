"""Designs under uncertain inputs, judged by Monte Carlo on the true functions.

    python -m benchmarks.reliability [--only NAME ...] [--seeds 5]

The peer is SLSQP round a first-order reliability method, with finite differences. Finished runs
are kept in results/reliability.jsonl, and are not run again.
"""

import argparse
import functools
import time
from typing import Any

from benchmarks import records

records.use_one_thread()

import numpy as np  # noqa: E402
from scipy import optimize, special, stats  # noqa: E402

import pplsbo_ppl as pb  # noqa: E402
from benchmarks.studies import advance  # noqa: E402
from benchmarks.uncertain_problems import PROBLEMS, Uncertain  # noqa: E402

NAME = "reliability"
CLOSE, RISKIER = 0.01, 1.1  # a success: the gap in cost, and the chance over the allowed one
_SAMPLES = 2**19


def stated(problem: Uncertain) -> pb.Problem:
    variables: dict[str, Any] = {}
    for name, ends in problem.bounds.items():
        scatter = {"Normal": [0, problem.scatter[name]]} if name in problem.scatter else None
        variables[name] = pb.Real(*ends, scatter=scatter)
    variables |= {name: pb.Uncertain({"Normal": [*own]}) for name, own in problem.inputs.items()}
    limits = [f"probability({name} <= 0) >= {p}" for name, p in problem.limits.items()]
    objective = "f" if problem.spreads is None else f"expected(f) + {problem.spreads} * sd(f)"
    return pb.Problem(variables, objective, limits)


def outputs(problem: Uncertain, design: np.ndarray, scores: np.ndarray) -> dict[str, Any]:
    values, columns = dict(zip(problem.bounds, design, strict=True)), iter(scores.T)
    for name, (mean, sd) in problem.inputs.items():
        values[name] = mean + sd * next(columns)
    for name, sd in problem.scatter.items():
        values[name] = values[name] + sd * next(columns)
    return problem.simulate(values)


def dimension(problem: Uncertain) -> int:
    return len(problem.inputs) + len(problem.scatter)


@functools.cache
def _scores(dim: int, count: int) -> np.ndarray:
    return stats.qmc.MultivariateNormalQMC(np.zeros(dim), rng=1).random(count)


def cost(problem: Uncertain, design: np.ndarray, count: int = 2**14) -> float:
    if problem.spreads is None:
        return float(outputs(problem, design, np.zeros(dimension(problem)))["f"])
    values = outputs(problem, design, _scores(dimension(problem), count))["f"]
    return float(values.mean() + problem.spreads * values.std())


def risk(problem: Uncertain, design: np.ndarray) -> float:
    """Return the largest of the chances of failing, each over the one that is allowed."""
    found = outputs(problem, design, _scores(dimension(problem), _SAMPLES))
    return max((np.mean(found[g] > 0) / (1 - p) for g, p in problem.limits.items()), default=0.0)


def true_optimum(problem: Uncertain) -> dict[str, Any]:
    """Minimise under the sampled quantiles of the true functions, from a few starts."""
    low, high = np.array([*problem.bounds.values()], dtype=float).T

    def margins(unit: np.ndarray, count: int) -> np.ndarray:
        found = outputs(problem, low + unit * (high - low), _scores(dimension(problem), count))
        return -np.array([np.quantile(found[g], p) for g, p in problem.limits.items()])

    def solved(start: np.ndarray, count: int) -> optimize.OptimizeResult:
        size = abs(cost(problem, (low + high) / 2))
        limits = {"type": "ineq", "fun": margins, "args": (count,)} if problem.limits else ()
        return optimize.minimize(
            lambda unit: cost(problem, low + unit * (high - low)) / size,
            start,
            method="SLSQP",
            bounds=[(0, 1)] * len(low),
            constraints=limits,
            options={"ftol": 1e-7, "eps": 1e-5, "maxiter": 100 if count < _SAMPLES else 8},
        )

    rough = [solved(start, 2**12) for start in np.random.default_rng(0).random((8, len(low)))]
    best = min((each for each in rough if each.success), key=lambda each: each.fun)
    design = low + solved(best.x, _SAMPLES).x * (high - low)
    return {"cost": cost(problem, design), "risk": risk(problem, design), "design": design.tolist()}


def ours(problem: Uncertain, seed: int) -> dict[str, Any]:
    study, began = pb.Study(stated(problem), seed=seed), time.process_time()

    def simulate(params: dict[str, Any]) -> dict[str, float]:
        return {name: float(value) for name, value in problem.simulate(params).items()}

    advance(study, simulate, problem.budget)
    record: dict[str, Any] = {"simulations": problem.budget, "cost": None, "risk": None}
    if best := study.best:
        design = np.array([best.params[name] for name in problem.bounds])
        record |= {"cost": cost(problem, design), "risk": risk(problem, design)}
    return record | {"seconds": round(time.process_time() - began, 1)}


def first_order(problem: Uncertain, seed: int, optimum: float) -> dict[str, Any]:
    """Run SLSQP on each limit's value at its worst point, which is found anew for each design from
    the last one's. A mean and a spread are taken to first order. Count the simulations until an
    iterate is as close to its final cost as ours must be, with no regard to its true chances."""
    low, high = np.array([*problem.bounds.values()], dtype=float).T
    dim, step, seen = dimension(problem), 1e-6, {}
    worst = {name: np.zeros(dim) for name in problem.limits}

    def run(unit: np.ndarray, scores: np.ndarray, name: str) -> float:
        if (key := (unit.tobytes(), scores.tobytes())) not in seen:
            seen[key] = outputs(problem, low + unit * (high - low), scores)
        return float(seen[key][name])

    def slopes(function: Any, at: np.ndarray) -> np.ndarray:
        return np.array([function(at + h) - function(at) for h in step * np.eye(len(at))]) / step

    @functools.cache
    def at_worst(packed: bytes) -> dict[str, np.ndarray]:
        unit = np.frombuffer(packed)
        for name, probability in problem.limits.items():
            for _ in range(10):
                slope = slopes(functools.partial(run, unit, name=name), worst[name])
                moved = special.ndtri(probability) * slope / (np.linalg.norm(slope) + 1e-300)
                if np.abs(moved - worst[name]).max() < 0.05:
                    break
                worst[name] = moved
        return dict(worst)

    def margins(unit: np.ndarray) -> np.ndarray:
        return -np.array([run(unit, u, name) for name, u in at_worst(unit.tobytes()).items()])

    def jacobian(unit: np.ndarray) -> np.ndarray:
        points = at_worst(unit.tobytes()).items()
        each = (functools.partial(run, scores=u, name=name) for name, u in points)
        return -np.array([slopes(function, unit) for function in each])

    def objective(unit: np.ndarray) -> float:
        nominal = functools.partial(run, unit, name="f")
        spread = np.linalg.norm(slopes(nominal, np.zeros(dim))) if problem.spreads else 0.0
        return (nominal(np.zeros(dim)) + (problem.spreads or 0) * spread) / abs(optimum)

    trail: list[tuple[int, np.ndarray]] = []
    start = np.random.default_rng(seed).uniform(0.25, 0.75, len(low))
    optimize.minimize(
        objective,
        start,
        method="SLSQP",
        jac=lambda unit: slopes(objective, unit),
        bounds=[(0, 1)] * len(low),
        constraints={"type": "ineq", "fun": margins, "jac": jacobian} if problem.limits else (),
        callback=lambda unit: trail.append((len(seen), low + unit * (high - low))),
        options={"ftol": 1e-5, "maxiter": 60},
    )
    costs = np.array([cost(problem, design) for _, design in trail])
    is_off = np.abs(costs - costs[-1]) > CLOSE * abs(optimum)
    settled = trail[np.flatnonzero(is_off).max(initial=-1) + 1][0]
    return {"simulations": settled, "cost": costs[-1], "risk": risk(problem, trail[-1][1])}


def table(found: list[dict[str, Any]]) -> str:
    rows = []
    for name in PROBLEMS:
        own = [record for record in found if record["problem"] == name]
        optimum = next((record["cost"] for record in own if record["method"] == "truth"), np.nan)
        for method in "ppls+", "SLSQP and FORM":
            if runs := [record for record in own if record["method"] == method]:
                gaps = np.array([(run["cost"] or np.inf) / optimum - 1 for run in runs])
                risks = np.array([run["risk"] or 0.0 for run in runs])
                count = np.median([run["simulations"] for run in runs])
                met = np.sum((gaps <= CLOSE) & (risks <= RISKIER))
                figures = f"{count:.0f}", f"{np.median(gaps):+.2%}", f"{np.median(risks):.2f}"
                rows.append([name, method, *figures, f"{met} of {len(runs)}"])
    heads = ["Problem", "Method", "Simulations", "Cost", "Chance over the allowed", "Both met"]
    return records.markdown(heads, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=[*PROBLEMS])
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()

    def recorded(name: str, method: str, seed: int, run: Any) -> dict[str, Any]:
        key = {"problem": name, "method": method, "seed": seed}
        for record in records.load(NAME):
            if key.items() <= record.items():
                return record
        records.append(NAME, record := key | run())
        return record

    for seed in range(arguments.seeds):
        for name in arguments.only:
            problem = PROBLEMS[name]
            optimum = recorded(name, "truth", 0, functools.partial(true_optimum, problem))["cost"]
            peer = functools.partial(first_order, problem, seed, optimum)
            recorded(name, "SLSQP and FORM", seed, peer)
            recorded(name, "ppls+", seed, functools.partial(ours, problem, seed))
    print(table(records.load(NAME)))


if __name__ == "__main__":
    main()
